"""Acoustic models as arrays: mixtures, transitions, trees, and their likelihoods."""
