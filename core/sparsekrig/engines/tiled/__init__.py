"""Compact support past one factor: data beyond a halo of a few supports matter exponentially little."""
