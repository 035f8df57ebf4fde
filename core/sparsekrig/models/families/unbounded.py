"""Variograms that grow without bound. Their fields have stationary increments, and no covariance."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field

from sparsekrig.models.family import Family, Interval
from sparsekrig.models.model import Structure, Term
from sparsekrig.schema import Floats

_STEEPEST = 1.99  # where fits and repairs stop short of 2


class Unbounded(Family):
    """γ(h) = scale * distance ** power.

    Its profile 1 - t ** power is a correlation only within a bounded region: see `valid_range`.
    """

    source: ClassVar[str] = "Schoenberg (1938); Matheron (1973)"
    amplitude: ClassVar[str] = "scale"
    sill: ClassVar[float] = 1.0  # type: ignore[misc]
    range: ClassVar[float] = 1.0  # type: ignore[misc]

    scale: float = Field(1.0, gt=0, le=1e300, description="The semivariance at distance 1.")

    @property
    @abstractmethod
    def power(self) -> float:
        """The exponent of the distance."""

    @property
    def unbounded(self) -> bool:
        return True

    @property
    def variance(self) -> float:
        return math.inf

    @property
    def defined(self) -> bool:
        return False

    @property
    def smoothness(self) -> float:
        return self.power

    @property
    def decay(self) -> float:
        return -self.power

    @property
    def max_dim(self) -> float:
        return math.inf if self.power < 2 else 0

    def _profile(self, t: Floats) -> Floats:
        return 1 - self._complement(t)

    def _complement(self, t: Floats) -> Floats:
        return t**self.power

    def valid_range(self, radius: float, dim: int) -> float:
        """Return an a such that 1 - (h / a) ** power is positive, and positive definite, within a ball.

        With p the power, c - h ** p is positive definite in a ball of radius 1 from
        c = Γ(1 - p/2) Γ((dim + p)/2) / Γ(dim/2) on. A further diameter keeps it clear of 0.
        """
        half = min(self.power, math.nextafter(2, 0)) / 2
        least = math.lgamma(1 - half) + math.lgamma(dim / 2 + half) - math.lgamma(dim / 2)
        return radius * (math.exp(least / (2 * half)) + 2)

    @classmethod
    def shape_parameters(cls) -> tuple[str, ...]:
        return tuple(name for name in super().shape_parameters() if name != "scale")

    def standard(self) -> Self:
        return type(self)(**{name: getattr(self, name) for name in self.shape_parameters()})

    def expand(self, dim: int) -> tuple[Term, ...]:
        return (Term(self.scale, (Structure(self, self.transform(dim)),)),)


class Power(Unbounded):
    """The variogram of fractional Brownian motion. It has no sill, and is for intrinsic kriging."""

    formula: ClassVar[str] = "γ = scale · h^exponent"
    condition: ClassVar[str] = "as a variogram if and only if exponent < 2, in any dimension"

    type: Literal["power"] = "power"
    exponent: Annotated[float, Field(ge=0.01, le=100, description="Larger is smoother; 1 is linear.")] = 1.0

    @property
    def power(self) -> float:
        return self.exponent

    def _valid_intervals(self, dim: int) -> dict[str, Interval]:
        return {"exponent": (0.0, _STEEPEST)}

    def statement(self, dim: int) -> str:
        text = f"The power model with exponent = {self.exponent:.12g} is valid {self.condition}."
        return text + " At 2 the field is a plane, which a linear trend describes." * (self.exponent == 2)


class Linear(Unbounded):
    """The power model with exponent 1. The bounded linear model is `triangular`."""

    formula: ClassVar[str] = "γ = scale · h"
    condition: ClassVar[str] = "as a variogram in every dimension"

    type: Literal["linear"] = "linear"

    @property
    def power(self) -> float:
        return 1.0


def any_unbounded(terms: Iterable[Term]) -> bool:
    return any(isinstance(factor.family, Unbounded) for term in terms for factor in term.factors)
