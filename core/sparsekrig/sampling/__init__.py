"""Unconditional Gaussian fields of mean zero, one file a method."""
