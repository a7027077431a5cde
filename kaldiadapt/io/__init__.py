"""Kaldi's files and our own, read and written."""
