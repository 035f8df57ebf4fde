"""Realisations with or without data, and statistics across them."""
