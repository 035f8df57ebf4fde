"""Families that fall steadily and have no edge, and the two extremes: nugget and constant."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field, field_validator

from sparsekrig.errors import UnsupportedError
from sparsekrig.models.family import Family, Interval
from sparsekrig.models.limits import SLACK
from sparsekrig.numerics.radial_derivatives import of_power
from sparsekrig.numerics.special import matern
from sparsekrig.schema import Floats

Alpha = Annotated[float, Field(gt=0, le=100, description="The power of t at the origin; larger is smoother.")]


def no_density(name: str, why: str) -> UnsupportedError:
    return UnsupportedError(
        f"The {name} model has no spectral density: {why}.",
        remedy="Ask for the spectrum of the other structures.",
    )


def power_smoothness(alpha: float) -> float:
    """Return α₀ of a power series in t ** alpha."""
    return math.inf if alpha % 2 == 0 else alpha


class Nugget(Family):
    """Variation below any distance in the data. It is part of the field, unlike measurement error."""

    formula: ClassVar[str] = "1 at t = 0, else 0"
    compact: ClassVar[bool | None] = True

    type: Literal["nugget"] = "nugget"
    range: float = Field(1.0, ge=0, exclude=True, repr=False, description="Has no effect.")

    @field_validator("range")
    @classmethod
    def _ignore_range(cls, _range: float) -> float:
        return 1.0

    @property
    def max_dim(self) -> float:
        return math.inf

    @property
    def reach(self) -> float:
        return 0.0

    @property
    def smoothness(self) -> float:
        return 0.0

    def _profile(self, t: Floats) -> Floats:
        return np.zeros_like(t)

    def _density(self, k: Floats, dim: int) -> Floats:
        raise no_density(self.type, "its variance is spread over all frequencies")


class Constant(Family):
    """One random level, shared by all places."""

    formula: ClassVar[str] = "1"

    type: Literal["constant"] = "constant"

    @property
    def smoothness(self) -> float:
        return math.inf

    @property
    def max_dim(self) -> float:
        return math.inf

    @property
    def decay(self) -> float:
        return 0.0

    def _profile(self, t: Floats) -> Floats:
        return np.ones_like(t)

    def _derivative(self, t: Floats, order: int) -> Floats:
        return np.zeros_like(t)

    def _density(self, k: Floats, dim: int) -> Floats:
        raise no_density(self.type, "all its variance lies at frequency 0")


def _matern_density(nu: float, k: Floats, dim: int) -> Floats:
    scale = math.lgamma(nu + dim / 2) - math.lgamma(nu) - dim / 2 * math.log(math.pi)
    return np.exp(scale - (nu + dim / 2) * np.log1p(k * k))


class OfPower(Family):
    """A completely monotone function of t ** power."""

    @property
    @abstractmethod
    def power(self) -> float:
        """alpha."""

    @abstractmethod
    def _logarithm(self, t: Floats) -> Floats:
        """Return log φ."""

    @property
    def smoothness(self) -> float:
        return power_smoothness(self.power)

    @property
    def max_dim(self) -> float:
        return math.inf if self.power <= 2 + SLACK else 0

    def _valid_intervals(self, dim: int) -> dict[str, Interval]:
        return {"alpha": (0.0, 2.0)} if "alpha" in self.shape_parameters() else {}

    def _profile(self, t: Floats) -> Floats:
        return np.exp(self._logarithm(t))

    def _complement(self, t: Floats) -> Floats:
        return -np.expm1(self._logarithm(t))


class Stable(OfPower):
    """exp(-t ** power)."""

    def _logarithm(self, t: Floats) -> Floats:
        return -(t**self.power)

    def _derivative(self, t: Floats, order: int) -> Floats:
        return of_power(t, self.power, order, lambda x, j: (-1) ** j * np.exp(-x))

    def _density(self, k: Floats, dim: int) -> Floats | None:
        if self.power == 2:
            return np.exp(-k * k / 4 - dim / 2 * math.log(4 * math.pi))
        return _matern_density(0.5, k, dim) if self.power == 1 else None


class Exponential(Stable):
    """Continuous and rough. Its practical range is 3 times `range`."""

    formula: ClassVar[str] = "exp(-t)"

    type: Literal["exponential"] = "exponential"

    @property
    def power(self) -> float:
        return 1.0


class Gaussian(Stable):
    """Infinitely smooth; without a nugget its matrices are soon singular to rounding."""

    formula: ClassVar[str] = "exp(-t²)"

    type: Literal["gaussian"] = "gaussian"

    @property
    def power(self) -> float:
        return 2.0


class PoweredExponential(Stable):
    """The stable model, which spans exponential and Gaussian."""

    formula: ClassVar[str] = "exp(-t^alpha)"
    condition: ClassVar[str] = "if and only if alpha <= 2, in any dimension"
    source: ClassVar[str] = "Gneiting (2000), eq. 2"

    type: Literal["powered_exponential"] = "powered_exponential"
    alpha: Alpha = 1.5

    @property
    def power(self) -> float:
        return self.alpha


class PowerLaw(OfPower):
    """(1 + t ** power) ** (-decay / power)."""

    def _logarithm(self, t: Floats) -> Floats:
        x = t**self.power
        return -self.decay / self.power * np.where(x < 1e300, np.log1p(x), self.power * np.log(t))

    def _derivative(self, t: Floats, order: int) -> Floats:
        p = self.decay / self.power
        return of_power(
            t, self.power, order, lambda x, j: (-1) ** j * scipy.special.poch(p, j) * (1 + x) ** (-p - j)
        )

    def _density(self, k: Floats, dim: int) -> Floats | None:
        if self.power != 2:
            return None
        nu, excess = self.decay / 2, (self.decay - dim) / 2
        scale = -math.lgamma(nu) - dim / 2 * math.log(4 * math.pi)
        if excess == 0:
            return 2 * math.exp(scale) * scipy.special.k0(k)
        growth = 2 * excess * np.log(k / 2) if excess < 0 else 0.0
        return np.exp(scale + math.lgamma(abs(excess)) + growth + np.log(matern(abs(excess), k)))


class RationalQuadratic(PowerLaw):
    """Infinitely smooth, with a tail that falls like a power."""

    formula: ClassVar[str] = "(1 + t²)^(-nu)"

    type: Literal["rational_quadratic"] = "rational_quadratic"
    nu: float = Field(1.0, gt=0, le=1000, description="Larger values decay faster.")

    @property
    def power(self) -> float:
        return 2.0

    @property
    def decay(self) -> float:
        return 2 * self.nu


class Cauchy(PowerLaw):
    """Roughness and long memory, each with a parameter of its own."""

    formula: ClassVar[str] = "(1 + t^alpha)^(-beta/alpha)"
    condition: ClassVar[str] = "if and only if alpha <= 2, in any dimension"
    source: ClassVar[str] = "Gneiting (2000), eq. 20"

    type: Literal["cauchy"] = "cauchy"
    alpha: Alpha = 1.0
    beta: float = Field(1.0, gt=0, le=2000, description="The tail falls like t^(-beta).")

    @property
    def power(self) -> float:
        return self.alpha

    @property
    def decay(self) -> float:
        return self.beta


class Matern(Family):
    """Any smoothness, from the exponential (nu = 1/2) towards the Gaussian. t is not scaled by √(2 nu)."""

    formula: ClassVar[str] = "2^(1 - nu) t^nu K_nu(t) / Γ(nu)"
    source: ClassVar[str] = "Gneiting (2000), eq. 3"

    type: Literal["matern"] = "matern"
    nu: float = Field(1.5, gt=0, le=1000, description="The field has m mean-square derivatives if m < nu.")

    @property
    def smoothness(self) -> float:
        return 2 * self.nu

    @property
    def max_dim(self) -> float:
        return math.inf

    @property
    def cost(self) -> float:
        return (2 if (2 * self.nu).is_integer() else 15) + self.nu / 5

    @property
    def accuracy(self) -> float:
        return 1e-14 if (2 * self.nu).is_integer() and self.nu < 50 else 1e-13

    def _profile(self, t: Floats) -> Floats:
        return matern(self.nu, t)

    def _derivative(self, t: Floats, order: int) -> Floats:
        lower = self.nu - order
        if lower > 0:
            return matern(lower, t) / math.prod(-2 * (self.nu - step) for step in range(1, order + 1))
        return (
            (-1) ** order
            * 2 ** (1 - self.nu)
            / math.gamma(self.nu)
            * t**lower
            * scipy.special.kv(lower, np.minimum(t, 1e3))
        )

    def _density(self, k: Floats, dim: int) -> Floats:
        return _matern_density(self.nu, k, dim)
