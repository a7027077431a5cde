"""Pooled online priors (Huo and Ma), and the hierarchical estimate."""
