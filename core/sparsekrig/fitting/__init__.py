"""From data to a covariance model."""
