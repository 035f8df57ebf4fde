"""Sparse and dense Cholesky factors, and the variance sweep. Nothing here knows a model."""
