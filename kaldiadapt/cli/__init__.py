"""Command-line arguments to a stage call."""
