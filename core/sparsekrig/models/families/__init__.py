"""The families of covariance functions, one file for each group."""
