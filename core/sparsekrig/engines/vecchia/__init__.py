"""Vecchia's approximation: each point conditions on a few neighbours that come earlier in an ordering."""

from sparsekrig.engines.vecchia.engine import VecchiaEngine

__all__ = ["VecchiaEngine"]
