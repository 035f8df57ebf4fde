"""Means, variances and distributions at targets, written once for all engines."""
