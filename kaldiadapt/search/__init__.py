"""Graphs, forced alignment, decoding and error counts."""
