"""Self-convolutions of simple kernels: Euclid's hats, and the smoother tapers of fixed shape."""

import math
from abc import abstractmethod
from fractions import Fraction
from typing import ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from sparsekrig.models.family import CompactFamily, Edge, Interval
from sparsekrig.numerics.radial_derivatives import Coefficients, polynomial
from sparsekrig.numerics.special import omega
from sparsekrig.schema import Floats


def _hat_density(n: int, k: Floats) -> Floats:
    return omega(n + 2, k / 2) ** 2 * math.exp(-n / 2 * math.log(16 * math.pi) - math.lgamma(n / 2 + 1))


class Hat(CompactFamily):
    """The volume shared by two balls of diameter 1 in n dimensions, at distance t."""

    source: ClassVar[str] = "Abrahamsen (1997), eq. 4.3"

    @property
    @abstractmethod
    def max_dim(self) -> int:
        """n."""

    @property
    def smoothness(self) -> float:
        return 1.0

    @property
    def edge_exponent(self) -> float:
        return (self.max_dim + 1) / 2

    def _profile(self, t: Floats) -> Floats:
        n, s = self.max_dim, 1 - t
        if n == 1:
            return s
        if n == 3:
            return s * s * (1 + t / 2)
        if n == 5:
            return s * s * s * (1 + t * (9 + 3 * t) / 8)
        return 2 * scipy.special.betainc(self.edge_exponent, self.edge_exponent, s / 2)

    def _complement(self, t: Floats) -> Floats:
        if self.max_dim == 3:
            return t * (3 - t * t) / 2
        slope = 2 / scipy.special.beta(0.5, self.edge_exponent)
        return np.where(t < 1e-100, slope * t, scipy.special.betainc(0.5, self.edge_exponent, t * t))

    def _derivative(self, t: Floats, order: int) -> Floats:
        # D φ = -c (1 - t²)^p / t; the rest is Leibniz's rule, with D t^a = a t^(a-2).
        p, rest = self.edge_exponent - 1, order - 1
        total = sum(
            math.comb(rest, j)
            * math.prod(-2 * (p - i) for i in range(j))
            * math.prod(-1 - 2 * i for i in range(rest - j))
            * ((1 - t) * (1 + t)) ** (p - j)
            * t ** (-1.0 - 2 * (rest - j))
            for j in range(order)
        )
        return -2 / scipy.special.beta(0.5, self.edge_exponent) * total

    def _density(self, k: Floats, dim: int) -> Floats | None:
        return _hat_density(dim, k) if dim == self.max_dim <= 400 else None


class Triangular(Hat):
    """The tent, or bounded linear model."""

    formula: ClassVar[str] = "1 - t"
    condition: ClassVar[str] = "in 1-D only"

    type: Literal["triangular"] = "triangular"

    @property
    def max_dim(self) -> int:
        return 1


class Circular(Hat):
    """The area shared by two discs."""

    formula: ClassVar[str] = "(2/π) (arccos t - t √(1 - t²))"
    condition: ClassVar[str] = "if and only if d <= 2"

    type: Literal["circular"] = "circular"

    @property
    def max_dim(self) -> int:
        return 2


class Spherical(Hat):
    """The volume shared by two balls."""

    formula: ClassVar[str] = "1 - 3t/2 + t³/2"
    condition: ClassVar[str] = "if and only if d <= 3"

    type: Literal["spherical"] = "spherical"

    @property
    def max_dim(self) -> int:
        return 3


class Pentaspherical(Hat):
    """The volume shared by two balls in five dimensions."""

    formula: ClassVar[str] = "(1 - t)³ (1 + 9t/8 + 3t²/8)"
    condition: ClassVar[str] = "if and only if d <= 5"

    type: Literal["pentaspherical"] = "pentaspherical"

    @property
    def max_dim(self) -> int:
        return 5


class EuclidHat(Hat):
    """The volume shared by two balls in n dimensions."""

    formula: ClassVar[str] = "1 - I(t²; 1/2, (n + 1)/2), with I the regularised incomplete beta function"
    condition: ClassVar[str] = "if and only if d <= n"

    type: Literal["euclid_hat"] = "euclid_hat"
    n: int = Field(3, ge=1, le=1000, description="The dimension of the balls.")

    @property
    def max_dim(self) -> int:
        return self.n

    @property
    def accuracy(self) -> float:
        return 1e-14 * max(1.0, self.n / 20)

    def _valid_intervals(self, dim: int) -> dict[str, Interval]:
        return {"n": (dim, math.inf)}


class SmoothHat(CompactFamily):
    """A fixed shape with one mean-square derivative."""

    condition: ClassVar[str] = "if and only if d <= 3"
    series: ClassVar[Coefficients]  # of φ in powers of t

    @property
    def max_dim(self) -> float:
        return 3

    @property
    def smoothness(self) -> float:
        return 3.0

    @property
    def edge_exponent(self) -> float:
        return 4.0

    def _derivative(self, t: Floats, order: int) -> Floats:
        return polynomial(t, self.series, order)

    def _complement(self, t: Floats) -> Floats:
        return np.where(t < 0.25, -polynomial(t, (0, *self.series[1:])), 1 - self._profile(t))


class Cubic(SmoothHat):
    """The smooth counterpart of the spherical model."""

    formula: ClassVar[str] = "(1 - t)⁴ (1 + 4t + 3t² + 3t³/4)"
    source: ClassVar[str] = "Abrahamsen (1997), eq. 4.4; the descente of pentaspherical"
    series: ClassVar[Coefficients] = (1, 0, -7, 8.75, 0, -3.5, 0, 0.75)

    type: Literal["cubic"] = "cubic"

    def _profile(self, t: Floats) -> Floats:
        return (1 - t) ** 4 * (1 + t * (4 + t * (3 + 0.75 * t)))

    def _density(self, k: Floats, dim: int) -> Floats | None:
        return 28 * np.pi * _hat_density(5, k) if dim == 3 else None


def _wave_terms(rate: float, shift: int) -> list[float]:
    """Return the first 24 values of (-1)^j rate^(2j) / (2j + shift)!."""
    return [(-1) ** j * rate ** (2 * j) / math.factorial(2 * j + shift) for j in range(24)]


def _interleaved(even: list[float], odd: list[float]) -> Coefficients:
    return tuple(value for pair in zip(even, odd, strict=True) for value in pair)


class Bohman(SmoothHat):
    """The taper of least curvature in 1-D."""

    formula: ClassVar[str] = "(1 - t) cos πt + sin(πt)/π"
    condition: ClassVar[str] = "in 1-D only"
    source: ClassVar[str] = "Gneiting (2000), eq. 21"
    series: ClassVar[Coefficients] = _interleaved(
        _wave_terms(math.pi, 0), [-2 * j * term for j, term in enumerate(_wave_terms(math.pi, 1))]
    )

    type: Literal["bohman"] = "bohman"

    @property
    def max_dim(self) -> float:
        return 1

    @property
    def edge_exponent(self) -> float:
        return 3.0

    def _profile(self, t: Floats) -> Floats:
        angle = np.pi * (1 - t)  # written about the edge, where the textbook form cancels
        return angle**3 * omega(5, angle) / (3 * np.pi)

    def _density(self, k: Floats, dim: int) -> Floats | None:
        return np.pi * (np.sinc((np.pi - k) / (2 * np.pi)) / (np.pi + k)) ** 2 if dim == 1 else None


class Kanter(SmoothHat):
    """The taper of least curvature in 3-D."""

    formula: ClassVar[str] = "(1 - t) sin(2πt)/(2πt) + sin²(πt)/(π²t)"
    source: ClassVar[str] = "Gneiting (2000), eq. 22"
    series: ClassVar[Coefficients] = _interleaved(
        _wave_terms(2 * math.pi, 1), [-2 * j * term for j, term in enumerate(_wave_terms(2 * math.pi, 2))]
    )

    type: Literal["kanter"] = "kanter"

    def _profile(self, t: Floats) -> Floats:
        angle = np.pi * (1 - t)  # written about the edge, where the textbook form cancels
        outer = np.sin(angle) * angle**3 * omega(5, angle) / (3 * np.pi**2 * t)
        return np.where(t < 0.5, (1 - t) * np.sinc(2 * t) + t * np.sinc(t) ** 2, outer)

    def _density(self, k: Floats, dim: int) -> Floats | None:
        if dim != 3:
            return None
        turns = k / (2 * np.pi)
        ratio = np.where(turns < 0.5, np.sinc(turns) / (1 - turns), np.sinc(1 - turns) / turns)
        return (ratio / (1 + turns)) ** 2 / (8 * np.pi**4)


class GaspariCohn(SmoothHat):
    """The localisation function of data assimilation. `range` is the whole support, twice the usual c."""

    formula: ClassVar[str] = "1 - 20t²/3 + 5t³ + 8t⁴ - 8t⁵ up to t = 1/2, then (1 - t)⁴ (8t² + 8t - 1)/(3t)"
    source: ClassVar[str] = "Gneiting (2000), eq. 23"
    series: ClassVar[Coefficients] = (1, 0, Fraction(-20, 3), 5, 8, -8)

    type: Literal["gaspari_cohn"] = "gaspari_cohn"

    @property
    def edges(self) -> tuple[Edge, ...]:
        return Edge(0.5, 5.0), Edge(1.0, 4.0)

    def _profile(self, t: Floats) -> Floats:
        return np.where(t <= 0.5, polynomial(t, self.series), (1 - t) ** 4 * (8 * t * (t + 1) - 1) / (3 * t))

    def _derivative(self, t: Floats, order: int) -> Floats:
        # The outer piece, multiplied out, is a polynomial less 1/(3t).
        pole = math.prod(-1 - 2 * step for step in range(order)) * t ** (-1.0 - 2 * order)
        outer = (polynomial(t, (12, -30, 20, 15, -24, 8), order) - pole) / 3
        return np.where(t <= 0.5, polynomial(t, self.series, order), outer)

    def _density(self, k: Floats, dim: int) -> Floats | None:
        # 4 - 4 cos(k/2) - k sin(k/2) = k⁴ Ω₃(k/4) Ω₅(k/4) / 96, which has no singularity to remove.
        return 120 / np.pi**2 * (omega(3, k / 4) * omega(5, k / 4) / 96) ** 2 if dim == 3 else None
