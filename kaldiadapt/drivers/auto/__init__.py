"""The driver of `auto`."""
