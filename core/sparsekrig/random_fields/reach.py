"""How far a covariance reaches, and its structures as fast functions of distance."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.models import Family, Structure, Term
from sparsekrig.schema import Floats

_FARTHEST = 1e4  # ranges


def radial(family: Family, t: Floats) -> Floats:
    """Return φ(t) from the family's table, which is fast for every family."""
    line = Kernel((Term(1.0, (Structure(family, np.ones((1, 1))),)),), 1)
    return line.at(t.reshape(-1, 1)).reshape(t.shape)


def fading_distance(family: Family, level: float) -> float:
    """Return a t beyond which |φ| stays under `level`: the support, if there is one; inf if none is found."""
    return family.reach if math.isfinite(family.reach) else _fading_distance(family.standard(), level)


@lru_cache(maxsize=64)
def _fading_distance(family: Family, level: float) -> float:
    if _FARTHEST**-family.decay > level:
        return math.inf
    t = np.geomspace(1e-2, _FARTHEST, 600)
    above = np.flatnonzero(np.abs(family.profile(t)) >= level)
    first_below = above[-1] + 1 if above.size else 0
    return float(t[first_below]) if first_below < len(t) else math.inf


def ellipsoid_box(transform: Floats, radius: float) -> Floats:
    """Return the half-widths of the box around |transform @ lag| < radius; inf where it is unbounded."""
    norms = np.linalg.norm(transform, axis=0)
    norms[norms == 0] = 1.0
    scaled = transform / norms  # axes may differ in unit by many orders
    inverse = np.linalg.pinv(scaled)
    bounded = np.diag(inverse @ scaled) > 1 - 1e-12
    widths = np.full(len(norms), np.inf)
    widths[bounded] = radius * (np.linalg.norm(inverse, axis=1) / norms)[bounded]
    return widths


def fading_box(term: Term, level: float) -> Floats:
    """Return the half-widths of a box of lags outside which the term is under `level` times its sill."""
    boxes = [ellipsoid_box(part.transform, fading_distance(part.family, level)) for part in term.factors]
    return np.min(boxes, axis=0)


def longest_lag(structure: Structure, extent: Sequence[float] | Floats) -> float:
    """Return the largest t between two points of a box with these sides."""
    corners = np.stack(np.meshgrid(*([-side, side] for side in extent), copy=False), axis=-1)
    return float(structure.scaled(corners).max())
