"""Measurements on the reference systems. Run each from the checkout, as python -m benchmarks.NAME."""
