"""The entries of covariance matrices: a model evaluated between sites."""
