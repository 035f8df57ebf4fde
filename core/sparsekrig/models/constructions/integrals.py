"""Constructions that integrate their model: descente, inverse turning bands and self-convolution."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache, partial
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.models.constructions.base import Construction
from sparsekrig.models.families.hole_effect import Shell
from sparsekrig.models.families.wendland import WendlandKind
from sparsekrig.models.family import Family, dimensions_up_to
from sparsekrig.models.limits import SLACK
from sparsekrig.numerics.chebyshev import Interpolant, interpolate
from sparsekrig.numerics.hankel import extent
from sparsekrig.numerics.quadrature import in_blocks, tanh_sinh
from sparsekrig.numerics.special import omega_derivative
from sparsekrig.schema import Floats

Function = Callable[[Floats], Floats]
_MOST_PIECES = 40


def _interpolant(family: Family, function: Function, order: int, end: float, tolerance: float) -> Interpolant:
    shortest, longest = family.scales
    start = shortest * 1e-16 ** (1 / min(max(family.smoothness - 2 * order, 0.5), 1))
    powers = min(family.smoothness - 2 * order, 0), -family.decay - 2 * order
    return interpolate(function, (start, min(end, 1e20 * longest)), family.breaks, powers, tolerance)


@lru_cache(maxsize=32)
def affordable(family: Family, order: int) -> Function:
    """Return D ** order of a family as a function that is cheap enough to be integrated."""
    exact = partial(family.derivative, order=order)
    if family.cost < 20:
        return exact
    return _interpolant(family, exact, order, extent(family, 8), family.accuracy)


@lru_cache(maxsize=64)
def _tabulated(construction: "Integral", order: int) -> Interpolant:
    table = _interpolant(
        construction, construction.integrator(order), order, construction.end, construction.accuracy / 10
    )
    if order == 0 and not table.error <= construction.accuracy:
        raise construction.unsupported("it cannot be integrated accurately")
    return table


class Integral(Construction):
    """A construction whose values come from quadrature, and are interpolated once they are known."""

    @abstractmethod
    def integrator(self, order: int) -> Function:
        """Return D ** order of φ, by quadrature."""

    @property
    def shell(self) -> float | None:
        """The n for which the result is Ω_n. Such integrals converge too slowly for quadrature."""
        return None

    @property
    def end(self) -> float:
        """The t beyond which φ is negligible, or inf."""
        return extent(self.inner, 8)

    def unsupported(self, why: str) -> UnsupportedError:
        return UnsupportedError(
            f"The {self.type} of this model is not available: {why}.",
            remedy="Use a simpler model that decays faster, such as its product with a compact taper.",
        )

    def pieces(self, power: float) -> Floats:
        """Return the t from 0 on between which t ** power * ψ is smooth enough for one tanh-sinh rule."""
        inner = self.inner
        end = extent(inner, power)
        shortest, longest = inner.scales
        top = min(end, 1e4 * longest)
        points = {
            0.0,
            top,
            *inner.breaks,
            *np.geomspace(shortest, top, 2 + int(abs(math.log(top / shortest, 30)))),
        }
        swings = inner.wavenumber * end / 60 if inner.wavenumber else 0
        if swings + len(points) > _MOST_PIECES:
            raise self.unsupported("it oscillates for too long, or has too many breaks")
        knots = np.union1d(list(points), np.linspace(0, top, int(swings) + 2))
        return knots[knots <= top]

    def _derivative(self, t: Floats, order: int) -> Floats:
        if self.shell is not None:
            length = self.inner.factors[0].length
            return omega_derivative(self.shell, t / length, order) / length ** (2 * order)
        return _tabulated(self.standard(), order)(t)

    @property
    def cost(self) -> float:
        return 10

    @property
    def accuracy(self) -> float:
        return max(self.inner.accuracy, 1e-12)


class RadialIntegral(Integral):
    """Smoother, and valid in 2 * order fewer dimensions. Gneiting's descente; Matheron's montée."""

    formula: ClassVar[str] = "∝ ∫ from t to ∞ of u (u² - t²)^(order - 1) ψ(u) du"
    condition: ClassVar[str] = "if and only if its model is valid in d + 2 order"
    source: ClassVar[str] = "Gneiting (2000), eqs. 9 and 10"

    type: Literal["radial_integral"] = "radial_integral"
    order: float = Field(1.0, ge=0.05, le=10, description="1 is the plain descente; any other is fractional.")

    @model_validator(mode="after")
    def _check_convergence(self) -> Self:
        if self.inner.decay <= 2 * self.order and self.shell is None:
            raise InputError(
                "The model inside the radial_integral decays too slowly for the integral to exist.",
                remedy="Lower `order`, or choose a model that falls faster than t^(-2 order).",
            )
        return self

    @property
    def shell(self) -> float | None:
        sole = self.inner.sole
        if sole and isinstance(sole.family, Shell) and sole.family.shell >= 2 * self.order + 1:
            return sole.family.shell - 2 * self.order
        return None

    def _integral(self, t: Floats, order: int, size: Function = np.asarray) -> Floats:
        """Return ∫ v^(2 self.order - 1) Dⁿψ(√(t² + v²)) dv; D commutes with this integral."""
        power, inner = 2 * self.order, affordable(self.inner, order)
        x, _, weights = tanh_sinh(1 / 24, 1e-18 ** (1 / min(power, 1, max(self.decay, 0.2))))
        knots = self.pieces(power)

        def block(t: Floats) -> Floats:
            t = t[:, None]
            edges = np.sqrt(np.maximum((knots - t) * (knots + t), 0))
            if self.end > knots[-1]:
                edges = np.hstack([edges, edges[:, -1:] + t + knots[-1]])
            total = np.zeros(len(t))
            for low, high in itertools.pairwise(edges.T):
                rows = high > low
                v = low[rows, None] + (high - low)[rows, None] * x
                total[rows] += (
                    size(v ** (power - 1) * inner(np.hypot(t[rows], v))) @ weights * (high - low)[rows]
                )
            if self.end > knots[-1]:
                v = edges[:, -1:] / x
                total += np.nan_to_num(size(v**power * inner(np.hypot(t, v))), posinf=0, neginf=0) @ (
                    weights / x
                )
            return total

        with np.errstate(all="ignore"):
            return in_blocks(block, t, len(x))

    def integrator(self, order: int) -> Function:
        total = _mass(self.standard())
        return lambda t: self._integral(t, order) / total

    @property
    def edge_shift(self) -> float:
        return self.order

    @property
    def smoothness(self) -> float:
        return self.inner.smoothness + 2 * self.order

    @property
    def decay(self) -> float:
        return self.inner.decay - self.order * (1 if self.wavenumber else 2)

    @property
    def max_dim(self) -> float:
        sole = self.inner.sole
        if sole and isinstance(sole.family, WendlandKind):  # its rule holds between whole dimensions too
            return dimensions_up_to(2 * (sole.family.nu - sole.family.order - self.order) - 1)
        return dimensions_up_to(self.shell or self.inner.max_dim - 2 * self.order)

    def admits(self, dim: int) -> bool | None:
        if self.shell is None:
            _mass(self.standard())
        if dim <= self.max_dim:
            return True
        return False if self.inner.admits(math.floor(dim + 2 * self.order + SLACK)) is False else None


@lru_cache(maxsize=64)
def _mass(construction: RadialIntegral) -> float:
    total, size = (construction._integral(np.zeros(1), 0, how)[0] for how in (np.asarray, np.abs))
    if not 1e-6 * size < total < math.inf:
        raise InputError(
            "The integral that normalises the radial_integral is not a positive number.",
            remedy="Choose a model with a weaker hole effect, or a lower `order`.",
        )
    return float(total)


class InverseTurningBands(Integral):
    """From `dim` dimensions up to dim + 2. It is compact only if its model integrates to 0 in `dim`."""

    formula: ClassVar[str] = "dim t^(-dim) ∫ from 0 to t of u^(dim - 1) ψ(u) du"
    condition: ClassVar[str] = (
        "in d = dim + 2 if and only if its model is valid in dim, and wherever its model is"
    )
    source: ClassVar[str] = "Gneiting (2000), section 2.3"

    type: Literal["inverse_turning_bands"] = "inverse_turning_bands"
    dim: int = Field(ge=1, le=12, description="The dimension of the model inside.")

    @property
    def shell(self) -> float | None:
        sole = self.inner.sole
        return (
            self.dim + 2
            if sole and isinstance(sole.family, Shell) and sole.family.shell == self.dim
            else None
        )

    def _integral(self, t: Floats, order: int, size: Function = np.asarray) -> Floats:
        """Return dim ∫ x^(dim - 1 + 2n) Dⁿψ(xt) dx over the unit interval."""
        x, _, weights = tanh_sinh(1 / 24)
        inner, knots = affordable(self.inner, order), self.pieces(self.dim)
        if (end := extent(self.inner, self.dim)) > knots[-1]:
            knots = np.append(knots, np.minimum(knots[-1] * np.geomspace(1e3, 1e18, 6), end))

        def block(t: Floats) -> Floats:
            total = np.zeros_like(t)
            for start, stop in itertools.pairwise(knots):
                rows = t > start
                ends = t[rows, None]
                width = np.minimum(stop, ends) - start
                u = start + width * x
                total[rows] += (
                    size((u / ends) ** (self.dim - 1 + 2 * order) * inner(u) * width / ends) @ weights
                )
            return self.dim * total

        return in_blocks(block, t, len(x))

    def integrator(self, order: int) -> Function:
        return partial(self._integral, order=order)

    @property
    def edge_shift(self) -> float:
        return 1.0

    @property
    def reach(self) -> float:
        return self.inner.reach if _balanced(self.standard()) else math.inf

    @property
    def end(self) -> float:
        return super().end if _balanced(self.standard()) else math.inf

    @property
    def decay(self) -> float:
        if self.shell is not None:
            return (self.shell - 1) / 2
        return math.inf if _balanced(self.standard()) else min(self.inner.decay, self.dim)

    @property
    def max_dim(self) -> float:
        return self.inner.max_dim + (2 if self.inner.max_dim >= self.dim else 0)

    def admits(self, dim: int) -> bool | None:
        if dim <= self.max_dim:
            return True
        return False if dim >= self.dim + 2 and self.inner.admits(self.dim) is False else None


@lru_cache(maxsize=64)
def _balanced(construction: InverseTurningBands) -> bool:
    """Return whether the model inside integrates to 0, to rounding."""
    end = extent(construction.inner, construction.dim)
    if end == math.inf:
        return False
    total, size = (construction._integral(np.array([end]), 0, how)[0] for how in (np.asarray, np.abs))
    return bool(abs(total) <= 1e-13 * size)
