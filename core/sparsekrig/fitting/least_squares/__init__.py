"""Fitting to empirical variograms by weighted least squares."""
