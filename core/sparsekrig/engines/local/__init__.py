"""Kriging from a moving neighbourhood, with the trend estimated in each."""
