"""The mean over a block or polygon in the data's units, for a field that is kriged after a transform.

Transforming an average back would miss the spread inside it, so each node goes back first. With
h the inverse transform and Z_i Gaussian, the mean is Σ w_i E h(Z_i), and by Mehler's formula

    Cov(h(Z_i), h(Z_j)) = Σ_n a_in a_jn ρ_ij^n,    n = 1, 2, ...

where a_in are the coefficients of h(Z_i) in normalised Hermite polynomials. The errors' correlations ρ_ij
follow from kriging the mean of each pair of nodes.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.blocks import Support
from sparsekrig.kriging.back_transform import describe
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.problem.targets import Places
from sparsekrig.schema import Floats, Indices, Notice

if TYPE_CHECKING:
    from sparsekrig.kriging.posterior import Posterior

MOST_PAIRS = 2_000_000  # of nodes, over all targets

_AT_A_TIME = 500_000
_DEGREE = 48


class TransformedBlocks:
    def __init__(
        self,
        posterior: "Posterior",
        index: int,
        places: Places,
        covariates: dict[str, Floats],
        krige: Callable[[Places], tuple[Floats, Any]],
    ) -> None:
        """`krige` gives the mean and variance of variable `index` at any places, on the model's scale."""
        assert places.sites.support is not None
        self._stack, self._index, self._variable = posterior.stack, index, posterior.stack.variables[index]
        self._places, self._support, self._covariates, self._krige = (
            places,
            places.sites.support,
            covariates,
            krige,
        )
        kernel, point = posterior.covariance.kernel, places.sites[:1].nodes()[0][:1]
        smooth = kernel.averaged(self._support.spans).variances(point)[0]
        self._nugget = posterior.covariance.nugget + kernel.variances(point)[0] - smooth

    def describe(self, options: PredictOptions) -> tuple[dict[str, Any], list[Notice]]:
        """Return the fields of an `Estimates`."""
        if options.quantiles or options.thresholds or options.predict == "observation":
            raise UnsupportedError(
                "After a transform, the mean over a block or polygon has no distribution in closed form.",
                remedy="Simulate at points inside it and average each realisation.",
            )
        counts, notices = self._support.counts, []
        pairs = int((counts * (counts + 1) // 2).sum())
        if options.variance and pairs > MOST_PAIRS:
            message = (
                f"After a transform, the variance of these means takes {pairs:,} pairs of nodes; the limit "
                f"is {MOST_PAIRS:,}, so it is left out. Ask for fewer targets at a time, or use fewer nodes."
            )
            notices.append(Notice(code="no-block-variance", message=message))
        spread = options.variance and not notices
        parts = [
            self._part(part, spread)
            for part in self._support.parts(_AT_A_TIME // (counts.max() if spread else 1))
        ]
        mean, variance = (np.concatenate([part[at] for part in parts]) for at in (0, 1))
        lost = ~np.isfinite(mean + variance)
        if lost.any():
            message = (
                f"At {np.count_nonzero(lost):,} targets the back-transformed mean or variance is not "
                "finite, and given as null. Check the Box-Cox power, and the scale that the sill is on."
            )
            notices.append(Notice(code="infinite-result", message=message))
        variance[lost] = np.nan
        return {"mean": mean, "variance": variance if spread else None}, notices

    def _part(self, part: slice, spread: bool) -> tuple[Floats, Floats]:
        places, transformation = self._places, self._variable.transformation
        assert places.at_data is not None
        nodes, weights, owners = places.sites[part].nodes()
        scale = np.broadcast_to(places.scale, len(places.sites))[part][owners]
        covariates = {name: column[part][owners] for name, column in self._covariates.items()}
        terms = self._variable.basis.over(places.at_data[part].nodes()[0], covariates) / scale[:, None]
        at_nodes = replace(places, sites=nodes, trend=self._stack.widen(self._index, terms), scale=scale)

        # A node stands for the points around it, so even on a datum it has all of its nugget to come.
        alone = Support.shared_by(len(nodes), np.zeros((1, nodes.dim)), self._support.spans)
        centre, smooth = self._krige(replace(at_nodes, sites=replace(nodes, support=alone)))
        total = smooth + self._nugget * scale**2
        expected = describe(centre, total, transformation, PredictOptions(variance=False))[0]["mean"]
        mean = np.bincount(owners, weights * expected).astype(float)
        if not spread or np.isnan(mean).all():
            return mean, np.zeros_like(mean)

        one, other = _pairs(self._support.counts[part])
        errors = 2 * self._krige(self._halfway(at_nodes, one, other))[1] - (smooth[one] + smooth[other]) / 2
        deviation = np.sqrt(total)
        both = deviation[one] * deviation[other]
        correlation = np.clip(np.divide(errors, both, out=np.zeros_like(both), where=both > 0), -1, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            series, covariance = self._hermite(centre, deviation) * weights, np.zeros(len(one))
            for coefficients in series[::-1]:
                covariance = (covariance + coefficients[one] * coefficients[other]) * correlation
            return mean, np.maximum(np.bincount(owners[one], covariance * (2 - (one == other))), 0)

    def _halfway(self, nodes: Places, one: Indices, other: Indices) -> Places:
        """Return the places that average each pair of nodes."""
        sites = nodes.sites[one]
        offsets = np.zeros((2 * len(one), sites.dim))
        offsets[1::2] = nodes.sites.points[other] - sites.points
        support = Support.in_turn(offsets, np.ones(len(offsets)), np.full(len(one), 2), self._support.spans)
        trend, scale = (nodes.trend[one] + nodes.trend[other]) / 2, np.asarray(nodes.scale)[one]
        return replace(nodes, sites=replace(sites, support=support), trend=trend, scale=scale)

    def _hermite(self, centre: Floats, deviation: Floats) -> Floats:
        """Return a_in for n from 1, shape (degree, nodes)."""
        x, weighted = _hermite_rule()
        backward = self._variable.transformation.backward
        parts = (slice(start, start + 1024) for start in range(0, len(centre), 1024))
        values = (backward(centre[at] + deviation[at] * x[:, None]) - backward(centre[at]) for at in parts)
        return np.hstack([weighted @ each for each in values])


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
