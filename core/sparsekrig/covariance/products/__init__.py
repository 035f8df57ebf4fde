"""Products of a covariance matrix with columns, without the matrix."""
