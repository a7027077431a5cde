"""Holds only the module path that stored wav.scp files name."""
