"""The iterative engine: kriging at any range, to a measured tolerance."""
