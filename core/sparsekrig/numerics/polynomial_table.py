"""Checked tables: any radial function as piecewise polynomials in q = t², for compiled code.

One compiled evaluator then serves every family at the speed of a short polynomial, Bessel functions
included. Panels start as octaves of q, which absorbs any power of t at the origin, and are halved
until they match the function at points that were not fitted.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from sparsekrig.errors import TooLargeError
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

ORDER = 8  # coefficients of a panel
_CELL_BITS = 5  # a float's exponent and first 5 mantissa bits index a cell directly
_SHIFT = 52 - _CELL_BITS
_FIRST_OCTAVE = -160  # lags below 2**-80 ranges, but not 0, count as that lag
_FIRST_CELL = (1023 + _FIRST_OCTAVE) << _CELL_BITS
_SMALLEST = 2.0**_FIRST_OCTAVE
_MOST_PANELS = 400_000

_NODES = chebyshev.chebpts1(ORDER)
_PROBES = np.array([-0.999, -0.7071, -0.01, 0.3827, 0.9239, 0.999])
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, ORDER - 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(ORDER)[k]), (0, ORDER - 1 - k)) for k in range(ORDER)]
)


class PolynomialTable(NamedTuple):
    """A function of q on [0, end), and 0 from `end` on."""

    panels: Floats  # a row for each: centre, 1 / half-width, then coefficients from the constant up
    edges: Floats  # panel i covers edges[i] <= q < edges[i + 1]
    cells: Indices  # the panel in which each cell starts
    origin: float  # the value at q = 0
    end: float


def tabulate(
    function: Callable[[Floats], Floats], end: float, breaks: tuple[float, ...] = (), accuracy: float = 1e-14
) -> PolynomialTable:
    """Tabulate `function(t)` for t < `end`, to `accuracy` times its largest value in each octave or 1."""
    top = max(end**2, 2 * _SMALLEST)
    edges = np.append(2.0 ** np.arange(_FIRST_OCTAVE, math.ceil(math.log2(top))), top)
    edges = np.unique([*edges, *(t**2 for t in breaks if _SMALLEST < t**2 < top)])
    low, high = edges[:-1], edges[1:]
    starts, rows, count = [], [], 0
    while low.size:
        panels, good = _fit(function, low, high, accuracy)
        starts.append(low[good])
        rows.append(panels[good])
        middle = (low + high) / 2
        low, high = np.append(low[~good], middle[~good]), np.append(middle[~good], high[~good])
        if (count := count + good.sum()) + low.size > _MOST_PANELS:
            raise TooLargeError(
                f"The model oscillates too often to be tabulated over {end:.3g} ranges.",
                remedy="Use a longer range, or multiply the model by a compact taper.",
            )
    order = np.argsort(np.concatenate(starts))
    edges = np.append(np.concatenate(starts)[order], np.inf)
    last_cell = int(np.float64(top).view(np.int64)) >> _SHIFT
    corners = (np.arange(_FIRST_CELL, last_cell + 2) << _SHIFT).view(np.float64)
    cells = np.searchsorted(edges, corners, side="right") - 1
    return PolynomialTable(np.concatenate(rows)[order], edges, cells, float(function(np.zeros(1))[0]), end**2)


def _fit(
    function: Callable[[Floats], Floats], low: Floats, high: Floats, accuracy: float
) -> tuple[Floats, np.ndarray]:
    """Interpolate on each panel; return the rows, and which of them pass the check."""
    centre, half = (low + high)[:, None] / 2, (high - low)[:, None] / 2
    q = centre + half * np.append(_NODES, _PROBES)
    values = function(np.sqrt(q).ravel()).reshape(q.shape)
    level = values[:, :1]  # fitting differences keeps a flat stretch exactly flat
    powers = (values[:, :ORDER] - level) @ _TO_CHEBYSHEV.T @ _TO_POWERS
    powers[:, :1] += level
    error = np.abs(powers @ np.vander(_PROBES, ORDER, increasing=True).T - values[:, ORDER:]).max(axis=1)
    # Where the function is steep, the rounding of q alone moves it by more than the accuracy.
    rounding = 4 * np.finfo(float).eps * np.ptp(values, axis=1) * (centre / half)[:, 0]
    allowed = accuracy * np.maximum(np.abs(values).max(axis=1), 1) + rounding
    good = (error <= allowed) | (high - low <= 16 * np.spacing(low))
    return np.hstack([centre, 1 / half, powers]), good


@compiled
def look_up(table: PolynomialTable, squares: Floats, values: Floats, slopes: Floats) -> None:
    """Write f(q) to `values` for each q in `squares`, and df/dq to `slopes` unless that is empty."""
    panels, edges, cells, origin, end = table
    bits = squares.view(np.int64)
    with_slopes = slopes.size > 0
    for i in range(squares.size):
        q = squares[i]
        if q == 0.0 or not q < end:
            values[i] = origin if q == 0.0 else 0.0
            if with_slopes:
                slopes[i] = 0.0
            continue
        cell = max((bits[i] >> _SHIFT) - _FIRST_CELL, 0)
        q = max(q, _SMALLEST)
        panel, last = cells[cell], cells[cell + 1]
        if q >= edges[panel + 1]:  # rare: the cell holds several panels
            while panel < last:
                middle = (panel + last + 1) >> 1
                if q >= edges[middle]:
                    panel = middle
                else:
                    last = middle - 1
        x = (q - panels[panel, 0]) * panels[panel, 1]
        value = panels[panel, ORDER + 1]
        for k in range(ORDER, 1, -1):
            value = value * x + panels[panel, k]
        values[i] = value
        if with_slopes:
            slope = (ORDER - 1) * panels[panel, ORDER + 1]
            for k in range(ORDER, 2, -1):
                slope = slope * x + (k - 2) * panels[panel, k]
            slopes[i] = slope * panels[panel, 1]
