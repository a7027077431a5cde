"""Statistics and estimators. Arrays and model objects in and out, never a path."""
