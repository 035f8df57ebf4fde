"""The mean over a block or polygon in the data's units, for a field that is kriged after a transform.

Transforming an average back would miss the spread inside it, so each node goes back first. With
h the inverse transform and Z_i Gaussian, the mean is Σ w_i E h(Z_i), and by Mehler's formula

    Cov(h(Z_i), h(Z_j)) = Σ_n a_in a_jn ρ_ij^n,    n = 1, 2, ...

where a_in are the coefficients of h(Z_i) in normalised Hermite polynomials. The errors' correlations ρ_ij
follow from kriging the mean of each pair of nodes. Quantiles and probabilities have no closed form, and come
from conditional realisations at the nodes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsekrig.engines.protocol import Engine
from sparsekrig.errors import enumerate_words
from sparsekrig.geometry.blocks import Support
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging import diagnostics
from sparsekrig.kriging.back_transform import describe
from sparsekrig.kriging.draws import ConditionalDraws, NodeAverages
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.kriging.system import Kriged, KrigingSystem, Query
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.targets import Places
from sparsekrig.random_fields.at_sites import require_nodes
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks
from sparsekrig.schema import Floats, Indices, Notice

MOST_PAIRS = 2_000_000  # of nodes, over all targets
AT_A_TIME = 500_000  # nodes, or pairs of them

_MOST_DRAWN_NODES = 50_000
_DEGREE = 48
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 20_000
_DRAWN_VALUES = 2e7  # within those limits, as many realisations as hold so many values
_VALUES_AT_A_TIME = 1 << 22

Take = Callable[[Places], tuple[Floats, Any, Kriged]]  # the next answer, first on the model's scale
SystemsAround = Callable[[Sites], Iterator[tuple[Indices, KrigingSystem]]]


def drawn_values(size: float) -> float:
    """Return how many numbers the realisations hold together, if one holds `size`."""
    return size * float(np.clip(_DRAWN_VALUES / size, _FEWEST_DRAWS, _MOST_DRAWS))


class TransformedBlocks:
    """The averages of one variable. `describe` takes the answers to `queries`, in their order."""

    def __init__(
        self, formulation: Formulation, located: Places, index: int, options: PredictOptions, engine: Engine
    ) -> None:
        assert located.sites.support is not None
        self._formulation, self._located, self._index, self._options = formulation, located, index, options
        self._variable, self._support = formulation.variables[index], located.sites.support
        counts = self._support.counts
        self.pairs = int((counts * (counts + 1) // 2).sum())
        affordable = options.variance and self.pairs <= MOST_PAIRS
        # Without one joint model, kriging a pair of nodes does not tell the correlation of their own errors.
        self._by_pairs = affordable and engine.joint
        self._parts = self._support.parts(AT_A_TIME // (counts.max() if self._by_pairs else 1))
        # Who did not name the transform does not expect it to cost the variance.
        expected = options.variance and formulation.implied_transform and counts.sum() <= _MOST_DRAWN_NODES
        drawn_variance = (affordable or expected) and not self._by_pairs
        self._simulated = bool(options.quantiles or options.thresholds or drawn_variance)
        if self._simulated:
            require_nodes(located.sites, 1)
            require_memory(
                16.0 * _FEWEST_DRAWS * len(counts),
                f"Keeping {_FEWEST_DRAWS:,} realisations of {len(counts):,} means",
                remedy="Ask for fewer targets at a time, or simulate with `realisations` false.",
            )

    def queries(self) -> Iterator[Query]:
        for part in self._parts:
            nodes = self._averages(part).nodes
            yield Query(nodes.sites, nodes.trend, True)
            if self._by_pairs:
                halfway = self._halfway(nodes, *_pairs(self._support.counts[part]))
                yield Query(halfway.sites, halfway.trend, True)

    def describe(
        self, take: Take, systems_around: SystemsAround
    ) -> tuple[dict[str, Any], list[Notice], NDArray[np.bool_]]:
        """Return the fields of an `Estimates`, the warnings, and which targets have no datum in range."""
        notices: list[Notice] = []
        parts = [self._moments(part, take, notices) for part in self._parts]
        mean, variance, answered, isolated = (np.concatenate(each) for each in zip(*parts, strict=True))
        fields: dict[str, Any] = {"mean": mean, "variance": variance if self._by_pairs else None}
        if (lost := answered & ~np.isfinite(mean + variance)).any():
            message = (
                f"At {np.count_nonzero(lost):,} targets the back-transformed mean or variance is not "
                "finite, and given as null. Check the Box-Cox power, and the scale that the sill is on."
            )
            notices.append(Notice(code="infinite-result", message=message))
        variance[lost] = np.nan
        if self._simulated:
            drawn, told = self._from_realisations(systems_around)
            fields, notices = fields | drawn, notices + told
        if self._options.variance and fields["variance"] is None:
            notices.append(too_many_pairs(self.pairs))
        return fields, notices, isolated

    def _averages(self, part: slice | Indices) -> NodeAverages:
        nodes, means = self._located.nodes(part)
        at_nodes = self._formulation.places(nodes, self._index)
        return NodeAverages(at_nodes, means, self._formulation.field_model, self._variable.transformation)

    def _from_realisations(self, systems_around: SystemsAround) -> tuple[dict[str, Any], list[Notice]]:
        fields: dict[str, Any] = {}
        count, notices = _MOST_DRAWS, list[Notice]()
        for group, system in systems_around(self._located.sites):
            averages = self._averages(group)
            draws = ConditionalDraws(system, [averages.nodes], "auto", _FEWEST_DRAWS)
            means = _drawn_means(draws, averages)
            for name, values in self._statistics(means).items():
                whole = np.empty((*values.shape[:-1], len(self._support.counts)))
                fields.setdefault(name, whole)[..., group] = values
            count, notices = min(count, len(means)), notices + draws.approximations
        message = (
            f"After a transform the mean over a block or polygon has no distribution in closed form, so "
            f"{count:,} conditional realisations with a fixed seed gave its {enumerate_words(fields)}. A "
            f"probability from them has a standard error of at most {0.5 / math.sqrt(count):.2g}. For more "
            "realisations, simulate."
        )
        return fields, [Notice(code="simulated-distribution", message=message), *notices]

    def _statistics(self, means: Floats) -> dict[str, Floats]:
        fields, options, unknown = {}, self._options, np.where(np.isnan(means[0]), np.nan, 0.0)
        if options.variance and not self._by_pairs:
            fields["variance"] = means.var(axis=0, ddof=1)
        if options.quantiles:
            fields["quantiles"] = np.quantile(means, options.quantiles, axis=0)
        if options.thresholds:
            fields["exceedance"] = np.array([(means > t).mean(axis=0) for t in options.thresholds]) + unknown
        return fields

    def _moments(self, part: slice, take: Take, notices: list[Notice]) -> tuple[np.ndarray, ...]:
        """Return the means, the variances, which targets the engine has answered, and which are isolated."""
        averages, transformation = self._averages(part), self._variable.transformation
        nodes, weights, means = averages.nodes, averages.means.data, averages.means
        centre, smooth, kriged = take(nodes)
        total = smooth + averages.nugget
        mean = means @ describe(centre, total, transformation, PredictOptions(variance=False))[0]["mean"]
        notices += diagnostics.about_nodes([*kriged.notices, *transformation.notices(centre, total)])
        flags = means @ np.isnan(centre) == 0, means @ ~kriged.isolated == 0
        if not self._by_pairs:
            return mean, np.zeros_like(mean), *flags

        one, other = _pairs(self._support.counts[part])
        halfway = take(replace(nodes, scale=np.broadcast_to(nodes.scale, len(weights))[one]))[1]
        errors = np.where(one == other, smooth[one], 2 * halfway - (smooth[one] + smooth[other]) / 2)
        deviation = np.sqrt(total)
        both = deviation[one] * deviation[other]
        correlation = np.clip(np.divide(errors, both, out=np.zeros_like(both), where=both > 0), -1, 1)
        owners = np.repeat(np.arange(len(mean)), self._support.counts[part])
        with np.errstate(over="ignore", invalid="ignore"):
            series, covariance = self._hermite(centre, deviation) * weights, np.zeros(len(one))
            for coefficients in series[::-1]:
                covariance = (covariance + coefficients[one] * coefficients[other]) * correlation
            return mean, np.maximum(np.bincount(owners[one], covariance * (2 - (one == other))), 0), *flags

    def _halfway(self, nodes: Places, one: Indices, other: Indices) -> Places:
        """Return the places that average each pair of nodes."""
        sites = nodes.sites[one]
        offsets = np.zeros((2 * len(one), sites.dim))
        offsets[1::2] = nodes.sites.points[other] - sites.points
        support = Support.in_turn(offsets, np.ones(len(offsets)), np.full(len(one), 2), self._support.spans)
        trend = (nodes.trend[one] + nodes.trend[other]) / 2
        return replace(nodes, sites=replace(sites, support=support), trend=trend)

    def _hermite(self, centre: Floats, deviation: Floats) -> Floats:
        """Return a_in for n from 1, shape (degree, nodes)."""
        x, weighted = _hermite_rule()
        backward = self._variable.transformation.backward
        parts = (slice(start, start + 1024) for start in range(0, len(centre), 1024))
        values = (backward(centre[at] + deviation[at] * x[:, None]) - backward(centre[at]) for at in parts)
        return np.hstack([weighted @ each for each in values])


def _drawn_means(draws: ConditionalDraws, averages: NodeAverages) -> Floats:
    """Return as many realisations of the averages as are affordable, shape (count, targets)."""
    count, nodes = (
        int(np.clip(_DRAWN_VALUES / draws.sampler.work, _FEWEST_DRAWS, _MOST_DRAWS)),
        averages.nodes,
    )
    means, stage = np.empty((count, averages.means.shape[0])), Stage("Simulating the means", count)
    for part in blocks(count, _VALUES_AT_A_TIME // draws.sampler.size):
        means[part] = averages.of(nodes.offset + nodes.scale * draws.draw(0, range(count)[part]))
        stage.advance(part.stop - part.start)
    return means


def too_many_pairs(pairs: int) -> Notice:
    message = (
        f"After a transform, the variance of these means takes {pairs:,} pairs of nodes; the limit is "
        f"{MOST_PAIRS:,}, so it is left out. Ask for fewer targets at a time, use fewer nodes, or simulate "
        'with `summary`. A fit chooses no transform if it is given "none".'
    )
    return Notice(code="no-block-variance", message=message)


@cache
def _hermite_rule() -> tuple[Floats, Floats]:
    """Return even nodes, which suit an inverse with kinks, and each polynomial times their weights."""
    x = np.linspace(-14, 14, 1401)
    norms = np.array([math.sqrt(math.factorial(degree)) for degree in range(_DEGREE + 1)])
    weights = np.exp(-(x**2) / 2) * (x[1] - x[0]) / math.sqrt(2 * math.pi)
    return x, ((np.polynomial.hermite_e.hermevander(x, _DEGREE) / norms).T * weights)[1:]


def _pairs(counts: Indices) -> tuple[Indices, Indices]:
    """Return the pairs i <= j of nodes that belong to one site."""
    nodes = np.arange(counts.sum())
    later = np.repeat(counts.cumsum(), counts) - nodes
    one = np.repeat(nodes, later)
    return one, one + np.arange(len(one)) - np.repeat(later.cumsum() - later, later)
