"""The choice among the other methods, by held-out likelihood."""
