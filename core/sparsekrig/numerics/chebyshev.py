"""Piecewise Chebyshev interpolation, so that a function defined by an integral is integrated only once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from sparsekrig.numerics.quadrature import graded
from sparsekrig.schema import Floats

_ORDER = 20
_NODES = chebyshev.chebpts1(_ORDER)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_MOST_SPLITS = 600


@dataclass(frozen=True)
class Interpolant:
    """A function of t > 0. Before its first panel and after its last it goes on as a power of t."""

    edges: Floats
    coefficients: Floats  # (order, panels)
    powers: tuple[float, float]
    error: float  # the largest last coefficient, apart from the slivers next to a break

    def __call__(self, t: Floats) -> Floats:
        inside = np.clip(t, self.edges[0], self.edges[-1])
        panel = np.minimum(np.searchsorted(self.edges, inside, side="right"), len(self.edges) - 1) - 1
        low, high = self.edges[panel], self.edges[panel + 1]
        x = ((inside - low) - (high - inside)) / (high - low)
        current, previous = np.zeros_like(x), np.zeros_like(x)
        for row in self.coefficients[:0:-1]:
            current, previous = row[panel] + 2 * x * current - previous, current
        values = self.coefficients[0][panel] + x * current - previous
        outside = t != inside
        with np.errstate(all="ignore"):
            values[outside] *= (t[outside] / inside[outside]) ** np.where(
                t[outside] < inside[outside], *self.powers
            )
        return values


def interpolate(
    function: Callable[[Floats], Floats],
    span: tuple[float, float],
    breaks: Sequence[float],
    powers: tuple[float, float],
    tolerance: float,
) -> Interpolant:
    """Halve panels until the last coefficients are below `tolerance` times the function's size."""
    edges = graded(*span, [lag for lag in breaks if lag <= span[1]], 3.0)[1:]
    low, high = edges[:-1], edges[1:]
    starts, columns, splits, worst, size = [], [], 0, 0.0, math.nan
    while low.size:
        t = (low + high) / 2 + (high - low) / 2 * _NODES[:, None]
        values = function(t.ravel()).reshape(t.shape)
        if math.isnan(size):  # a derivative that grows towards 0 must not set the scale for the rest
            size = np.abs(values * (t / span[1] if powers[0] < 0 else 1.0) ** min(-powers[0], 20)).max()
        coefficients = _FIT @ (values - values[0])
        coefficients[0] += values[0]
        error = np.abs(coefficients[-2:]).max(axis=0)
        sliver = high - low < 1e-9 * high
        good = (error <= tolerance * np.maximum(np.abs(values).max(axis=0), size / 10)) | sliver
        if (splits := splits + (~good).sum()) > _MOST_SPLITS:
            good[:] = True
        worst = np.maximum(worst, error[good & ~sliver].max(initial=0))
        starts.append(low[good])
        columns.append(coefficients[:, good])
        middle = (low + high) / 2
        low, high = np.append(low[~good], middle[~good]), np.append(middle[~good], high[~good])
    order = np.argsort(np.concatenate(starts))
    return Interpolant(
        np.append(np.concatenate(starts)[order], span[1]), np.hstack(columns)[:, order], powers, worst
    )
