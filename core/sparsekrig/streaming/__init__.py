"""Kriging from disk to disk."""
