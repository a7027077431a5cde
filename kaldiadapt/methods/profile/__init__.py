"""The tree of speaker profiles."""
