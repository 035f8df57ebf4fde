"""A model's spectrum, ranges and smoothness."""
