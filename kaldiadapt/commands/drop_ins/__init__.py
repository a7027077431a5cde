"""What the replacements for Kaldi's scripts do, once their options are settings."""
