"""Empirical variograms and cross-variograms of the residuals from a least-squares trend.

With d the differences of the n pairs in a bin, the classical semivariance is sum(d²) / 2n, and Cressie and
Hawkins' is mean(sqrt|d|)⁴ / (2 (0.457 + 0.494 / n)).
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np

from sparsekrig.errors import InputError, UnsupportedError, enumerate_words
from sparsekrig.geometry.space import Space
from sparsekrig.models import Model
from sparsekrig.problem.observations import Observations
from sparsekrig.problem.options import Trend
from sparsekrig.problem.trend import TrendBasis
from sparsekrig.schema import Floats, Indices, Notice
from sparsekrig.variograms.options import Direction, EmpiricalVariogram, LeastSquaresOptions
from sparsekrig.variograms.pairs import PairSums, sum_pairs

_ANY_PAIRS = 2000
_FEWEST_PAIRS = 30  # within the default cutoff


@dataclass(frozen=True)
class Residuals:
    """One variable about its trend, in units of its standard deviation so that no square overflows."""

    name: str | None
    observations: Observations
    trend: Trend
    terms: list[str]
    standard: Floats
    deviation: float
    holes: Indices | None = None  # equal for the rows of one hole or line

    @classmethod
    def of(cls, name: str | None, observations: Observations, space: Space, trend: Trend) -> Self:
        if len(observations) < 2:
            raise InputError(
                "There are too few data for a variogram: one row.",
                remedy="Give more rows.",
            )
        basis = TrendBasis(trend, observations, space)
        values = observations.values - basis.offset
        values -= basis.at_data @ (values @ basis.at_data)
        values -= values.mean()
        largest = np.abs(values).max()
        if largest <= 1e-14 * np.abs(observations.values).max():
            return cls(name, observations, trend, basis.terms, np.zeros(len(values)), 0.0)
        deviation = float(largest * (values / largest).std())
        return cls(name, observations, trend, basis.terms, values / deviation, deviation)

    @property
    def points(self) -> Floats:
        return self.observations.sites.points


class Survey:
    """The variograms of some variables in the same bins: each one's own, then those between them."""

    def __init__(
        self,
        variables: list[Residuals],
        space: Space,
        options: LeastSquaresOptions,
        time_axes: tuple[int, ...],
    ) -> None:
        self.time_axes = set(time_axes)
        self.variables, self.space, self.options = variables, space, options
        self.dim = variables[0].observations.coordinates.shape[1]
        if space.metric == "great_circle" and self.dim > 2:
            raise UnsupportedError(
                "A great-circle variogram takes lon and lat alone.", remedy='Use the metric "chordal".'
            )
        self._directions: list[Direction | None] = [*options.directions] or [None]
        points = np.vstack([variable.points for variable in variables])
        self._edges = [self._edges_of(direction, points) for direction in self._directions]
        self.rows, self._coincident = len(points), 0
        self.terms = list(dict.fromkeys(term for variable in variables for term in variable.terms))
        self.variograms = [part for variable in variables for part in self._direct(variable)]
        self.variograms += [part for pair in combinations(variables, 2) for part in self._cross(*pair)]
        if not any(len(part.lag) for part in self.variograms):
            raise InputError(
                f"No pair of rows falls into a bin: the lags asked for end at {self._edges[0][-1]:g}.",
                remedy="Give a longer cutoff in the units of the coordinates (km for lon, lat), or wider "
                "directions. Rows at one place make no pair.",
            )

    @property
    def exact(self) -> bool:
        return all((part.share == 1).all() for part in self.variograms)

    @property
    def cutoff(self) -> float:
        """The longest lag of any direction."""
        return max(edges[-1] for edges in self._edges)

    def _embedded(self, direction: Direction) -> Direction:
        """Return the direction among the points, where lon and lat may have become three axes."""
        direction.basis(self.dim)
        if not self.space.on_sphere:
            return direction
        if direction.axes is None or direction.needs_north:
            raise InputError(
                "These lon, lat have no fixed directions: they are measured on the sphere, or cover too "
                "much of it for a plane.",
                remedy='Use no directions, a projected crs, or the metric "local_plane(lon, lat)".',
            )
        axes = (0, 1, 2) * (0 in direction.axes) + tuple(axis + 1 for axis in direction.axes if axis > 1)
        return direction.model_copy(update={"axes": axes})

    def _edges_of(self, direction: Direction | None, points: Floats) -> tuple[float, ...]:
        bins, cutoff = self.options.bins, direction and direction.cutoff
        if isinstance(bins, tuple):
            return tuple(edge / bins[-1] * cutoff for edge in bins) if cutoff else bins
        if direction and direction.axes:
            points = points[:, self._embedded(direction).axes]
        cutoff = cutoff or self.options.cutoff or _default_cutoff(points, self.space)
        return tuple(np.linspace(0, cutoff, bins + 1))

    def _sums(
        self, points: Floats, values: Floats, holes: Indices | None, sides: Indices | None = None
    ) -> list[PairSums]:
        """Return the sums of each direction, with one pass over the pairs for all that share their bins."""
        found = {}
        diameter = 2 * self.space.radius * (self.space.metric == "great_circle")
        passes = list(zip(self._edges, (bool(d and d.downhole) for d in self._directions), strict=True))
        for edges, downhole in dict.fromkeys(passes):
            chosen = [index for index, own in enumerate(passes) if own == (edges, downhole)]
            directions = [self._embedded(d) for index in chosen if (d := self._directions[index])]
            sums = sum_pairs(
                points,
                values,
                np.array(edges),
                directions,
                self.options,
                sides=sides,
                diameter=diameter,
                within=holes if downhole else None,
            )
            for row, index in enumerate(chosen):
                found[index] = replace(
                    sums, pairs=sums.pairs[row], lags=sums.lags[row], terms=sums.terms[row]
                )
        return [found[index] for index in range(len(found))]

    def _semivariance(self, sums: PairSums) -> Floats:
        pairs, terms = sums.pairs[sums.pairs > 0], sums.terms[sums.pairs > 0]
        return semivariance_of(pairs, terms, robust=self.options.estimator == "cressie")

    def _variogram(self, index: int, sums: PairSums, **fields: Any) -> EmpiricalVariogram:
        direction, filled = self._directions[index], sums.pairs > 0
        return EmpiricalVariogram(
            direction=direction and direction.model_copy(update={"tolerance": direction.opening}),
            lag=sums.lags[filled] / sums.pairs[filled],
            pairs=sums.pairs[filled],
            share=sums.share[filled],
            **fields,
        )

    def _direct(self, variable: Residuals) -> Iterator[EmpiricalVariogram]:
        for index, sums in enumerate(self._sums(variable.points, variable.standard, variable.holes)):
            self._coincident = max(self._coincident, sums.coincident)
            yield self._variogram(
                index,
                sums,
                variables=None if variable.name is None else (variable.name,) * 2,
                semivariance=self._semivariance(sums) * variable.deviation**2,
                variance=variable.deviation**2,
                offset=variable.observations.error_variance.mean(),
            )

    def _cross(self, one: Residuals, other: Residuals) -> Iterator[EmpiricalVariogram]:
        """Yield C(0) - C(h) from the shared places, or else s s' - C(h) from all; C is the cross-covariance.

        The first is a quarter of the variogram of the sum less that of the difference, classically
        sum(d d') / 2n. The second is the variogram of the pairs that have one row of each variable.
        """
        rows, other_rows = _shared_places(one.points, other.points)
        names, scale = (one.name, other.name), one.deviation * other.deviation
        scarce = len(rows) < max(min(len(one.points), len(other.points)) / 2, 2)
        if self.options.cross == "pseudo" or (self.options.cross == "auto" and scarce):
            sides = np.repeat([0, 1], [len(one.points), len(other.points)])
            both = np.vstack([one.points, other.points]), np.append(one.standard, other.standard)
            holes = None if one.holes is None or other.holes is None else np.append(one.holes, other.holes)
            for index, sums in enumerate(self._sums(*both, holes, sides)):
                semivariance = scale * self._semivariance(sums)
                yield self._variogram(
                    index,
                    sums,
                    variables=names,
                    kind="pseudo_cross",
                    semivariance=semivariance,
                    variance=scale,
                    offset=scale,
                )
            return
        if len(rows) < 2:
            raise InputError(
                f"The variables {one.name!r} and {other.name!r} share fewer than two places.",
                remedy='Set cross to "pseudo" or "auto".',
            )
        a, b = one.standard[rows], other.standard[other_rows]
        holes = None if one.holes is None else one.holes[rows]
        passes = (self._sums(one.points[rows], a + sign * b, holes) for sign in (1, -1))
        for index, (plus, minus) in enumerate(zip(*passes, strict=True)):
            yield self._variogram(
                index,
                plus,
                variables=names,
                kind="cross",
                semivariance=scale * (self._semivariance(plus) - self._semivariance(minus)) / 4,
                variance=scale * np.cov(a, b, ddof=0)[0, 1],
            )

    def any_lags(self, part: EmpiricalVariogram) -> Floats:
        """Return the lag vectors of random pairs with a row of each variable, however far apart.

        Taking off the sample means lowers a cross-covariance by its mean over these. A pseudo
        cross-variogram, unlike the others, feels that.
        """
        rng, points = np.random.default_rng(0), {each.name: each.points for each in self.variables}
        one, other = (rng.choice(points[name], _ANY_PAIRS) for name in part.variables or ())
        lags = one - other
        lags[~lags.any(axis=1), 0] = 1e-100  # so that a chance pair at one place does not bring in the nugget
        if not self.space.on_sphere:
            return lags
        lengths = self.space.distance(np.linalg.norm(lags[:, :3], axis=1))
        return np.column_stack([lengths, np.zeros(len(lags)), lags[:, 3:]])

    def compared_with(self, model: Model) -> list[EmpiricalVariogram]:
        """Return the variograms with what the model expects in each bin."""
        compared = []
        for part in self.variograms:
            if part.kind == "pseudo_cross":
                mean = part.offset - part.at(model, self.any_lags(part)).mean()
                compared.append(part.model_copy(update={"offset": part.offset + mean}))
            else:
                compared.append(part)
        return [
            part.model_copy(update={"fitted": part.at(model, part.vectors(part.lag, self.dim))})
            for part in compared
        ]

    def notices(self) -> list[Notice]:
        said = {}
        if flat := [variable for variable in self.variables if not variable.deviation]:
            of = f" of {enumerate_words(repr(each.name) for each in flat)}" if flat[0].name else ""
            said["constant-values"] = f"The values{of} do not vary about the trend, so the variogram is 0."
        spanned = [set(d.axes if d and d.axes else range(self.dim)) for d in self._directions]
        if any(axes & self.time_axes and axes - self.time_axes for axes in spanned):
            apart = [
                {"axes": sorted(axes)} for axes in (set(range(self.dim)) - self.time_axes, self.time_axes)
            ]
            said["lags-mix-time"] = (
                f"The lags take time for one more length. To keep the two apart, give the directions "
                f"{json.dumps(apart)}."
            )
        if self._coincident:
            said["coincident-pairs"] = (
                f"Pairs of rows at one place, {self._coincident:,} of them, have the lag 0 and are in no bin."
            )
        if not self.exact:
            least = min(part.share.min(initial=1) for part in self.variograms)
            said["pairs-sampled"] = (
                f"There are more than {self.options.max_pairs:,} pairs, so bins hold a random sample, "
                f"down to {100 * least:.2g} %, in which every row takes part. Raise max_pairs to use all."
            )
        if empty := dict.fromkeys(part.label for part in self.variograms if not len(part.lag)):
            said["no-pairs"] = (
                f"No pair falls into the bins of {enumerate_words(empty)}. Widen the tolerance or the cutoff."
            )
        if pseudo := dict.fromkeys(part.variables for part in self.variograms if part.kind == "pseudo_cross"):
            pairs = enumerate_words(f"{names[0]!r} with {names[1]!r}" for names in pseudo if names)
            said["pseudo-cross-variogram"] = (
                f"Pseudo cross-variograms, which need no shared places, were used for {pairs}. "
                "They do not show whether the nuggets are correlated."
            )
        own = [
            notice
            if not variable.name
            else Notice(code=notice.code, message=f"Variable {variable.name!r}: {notice.message}")
            for variable in self.variables
            for notice in variable.observations.notices
        ]
        return own + [Notice(code=code, message=message) for code, message in said.items()]


def semivariance_of(pairs: Floats, terms: Floats, *, robust: bool) -> Floats:
    """`terms` sums the squared differences, or if `robust` the square roots of their sizes."""
    return (terms / pairs) ** 4 / (2 * (0.457 + 0.494 / pairs)) if robust else terms / (2 * pairs)


def _default_cutoff(points: Floats, space: Space) -> float:
    """Return a third of the box's diagonal, as in gstat, or more if that holds too few pairs."""
    cutoff = float(np.hypot.reduce(np.ptp(points, axis=0), initial=0.0)) / 3
    if len(points) <= 100:
        lengths = np.sort(np.linalg.norm(points[:, None] - points, axis=2), axis=None)
        if len(lengths := lengths[lengths > 0][: 2 * _FEWEST_PAIRS]):
            cutoff = max(cutoff, lengths[-1] * (1 + 1e-9))
    if cutoff < 1e-100:
        raise InputError(
            "All rows lie at one place, so there is no lag.",
            remedy="Check the coordinate columns and the axes.",
        )
    return float(space.distance(np.array(cutoff)))


def _shared_places(points: Floats, others: Floats) -> tuple[Indices, Indices]:
    """Return the rows that lie at one place. Repeated rows are paired in their order."""
    if np.array_equal(points, others):
        return np.arange(len(points)), np.arange(len(points))
    both = np.vstack([points, others])
    order = np.lexsort(both.T)  # stable: at each place the points come first, then the others
    starts = np.flatnonzero(np.append(True, (np.diff(both[order], axis=0) != 0).any(axis=1)))
    sizes, own = np.diff(starts, append=len(both)), np.add.reduceat(order < len(points), starts)
    shared = np.minimum(own, sizes - own)
    first = np.arange(shared.sum()) + np.repeat(starts - np.cumsum(shared) + shared, shared)
    return order[first], order[first + np.repeat(own, shared)] - len(points)
