"""Checked tables: any radial function as piecewise polynomials in q = t², for compiled code.

One compiled evaluator then serves every family at the speed of a short polynomial, Bessel functions
included. Panels start as octaves of q, which absorbs any power of t at the origin, and are halved
until they match the function at points that were not fitted. Where one polynomial in t matches it
everywhere, as for the spherical and Wendland models, that is used instead: it runs in vector instructions.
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
_ROUNDING = 2e-15  # how closely a single polynomial must match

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
    powers: Floats  # of one polynomial in 2 sqrt(q / end) - 1, from the highest down; empty if there is none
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
    origin = float(function(np.zeros(1))[0])
    powers = np.empty(0) if any(t < end for t in breaks) else _single_polynomial(function, end)
    return PolynomialTable(np.concatenate(rows)[order], edges, cells, powers, origin, end**2)


def _single_polynomial(function: Callable[[Floats], Floats], end: float) -> Floats:
    """Return the powers of a polynomial that matches the function on [0, end) to rounding, or none."""
    probes = np.concatenate([chebyshev.chebpts1(61), 4.0 ** -np.arange(4, 24) - 1, [-1.0]])
    expected = function(end * (probes + 1) / 2)
    for count in (ORDER, 2 * ORDER):
        nodes = chebyshev.chebpts1(count)
        series = np.linalg.solve(chebyshev.chebvander(nodes, count - 1), function(end * (nodes + 1) / 2))
        powers = np.asarray(chebyshev.cheb2poly(chebyshev.chebtrim(series, _ROUNDING / 4)), float)[::-1]
        if end > 0 and np.abs(np.polyval(powers, probes) - expected).max() <= _ROUNDING:
            return np.pad(powers, (count - len(powers), 0))
    return np.empty(0)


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
def _from_powers(powers: Floats, origin: float, end: float, squares: Floats, values: Floats) -> None:
    """Apply Horner's rule. The loops are vectorised only if the coefficients stand in variables."""
    real = squares.dtype.type
    zero, one, at_origin, top, scale = real(0), real(1), real(origin), real(end), real(2 / np.sqrt(end))
    a, b, c, d = real(powers[0]), real(powers[1]), real(powers[2]), real(powers[3])
    e, f, g, h = real(powers[4]), real(powers[5]), real(powers[6]), real(powers[7])
    if powers.size == ORDER:
        for i in range(squares.size):
            q = squares[i]
            x = np.sqrt(q) * scale - one
            square = x * x
            value = (((a * x + b) * square + (c * x + d)) * square + (e * x + f)) * square + (g * x + h)
            values[i] = at_origin if q == zero else value if q < top else zero
        return
    j, k, m, n = real(powers[8]), real(powers[9]), real(powers[10]), real(powers[11])
    p, r, s, t = real(powers[12]), real(powers[13]), real(powers[14]), real(powers[15])
    for i in range(squares.size):
        q = squares[i]
        x = np.sqrt(q) * scale - one
        square = x * x
        odd = (
            (((((a * square + c) * square + e) * square + g) * square + j) * square + m) * square + p
        ) * square + s
        even = (
            (((((b * square + d) * square + f) * square + h) * square + k) * square + n) * square + r
        ) * square + t
        values[i] = at_origin if q == zero else odd * x + even if q < top else zero


@compiled
def look_up(table: PolynomialTable, squares: Floats, values: Floats, slopes: Floats) -> None:
    """Write f(q) to `values` for each q in `squares`, and df/dq to `slopes` unless that is empty.

    The arrays may be of single precision.
    """
    panels, edges, cells, powers, origin, end = table
    with_slopes = slopes.size > 0
    if powers.size and not with_slopes:
        _from_powers(powers, origin, end, squares, values)
        return
    for i in range(squares.size):  # unsigned indices spare the checks for negative ones
        q = np.float64(squares[i])
        if q == 0.0 or not q < end:
            values[i] = origin if q == 0.0 else 0.0
            if with_slopes:
                slopes[i] = 0.0
            continue
        q = np.float64(max(q, _SMALLEST))
        cell = (q.view(np.int64) >> _SHIFT) - _FIRST_CELL
        panel = cells[np.uint64(cell)]
        if q >= edges[np.uint64(panel + 1)]:  # rare: the cell holds several panels
            last = cells[cell + 1]
            while panel < last:
                middle = (panel + last + 1) >> 1
                if q >= edges[middle]:
                    panel = middle
                else:
                    last = middle - 1
        at = np.uint64(panel)
        x = (q - panels[at, 0]) * panels[at, 1]
        square = x * x
        high = (panels[at, 9] * x + panels[at, 8]) * square + (panels[at, 7] * x + panels[at, 6])
        low = (high * square + (panels[at, 5] * x + panels[at, 4])) * x + panels[at, 3]
        values[i] = low * x + panels[at, 2]
        if with_slopes:
            slope = (ORDER - 1) * panels[at, ORDER + 1]
            for k in range(ORDER, 2, -1):
                slope = slope * x + (k - 2) * panels[at, k]
            slopes[i] = slope * panels[at, 1]
