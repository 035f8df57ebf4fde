"""Hankel transforms by quadrature, at a cost that does not grow with the frequency.

Far from its singular points a smooth function adds nothing to a rapidly oscillating integral. So the
integrand is faded out by an error function some 25 periods away from each of them, which is exact to
rounding, and also sums the tails that converge only by oscillation.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from sparsekrig.numerics.quadrature import graded, in_blocks, on_panels
from sparsekrig.numerics.special import log_hankel_constant, omega
from sparsekrig.numerics.work_budget import spend, spend_on_profile
from sparsekrig.schema import Floats, Indices

_PANEL_PHASE = 12.0  # radians that 14 Gauss-Legendre nodes integrate to rounding
_FADE = 12.5  # width of the fade, in radians; it leaks exp(-width² / 4)


class WithError(NamedTuple):
    value: Floats
    error: Floats


class Integrand(NamedTuple):
    """A radial function, with panels that resolve it apart from its oscillation."""

    function: Callable[[Floats], Floats]
    knots: Floats  # from 0 to its end
    singular: Sequence[float]
    wavenumber: float = 0.0
    noise: float = 0.0  # its absolute error, if that is more than rounding
    cost: float = 1.0  # as `Family.cost`


class RadialFunction(Protocol):
    """What quadrature must know of a profile. A model's `Family` has these members, and explains them."""

    def profile(self, t: Any) -> Floats: ...
    @property
    def decay(self) -> float: ...
    @property
    def reach(self) -> float: ...
    @property
    def wavenumber(self) -> float: ...
    @property
    def accuracy(self) -> float: ...
    @property
    def cost(self) -> float: ...
    @property
    def scales(self) -> tuple[float, float]: ...
    @property
    def breaks(self) -> Sequence[float]: ...
    @property
    def edges(self) -> Sequence[Any]: ...


def _octaves(k: Floats, floor: float) -> Iterator[Indices]:
    level = np.floor(np.log2(np.maximum(k, floor)))
    for value in np.unique(level):
        yield np.flatnonzero(level == value)


def _rule(integrand: Integrand, low: float, high: float, count: int, haste: float) -> tuple[Floats, Floats]:
    """Return nodes and faded weights for frequencies from `low` to `high`."""
    knots, singular, wavenumber = integrand.knots, integrand.singular, integrand.wavenumber
    gap = max(low - wavenumber, haste * wavenumber / 100)
    end, step = knots[-1], _PANEL_PHASE / max(high + wavenumber, 1e-300)
    if gap * end <= 12 * _FADE * len(singular):
        return on_panels(np.union1d(knots, np.arange(0, end, min(step, end))), count)
    width = _FADE / gap
    spans: list[list[float]] = []
    for point in sorted(singular):
        start, stop = max(point - 12 * width, 0.0), min(point + 12 * width, end)
        if spans and start <= spans[-1][1]:
            spans[-1][1] = stop
        elif start < stop:
            spans.append([start, stop])
    nodes, weights = [], []
    for start, stop in spans:
        even = np.linspace(start, stop, math.ceil((stop - start) / step) + 1)
        t, weight = on_panels(np.union1d(knots[(knots > start) & (knots < stop)], even), count)
        rise = scipy.special.erfc((start - t) / width + 6) / 2 if start > 0 else 1.0
        fall = scipy.special.erfc((t - stop) / width + 6) / 2 if stop < end else 1.0
        nodes.append(t)
        weights.append(weight * rise * fall)
    return np.concatenate(nodes), np.concatenate(weights)


def _sums(t: Floats, weights: Floats, noise: Floats, k: Floats, dim: int) -> Floats:
    def block(frequencies: Floats) -> Floats:
        waves = omega(dim, frequencies[:, None] * t)
        return np.column_stack([waves @ weights, np.abs(waves) @ noise])

    spend(len(t) * len(k) * (25 if dim <= 3 else 100) + 200_000)
    return in_blocks(block, k, len(t))


def hankel(integrand: Integrand, k: Floats, dim: int, *, count: int = 20, haste: float = 1.0) -> WithError:
    """Return c_d ∫ t^(d-1) Ω_d(kt) f(t) dt, and the part of its error that is due to rounding."""
    sums = np.empty((len(k), 2))
    constant = math.exp(log_hankel_constant(dim) / dim)
    for group in _octaves(k, 4 / integrand.knots[-1]):
        t, weights = _rule(integrand, k[group].min(), k[group].max(), count, haste)
        values = integrand.function(t)
        spend_on_profile(len(t), integrand.cost)
        with np.errstate(over="ignore", invalid="ignore"):
            measure = np.where(values == 0, 0.0, weights * constant * (constant * t) ** (dim - 1))
            # Rounding a node shifts the phase by k t times the machine precision.
            noise = measure * (np.abs(values) * (2e-15 + 2e-16 * k[group].max() * t) + integrand.noise)
            size = np.abs(measure * values) / np.maximum(k[group].max() * t / dim, 1) ** ((dim - 1) / 2)
            kept = ~(size <= 1e-24 * size.sum())
            sums[group] = _sums(t[kept], (measure * values)[kept], noise[kept], k[group], dim)
    return WithError(sums[:, 0], sums[:, 1])


def extent(family: RadialFunction, power: float) -> float:
    """Return the t from which t ** power * |φ| is negligible, or inf."""
    if family.decay < math.inf:
        return math.inf
    shortest, longest = family.scales
    probes = 2.0 ** np.arange(math.log2(shortest) - 20, min(math.log2(longest) + 300, 1000), 0.5)
    with np.errstate(divide="ignore"):
        size = power * np.log(probes) + np.log(np.abs(family.profile(probes)))
    last = np.flatnonzero(size >= size.max() - 46)[-1]
    return min(2 * probes[last] if last < len(probes) - 1 else math.inf, family.reach)


def numerical_density(family: RadialFunction, k: Floats, dim: int) -> WithError:
    """Return the spectral density of a family by quadrature. Two rules estimate its error."""
    shortest, longest = family.scales
    end = extent(family, dim)
    endless = end == math.inf
    if endless:
        end = 1e24 * longest
    breaks = [lag for lag in family.breaks if lag <= end]
    whole = {edge.lag for edge in family.edges if float(edge.exponent).is_integer()}
    start = 1e-18 ** (1 / dim) * min(shortest / 100, end, 1 / max(k.max(initial=0), 1e-300))
    knots = np.union1d(graded(start, end, [lag for lag in breaks if lag not in whole]), breaks)
    noise = family.accuracy if family.accuracy > 1e-12 else 0.0
    integrand = Integrand(family.profile, knots, [0.0, *breaks], family.wavenumber, noise, family.cost)
    value, rounding = hankel(integrand, k, dim)
    with np.errstate(all="ignore"):
        error = rounding + np.abs(value - hankel(integrand, k, dim, count=14, haste=2).value)
        if endless and not family.wavenumber and (still := k * end < 1e3).any():
            last = family.profile(end) * np.exp(log_hankel_constant(dim) + dim * np.log(end))
            if family.decay == math.inf:
                error[still] += 1e3 * abs(last)
            elif family.decay > dim:
                value[still] += last / (family.decay - dim)
            else:
                value[still], error[still] = math.copysign(math.inf, last), 0.0
    return WithError(value, np.where(np.isnan(error), math.inf, error))
