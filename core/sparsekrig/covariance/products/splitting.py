"""A term as the sum of a smooth part, which a mesh can carry, and a rest of short range.

Within a radius, the smooth part of a structure φ(t) is the Taylor polynomial of φ in t² about that radius.
Beyond it, it is φ itself. This is the splitting of multilevel summation (Hardy and others 2016). Neither
part need be positive definite.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import ArrayLike

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.models.family import Family
from sparsekrig.schema import Floats

OVERHANG = math.sqrt(1.5)  # the polynomial is fitted to values up to this many radii out

_NODES = chebyshev.chebpts1(25)


@cache
def _to_taylor(fitted: int, degree: int) -> Floats:
    """Return the map from values at the nodes to the lowest powers of a polynomial fitted to them."""
    series = np.linalg.pinv(chebyshev.chebvander(_NODES, fitted))
    return np.array(
        [chebyshev.chebval(0.0, chebyshev.chebder(series, k)) / math.factorial(k) for k in range(degree + 1)]
    )


@lru_cache(maxsize=256)
def taylor_powers(shape: Family, radius: float, degree: int) -> Floats:
    """Return the powers of the smooth part in x = 2 (t / radius)² - 2. They come from values alone."""
    analytic = not any(radius / 1.5 < t < OVERHANG * radius for t in shape.breaks) and not shape.sampled
    values = shape.profile(radius * np.sqrt(1 + _NODES / 2))
    powers: Floats = _to_taylor(len(_NODES) - 1 if analytic else min(degree, 3), degree) @ (
        values - values[0]
    )
    powers[0] += values[0]
    return powers


class _Part(Family):
    shape: Family
    radius: float
    degree: int

    def _polynomial(self, t: Floats, order: int = 0) -> Floats:
        powers = polynomial.polyder(taylor_powers(self.shape, self.radius, self.degree), order)
        values = polynomial.polyval(2 * (t / self.radius) ** 2 - 2, powers)
        return np.asarray((4 / self.radius**2) ** order * values, float)

    def _profile(self, t: Floats) -> Floats:
        return self._derivative(t, 0)

    def profile(self, t: ArrayLike) -> Floats:
        return self._inside(self._profile, t, float(self._profile(np.zeros(1))[0]), 0.0)

    @property
    def accuracy(self) -> float:
        return self.shape.accuracy

    @property
    def max_dim(self) -> float:
        return 0


class SmoothPart(_Part):
    type: str = "smooth_part"

    def _derivative(self, t: Floats, order: int) -> Floats:
        values, inside = self.shape.derivative(np.maximum(t, self.radius), order), t < self.radius
        values[inside] = self._polynomial(t[inside], order)
        return values

    @property
    def reach(self) -> float:
        return self.shape.reach

    @property
    def breaks(self) -> tuple[float, ...]:
        return (self.radius, *(t for t in self.shape.breaks if t > self.radius))

    @property
    def smoothness(self) -> float:
        return math.inf


class ShortPart(_Part):
    type: str = "short_part"

    def _derivative(self, t: Floats, order: int) -> Floats:
        return self.shape.derivative(t, order) - self._polynomial(t, order)

    @property
    def reach(self) -> float:
        return self.radius

    @property
    def breaks(self) -> tuple[float, ...]:
        return tuple(t for t in self.shape.breaks if t < self.radius)

    @property
    def smoothness(self) -> float:
        return self.shape.smoothness


def split_term(kernel: Kernel, radii: Sequence[float], degree: int) -> tuple[Kernel, list[Kernel]]:
    """Split a kernel of one term, each structure at its radius, or not at all if that is 0.

    A product telescopes: with φ = s + r for each factor, φ₁ φ₂ = s₁ s₂ + r₁ φ₂ + s₁ r₂.
    """
    (term,) = kernel.terms
    factors, rests = list(term.factors), []

    def with_part(index: int, kind: type[SmoothPart | ShortPart]) -> Kernel:
        family = kind(shape=term.factors[index].family.standard(), radius=radii[index], degree=degree)
        factors[index] = factors[index]._replace(family=family)
        return replace(kernel, terms=(term._replace(factors=tuple(factors)),))

    smooth = kernel
    for index in np.flatnonzero(radii).tolist():
        rests.append(with_part(index, ShortPart))
        smooth = with_part(index, SmoothPart)
    return smooth, rests
