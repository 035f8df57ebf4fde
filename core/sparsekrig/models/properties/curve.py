"""Features of a correlation curve: its extremes, and where it first falls to a level."""

import math
from functools import cache

import numpy as np

from sparsekrig.models import Family
from sparsekrig.numerics.special import omega
from sparsekrig.schema import Floats


def probes(curve: Family) -> Floats:
    """Return ascending lags from 0 that resolve every scale of the curve, and its first oscillations."""
    shortest, longest = curve.scales
    top = min(curve.reach, 1e3 * longest)
    runs = [np.geomspace(min(1e-6 * shortest, top), top, 500), np.linspace(0, min(top, 12 * longest), 500)]
    if curve.wavenumber:
        runs.append(np.linspace(0, min(top, 600 / curve.wavenumber), 2400))
    return np.unique(np.concatenate([*runs, curve.breaks]))


def extreme(curve: Family, sign: float) -> tuple[float, float]:
    """Return the first lag at which φ is highest (sign 1) or lowest (sign -1), and its value there."""
    t = probes(curve)
    values = sign * curve.profile(t)
    peaks = np.flatnonzero((values >= np.roll(values, 1)) & (values >= np.roll(values, -1)))
    tallest = peaks[values[peaks] >= values.max() - 0.02 * abs(values.max())][:8]
    best = [_refined(curve, sign, t[max(index - 1, 0)], t[min(index + 1, len(t) - 1)]) for index in tallest]
    height = max(value for _, value in best)
    return next((lag, sign * value) for lag, value in best if value >= height - 1e-13 * abs(height))


def _refined(curve: Family, sign: float, low: float, high: float) -> tuple[float, float]:
    for _ in range(3):
        t = np.linspace(low, high, 41)
        values = sign * curve.profile(t)
        index = int(values.argmax())
        low, high = t[max(index - 1, 0)], t[min(index + 1, 40)]
    # Values fix a flat extreme to half the digits only; a parabola's vertex fixes nearly all.
    step = 1e-5 * min(t[index], 3 / curve.wavenumber if curve.wavenumber else math.inf)
    before, after = sign * curve.profile(t[index] + np.array([-step, step]))
    if (bend := before - 2 * values[index] + after) < 0:
        vertex = abs(t[index] + step * (before - after) / (2 * bend))
        if (value := sign * float(curve.profile(vertex))) >= values[index] - 1e-14:
            return float(vertex), value
    return float(t[index]), float(values[index])


def first_crossing(curve: Family, level: float) -> float | None:
    """Return the smallest lag at which φ falls to `level`, or None if it never does."""
    from scipy.optimize import brentq

    t = np.union1d(probes(curve), 1e-150)
    if not curve.wavenumber:
        t = np.union1d(t, np.geomspace(1e-150, 1e150, 301))
    below = np.flatnonzero(curve.profile(t) <= level)
    if not below.size:
        return None
    if below[0] == 1:
        return 0.0
    low, high = t[below[0] - 1 : below[0] + 1]
    return float(brentq(lambda lag: float(curve.profile(lag)) - level, low, high, xtol=1e-300, rtol=1e-15))


@cache
def lower_bound(dim: int) -> tuple[float, float]:
    """Return the lag and the value of the minimum of Ω_d, below which no isotropic correlation can fall."""
    from scipy.optimize import brentq
    from scipy.special import jv

    order = dim / 2  # the minimum is at the first zero of J of this order
    x = order + np.arange(1.0, 40.0)
    index = np.flatnonzero(jv(order, x) < 0)[0]
    lag = brentq(lambda value: jv(order, value), x[index - 1], x[index], xtol=1e-15)
    return lag, float(omega(dim, np.array([lag]))[0])
