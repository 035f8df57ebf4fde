"""The truncated power family, and the Kuttner-Golubov threshold above which it is valid."""

import math
from bisect import bisect_left
from functools import cache, lru_cache
from typing import ClassVar, Literal

import numpy as np
import scipy

from sparsekrig.models.families.monotone import Alpha, power_smoothness
from sparsekrig.models.families.wendland import Exponent
from sparsekrig.models.family import CompactFamily, Interval, dimensions_up_to
from sparsekrig.models.limits import SLACK
from sparsekrig.models.validity.verdict import Basis
from sparsekrig.numerics.quadrature import graded, on_panels
from sparsekrig.numerics.radial_derivatives import of_power
from sparsekrig.numerics.special import log_hankel_constant, omega
from sparsekrig.schema import Floats

# Where double precision fixes the threshold.
_HIGHEST_DIM = 8
_HIGHEST_NU = 40.0
_LOWEST_ALPHA, _HIGHEST_ALPHA = 0.05, 1.999

_FREQUENCIES = np.arange(0.0, 100.0, 0.25)
_STENCIL = np.arange(-3, 4)


@cache
def _transform(dim: int) -> tuple[Floats, Floats, Floats]:
    """Return log t at the nodes, the matrix from φ to the density, and one that interpolates densities."""
    t, weights = on_panels(np.union1d(graded(1e-12, 1.0, [1.0], 4.0), np.linspace(0, 1, 13)), 12)
    between = np.vander(np.linspace(-1, 1, 401), 7) @ np.linalg.inv(np.vander(_STENCIL, 7))
    return np.log(t), omega(dim, _FREQUENCIES[:, None] * t) * weights * t ** (dim - 1), between


def _positive_tail(alpha: float, nu: float, dim: int) -> bool:
    """Return whether, at high frequencies, the origin's smooth series outweighs the edge's oscillation."""
    k = np.geomspace(_FREQUENCIES[-1], 1e30, 200)
    j = np.arange(1, min(int(12 / alpha), 120) + 1)
    series = scipy.special.binom(nu, j) * (-1.0) ** j * scipy.special.gamma((dim + j * alpha) / 2)
    series *= 2 ** (j * alpha) * scipy.special.rgamma(-j * alpha / 2) / np.pi ** (dim / 2)
    origin = k[:, None] ** (-alpha * (j - 1)) @ series
    size = log_hankel_constant(dim) + math.lgamma(dim / 2) + math.lgamma(nu + 1) + nu * math.log(alpha)
    edge = math.exp(size) * math.sqrt(2 ** (dim - 1) / math.pi) * k ** (alpha + (dim - 1) / 2 - nu)
    return bool((origin >= edge).all())


@lru_cache(maxsize=1024)
def _above_threshold(alpha: float, nu: float, dim: int) -> bool:
    if nu < alpha + (dim - 1) / 2 - SLACK:
        return False
    logarithm, matrix, between = _transform(dim)
    density = matrix @ (-np.expm1(alpha * logarithm)) ** nu
    scaled = density * _FREQUENCIES ** (dim + alpha)
    dips = np.flatnonzero((scaled[3:-3] <= scaled[2:-4]) & (scaled[3:-3] <= scaled[4:-2])) + 3
    lowest = min(density.min(), (density[dips[:, None] + _STENCIL] @ between.T).min(initial=0))
    return bool(lowest >= 0) and _positive_tail(alpha, nu, dim)


def _computable(alpha: float, dim: int) -> bool:
    return _LOWEST_ALPHA <= alpha <= _HIGHEST_ALPHA and dim <= _HIGHEST_DIM


@lru_cache(maxsize=256)
def truncated_power_threshold(alpha: float, dim: int) -> float:
    """Return ν_d(α), the least nu for which (1 - t^α)^nu is valid, rounded up to six decimals.

    Where it cannot be computed the result is a safe bound, which may be inf.
    """
    if alpha == 1 or not _computable(alpha, dim):
        return (dim + 1) / 2 if alpha <= 1 else math.inf
    low, high = alpha + (dim - 1) / 2, _HIGHEST_NU if alpha > 1 else (dim + 1) / 2
    if _above_threshold(alpha, low, dim):
        return low
    if not _above_threshold(alpha, high, dim):
        return math.inf
    while high - low > 1e-7:
        middle = (low + high) / 2
        low, high = (low, middle) if _above_threshold(alpha, middle, dim) else (middle, high)
    return math.ceil(high * 1e6) / 1e6


class TruncatedPower(CompactFamily):
    """Compact, with any roughness: the counterpart of the powered exponential."""

    formula: ClassVar[str] = "(1 - t^alpha)^nu"
    condition: ClassVar[str] = (
        "if and only if alpha < 2 and nu reaches the Kuttner-Golubov threshold, which is at least "
        "alpha + (d - 1)/2"
    )
    source: ClassVar[str] = "Gneiting (2000), eq. 16"

    type: Literal["truncated_power"] = "truncated_power"
    alpha: Alpha = 1.5
    nu: Exponent = 3.0

    @property
    def smoothness(self) -> float:
        return power_smoothness(self.alpha)

    @property
    def edge_exponent(self) -> float:
        return self.nu

    def _fails_tail(self, dim: int) -> bool:
        return self.nu < self.alpha + (dim - 1) / 2 - SLACK

    def basis(self, dim: int) -> Basis:
        return "tail" if self.alpha < 2 and self._fails_tail(dim) else "rule"

    def admits(self, dim: int) -> bool | None:
        if self.alpha >= 2 or self._fails_tail(dim):
            return False
        if self.alpha <= 1 and dim <= dimensions_up_to(2 * self.nu - 1):
            return True
        if not _computable(self.alpha, dim):
            return None
        above = _above_threshold(self.alpha, min(self.nu, _HIGHEST_NU), dim)
        return above if above or self.nu <= _HIGHEST_NU else None

    @property
    def max_dim(self) -> float:
        return bisect_left(range(1, int(2 * self.nu) + 2), True, key=lambda dim: not self.admits(dim))

    def _valid_intervals(self, dim: int) -> dict[str, Interval]:
        return {"nu": (truncated_power_threshold(self.alpha, dim), math.inf)}

    def valid_interval(self, parameter: str, dim: int) -> Interval:
        if parameter != "alpha":
            return super().valid_interval(parameter, dim)
        steps = range(int(_LOWEST_ALPHA * 1e4), 20_000)
        first = bisect_left(steps, True, key=lambda step: not self.replace(alpha=step / 1e4).admits(dim))
        return 0.0, steps[first - 1] / 1e4 if first else 0.0

    def _logarithm(self, t: Floats) -> Floats:
        """Return log(1 - t ** alpha), accurate at both ends."""
        x = t**self.alpha
        return np.where(x < 0.5, np.log1p(-x), np.log(-np.expm1(self.alpha * np.log(t))))

    def _profile(self, t: Floats) -> Floats:
        return np.exp(self.nu * self._logarithm(t))

    def _complement(self, t: Floats) -> Floats:
        return -np.expm1(self.nu * self._logarithm(t))

    def _derivative(self, t: Floats, order: int) -> Floats:
        def outer(_x: Floats, j: int) -> Floats:
            return math.prod(i - self.nu for i in range(j)) * np.exp((self.nu - j) * self._logarithm(t))

        return of_power(t, self.alpha, order, outer)
