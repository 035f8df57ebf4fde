"""Compact support past one factor: data beyond a halo of a few supports matter exponentially little."""

from sparsekrig.engines.tiled.engine import TiledEngine

__all__ = ["TiledEngine"]
