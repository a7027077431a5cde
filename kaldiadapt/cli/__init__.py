"""Command-line arguments to a command call."""
