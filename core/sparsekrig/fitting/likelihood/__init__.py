"""Fitting by maximum likelihood or REML."""
