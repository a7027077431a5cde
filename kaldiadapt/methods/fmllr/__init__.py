"""Feature-space transforms: the estimate that all methods share, and plain global fMLLR."""
