"""Aligning long recordings, whose transcripts omit some speech and hold some unspoken text."""
