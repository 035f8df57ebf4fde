"""Unconditional Gaussian fields of mean zero, one file for each method."""
