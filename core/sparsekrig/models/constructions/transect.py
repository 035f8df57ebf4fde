"""A whole model along one line, as a single radial function."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sparsekrig.models.family import Edge, Family
from sparsekrig.models.model import Model, Term
from sparsekrig.numerics.hankel import WithError, numerical_density
from sparsekrig.schema import Floats


class ScaledFamily(NamedTuple):
    """family.profile(t / length)."""

    family: Family
    length: float

    @property
    def reach(self) -> float:
        return self.family.reach * self.length

    def at(self, t: Any, order: int = 0) -> Floats:
        return self.family.derivative(t / self.length, order) / np.float64(self.length) ** (2 * order)


class _Break(NamedTuple):
    lag: float
    exponent: float
    sign: float  # of its amplitude: NaN if not known, 0 if the break may be milder than `exponent`


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-12)


def _break_of_product(factors: tuple[ScaledFamily, ...], lag: float) -> _Break:
    ending, inner, sign = [], [], 1.0
    for factor in factors:
        family, length = factor
        step = 1e-4 * min(lag, family.scales[0] * length)
        before, here, after = factor.at(lag + step * np.array([-1.0, 0.0, 1.0]))
        exponents = [edge.exponent for edge in family.edges if _same(edge.lag * length, lag)]
        vanishes = abs(here) < 1e-6 * abs(before - after) or (here == 0 and family.wavenumber > 0)
        if not exponents and any(_same(point * length, lag) for point in family.breaks):
            return _Break(lag, 0.0, 0.0)
        if _same(factor.reach, lag):
            ending += exponents
        elif exponents:
            inner += exponents
            sign *= 0.0 if vanishes and len(factors) > 1 else 1.0
        elif vanishes:
            ending.append(1.0)
            sign *= before * after < 0
        sign *= -1 if before < 0 else 1
    if not any(_same(factor.reach, lag) for factor in factors):
        return _Break(lag, min(inner) + sum(ending), math.nan if sign and len(inner) == 1 else 0.0)
    return _Break(lag, sum(ending), sign)


class Transect(Family):
    """Σ share * Π factors, with shares that add up to 1. It exists for computation, and is never stored."""

    type: str = "combined"
    products: Any  # tuple[tuple[float, tuple[ScaledFamily, ...]], ...]

    @classmethod
    def along(cls, terms: Iterable[Term], direction: Floats) -> "Transect":
        """Return the correlation at the lags t * direction."""
        products = []
        for sill, structures in terms:
            rates = ((part.family, float(part.scaled(direction))) for part in structures)
            products.append(
                (sill, tuple(ScaledFamily(family.standard(), 1 / rate) for family, rate in rates if rate > 0))
            )
        total = sum(sill for sill, _ in products)
        return cls(products=tuple((sill / total, factors) for sill, factors in products))

    @classmethod
    def of(cls, model: Model) -> "Transect":
        """Return the correlation of an isotropic model, with t in its own units of length."""
        return cls.along(model.expand(1), np.ones(1))

    @property
    def factors(self) -> list[ScaledFamily]:
        return [factor for _, factors in self.products for factor in factors]

    @property
    def sole(self) -> ScaledFamily | None:
        """The one structure, if there is nothing else."""
        return self.factors[0] if len(self.products) == len(self.factors) == 1 else None

    def _profile(self, t: Floats) -> Floats:
        return self._derivative(t, 0)

    def _derivative(self, t: Floats, order: int) -> Floats:
        total = np.zeros_like(t)
        for share, factors in self.products:
            if len(factors) == 1:
                total += share * factors[0].at(t, order)
                continue
            product: list[Any] = [1.0] + [0.0] * order
            for factor in factors:
                own = [factor.at(t, j) for j in range(order + 1)]
                product = [
                    sum(math.comb(n, j) * product[j] * own[n - j] for j in range(n + 1))
                    for n in range(order + 1)
                ]
            total += share * product[order]
        return total

    def density_estimate(self, k: Floats, dim: int) -> WithError:
        value, error = np.zeros_like(k), np.zeros_like(k)
        for share, factors in self.products:
            if len(factors) == 1:
                family, length = factors[0]
                part = family.density_estimate(k * length, dim)
                share = share * np.float64(length) ** dim
            else:
                part = numerical_density(Transect(products=((1.0, factors),)), k, dim)
            value, error = value + share * part.value, error + share * part.error
        return WithError(value, error)

    @property
    def reach(self) -> float:
        return max(min((part.reach for part in factors), default=math.inf) for _, factors in self.products)

    def _breaks_of(self, factors: tuple[ScaledFamily, ...]) -> set[float]:
        reach = min((part.reach for part in factors), default=math.inf)
        return {lag * length for family, length in factors for lag in family.breaks if lag * length <= reach}

    @property
    def breaks(self) -> tuple[float, ...]:
        return tuple(sorted({lag for _, factors in self.products for lag in self._breaks_of(factors)}))

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The breaks that certainly survive: none that another term might cancel."""
        if self.sole:
            return tuple(Edge(lag * self.sole.length, exponent) for lag, exponent in self.sole.family.edges)
        found = [
            _break_of_product(factors, lag)
            for _, factors in self.products
            for lag in self._breaks_of(factors)
        ]
        edges = set()
        for lag, exponent, sign in found:
            rivals = [other for other in found if _same(other.lag, lag) and other.exponent <= exponent]
            agree = all(other.sign == sign and other.exponent == exponent for other in rivals)
            if sign != 0 and (len(rivals) == 1 or agree):
                edges.add(Edge(lag, exponent))
        return tuple(sorted(edges))

    @property
    def smoothness(self) -> float:
        return min((part.family.smoothness for part in self.factors), default=math.inf)

    @property
    def decay(self) -> float:
        return min(sum(part.family.decay for part in factors) for _, factors in self.products)

    @property
    def wavenumber(self) -> float:
        return max(
            sum(part.family.wavenumber / part.length for part in factors) for _, factors in self.products
        )

    @property
    def scales(self) -> tuple[float, float]:
        lengths = [
            scale * length for family, length in self.factors if family.reach for scale in family.scales
        ]
        return min(lengths, default=1.0), max(lengths, default=1.0)

    @property
    def cost(self) -> float:
        return sum(part.family.cost for part in self.factors)

    @property
    def accuracy(self) -> float:
        return max((part.family.accuracy for part in self.factors), default=1e-14)

    def uncertainty(self, t: Floats) -> Floats:
        uncertainties = (
            share * part.family.uncertainty(t / part.length)
            for share, factors in self.products
            for part in factors
        )
        return sum(uncertainties, np.zeros_like(t))

    @property
    def sampled(self) -> bool:
        return any(part.family.sampled for part in self.factors)

    @property
    def defined(self) -> bool:
        return all(part.family.defined for part in self.factors)

    @property
    def max_dim(self) -> float:
        return min((part.family.max_dim for part in self.factors), default=math.inf)

    def admits(self, dim: int) -> bool | None:
        if self.sole:
            return self.sole.family.admits(dim)
        return all(part.family.admits(dim) for part in self.factors) or None
