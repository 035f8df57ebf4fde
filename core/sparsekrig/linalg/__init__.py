"""Sparse covariance matrices, their Cholesky factors, and the variance sweep."""
