"""Askey's truncated power and the Wendland functions that grow out of it."""

import math
from abc import abstractmethod
from fractions import Fraction
from typing import Annotated, ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from sparsekrig.models.family import CompactFamily, Interval, dimensions_up_to
from sparsekrig.numerics.quadrature import in_blocks, tanh_sinh
from sparsekrig.numerics.radial_derivatives import Coefficients, polynomial
from sparsekrig.schema import Floats

Exponent = Annotated[float, Field(gt=0, le=1e4, description="Larger values decay faster.")]


def _wendland(t: Floats, k: int, nu: float, order: int) -> Floats:
    p = Fraction(nu) + k
    factors: tuple[Coefficients, ...] = (
        (1,),
        (1, p),
        (1, p, (p * p - 1) / 3),
        (1, p, (2 * p * p - 3) / 5, p * (p * p - 4) / 15),
    )
    return polynomial(t, factors[k], order, p)


def _generalized(t: Floats, kappa: float, nu: float, order: int) -> Floats:
    """Return D ** order of the generalised Wendland function: a multiple of that with kappa - order."""
    power, s = kappa - order, 1 - t
    factor = math.prod(-2 * (kappa - step) for step in range(order))
    if power > -0.8 and nu >= 0.1:
        x, rest, weights = tanh_sinh(1 / 32 if kappa < 8 else 1 / 64, 10 ** (-18 / min(1, 1 + power, nu)))
        weights = weights * np.exp((nu - 1) * np.where(x < 0.5, np.log1p(-x), np.log(rest)))
        scaled = weights * x**power / (weights @ x ** (2 * kappa))

        def integral(u: Floats) -> Floats:
            return (2 * u[:, None] + (1 - u[:, None]) * x) ** power @ scaled

        values = factor * in_blocks(integral, t, len(x))
    else:  # the integral is too singular, or exists only by continuation
        log_scale = math.lgamma(kappa + 1) - math.lgamma(2 * kappa + 1)
        scale = (-2) ** order * math.exp(log_scale) * scipy.special.poch(power + nu + 1, kappa + order)
        values = (
            scale * (2 * t) ** power * scipy.special.hyp2f1(-power, power + 1, power + nu + 1, -s / (2 * t))
        )
    origin = factor * np.exp(
        scipy.special.betaln(2 * power + 1, nu) - scipy.special.betaln(2 * kappa + 1, nu)
    )
    return np.where(t == 0, origin, values * np.exp((power + nu) * np.log1p(-t)))


class WendlandKind(CompactFamily):
    """Askey's function (1 - t) ** nu after a descente of some order."""

    nu: Exponent

    @property
    @abstractmethod
    def order(self) -> float:
        """The order of the descente: k or kappa."""

    @property
    def smoothness(self) -> float:
        return 2 * self.order + 1

    @property
    def edge_exponent(self) -> float:
        return self.nu + self.order

    @property
    def max_dim(self) -> float:
        return dimensions_up_to(2 * (self.nu - self.order) - 1)

    def _valid_intervals(self, dim: int) -> dict[str, Interval]:
        return {"nu": ((dim + 1) / 2 + self.order, math.inf)}

    def _profile(self, t: Floats) -> Floats:
        return self._derivative(t, 0)

    def _derivative(self, t: Floats, order: int) -> Floats:
        if self.order in (0, 1, 2, 3):
            return _wendland(t, int(self.order), self.nu, order)
        return _generalized(t, self.order, self.nu, order)

    def _complement(self, t: Floats) -> Floats:
        return -np.expm1(self.nu * np.log1p(-t)) if self.order == 0 else super()._complement(t)


class Askey(WendlandKind):
    """The truncated power function."""

    formula: ClassVar[str] = "(1 - t)^nu"
    condition: ClassVar[str] = "if and only if nu >= (d + 1)/2"
    source: ClassVar[str] = "Gneiting (2000), eq. 11"

    type: Literal["askey"] = "askey"
    nu: Exponent = 2.0

    @property
    def order(self) -> float:
        return 0


class Wendland(WendlandKind):
    """Compact, with k mean-square derivatives. The familiar (1 - t)⁴ (1 + 4t) is k = 1, nu = 3."""

    formula: ClassVar[str] = (
        "(1 - t)^p P(t) with p = nu + k. For k = 0 to 3, P is 1; 1 + pt; 1 + pt + (p² - 1)t²/3; "
        "1 + pt + (2p² - 3)t²/5 + p(p² - 4)t³/15"
    )
    condition: ClassVar[str] = "if and only if nu >= (d + 1)/2 + k"
    source: ClassVar[str] = "Gneiting (2000), eqs. 12 to 14"

    type: Literal["wendland"] = "wendland"
    k: int = Field(1, ge=0, le=3, description="The number of mean-square derivatives.")
    nu: Exponent = 3.0

    @property
    def order(self) -> float:
        return self.k


class GeneralizedWendland(WendlandKind):
    """Wendland's function of any smoothness: the compact counterpart of matern(kappa + 1/2)."""

    formula: ClassVar[str] = "∫ from t to 1 of (u² - t²)^kappa (1 - u)^(nu - 1) du / B(2 kappa + 1, nu)"
    condition: ClassVar[str] = "if and only if nu >= (d + 1)/2 + kappa"
    source: ClassVar[str] = "Gneiting (2000), eq. 17"

    type: Literal["generalized_wendland"] = "generalized_wendland"
    kappa: float = Field(0.5, ge=0, le=50, description="Larger values are smoother.")
    nu: Exponent = 3.0

    @property
    def order(self) -> float:
        return self.kappa

    @property
    def cost(self) -> float:
        return 1 if self.kappa in (0, 1, 2, 3) else 200

    @property
    def accuracy(self) -> float:
        return 1e-14 * max(1.0, self.kappa / 4) if self.nu >= 0.1 else 1e-9

    def _valid_intervals(self, dim: int) -> dict[str, Interval]:
        return super()._valid_intervals(dim) | {"kappa": (0.0, self.nu - (dim + 1) / 2)}


class WendlandHole(CompactFamily):
    """Compact and differentiable, with a hole effect. It integrates to 0 in `dim` dimensions."""

    formula: ClassVar[str] = "(1 - t)^nu (1 + nu t - (nu + 1)(nu + 2 + dim) t²/dim)"
    condition: ClassVar[str] = "if and only if d <= dim and nu >= (d + 5)/2"
    source: ClassVar[str] = "Gneiting (2000), eq. 15"

    type: Literal["wendland_hole"] = "wendland_hole"
    nu: Exponent = 4.0
    dim: int = Field(3, ge=1, le=1000, description="The dimension that fixes the shape.")

    @property
    def smoothness(self) -> float:
        return 3.0

    @property
    def edge_exponent(self) -> float:
        return self.nu

    @property
    def max_dim(self) -> float:
        return min(self.dim, dimensions_up_to(2 * self.nu - 5))

    def _valid_intervals(self, dim: int) -> dict[str, Interval]:
        return {"nu": ((dim + 5) / 2, math.inf), "dim": (dim, math.inf)}

    def _profile(self, t: Floats) -> Floats:
        return self._derivative(t, 0)

    def _derivative(self, t: Floats, order: int) -> Floats:
        nu = Fraction(self.nu)
        return polynomial(t, (1, nu, -(nu + 1) * (nu + 2 + self.dim) / self.dim), order, nu)
