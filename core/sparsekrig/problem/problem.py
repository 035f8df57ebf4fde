"""Kriging as numbers alone: what engines, cross-validation and fits work on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparsekrig.covariance.covariance import Covariance
from sparsekrig.covariance.products.planning import TermPlanner
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.symbolic import FrontSizes
from sparsekrig.models.families.unbounded import any_unbounded
from sparsekrig.problem import intrinsic
from sparsekrig.problem.censoring import Sides, if_any
from sparsekrig.problem.nugget import NuggetEffect
from sparsekrig.schema import Floats, Indices


@dataclass(frozen=True, eq=False)
class Problem:
    """values = trend @ β + Z + nugget + error, for a zero-mean field Z with this covariance.

    Each of the k columns of `values` has its own β and Z. All share sites and model, and so one factor.
    """

    covariance: Covariance
    sites: Sites
    values: Floats  # (n, k)
    trend: Floats  # (n, p)
    error_variance: Floats  # (n,)
    nugget: float = 0.0
    kinds: Indices | None = None  # (n,): equal for sites of one variable and one derivative; None if all are
    prior: tuple[Floats, Floats] | None = None  # the mean of β, and a root of its covariance
    nugget_is_noise: bool = False  # whether the data alone have the nugget, and targets do not
    censored: Sides | None = None  # where values are limits. Engines see pseudo-data in their place

    @classmethod
    def without_values(cls, covariance: Covariance, sites: Sites, noise: Floats) -> Self:
        """Return a problem that only sets up S, for callers that bring their own columns."""
        return cls(covariance, sites, np.empty((len(sites), 0)), np.empty((len(sites), 0)), noise)

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: slice | Indices | NDArray[np.bool_]) -> Self:
        return replace(
            self,
            sites=self.sites[rows],
            values=self.values[rows],
            trend=self.trend[rows],
            error_variance=self.error_variance[rows],
            kinds=None if self.kinds is None else self.kinds[rows],
            censored=None if self.censored is None else if_any(self.censored[rows]),
        )

    @cached_property
    def noise(self) -> Floats:
        """The variance of what is independent from site to site. The data's covariance is S = K + noise."""
        return self.nugget * self.covariance.nugget_factors(self.sites) + self.error_variance

    @cached_property
    def row_entries(self) -> float:
        """The likely entries in a row of S, for a compact covariance."""
        return self.covariance.row_entries(self.sites)

    @cached_property
    def factor_size(self) -> FrontSizes:
        """The likely fronts of its sparse factor."""
        return self.covariance.factor_size(self.sites, self.row_entries)

    @cached_property
    def product_plans(self) -> list[TermPlanner]:
        """How each term of the covariance can multiply columns."""
        return self.covariance.plan_products(self.sites, self.noise)

    @property
    def columns(self) -> Floats:
        """[values, trend], which engines krige alike."""
        return np.hstack([self.values, self.trend])

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return the parts of anything laid out like `columns` that belong to the values and to the trend."""
        return columns[..., : self.values.shape[1]], columns[..., self.values.shape[1] :]

    @cached_property
    def nugget_effect(self) -> NuggetEffect:
        if self.nugget_is_noise:
            return NuggetEffect(0.0, self.sites, self.noise)
        return NuggetEffect(self.nugget, self.sites, self.error_variance, self.covariance.nugget_factors)

    @cached_property
    def _value_finder(self) -> NuggetEffect:
        return NuggetEffect(1.0, self.sites, np.zeros(len(self)))

    def covering(self, targets: Sites) -> Self:
        """Return the problem, or if its covariance does not hold as far as the targets, one that does."""
        kernel, points = self.covariance.kernel, self.sites.points
        if not any_unbounded(kernel.terms):
            return self
        spans = np.ptp(np.vstack([points, *targets.bounds()]), axis=0)
        wider = intrinsic.widened(kernel, np.ptp(points, axis=0), spans)
        return self if wider is kernel else replace(self, covariance=replace(self.covariance, kernel=wider))

    def nugget_at(self, targets: Sites) -> Floats:
        """Return the nugget that is part of the variance at each target, away from the data."""
        counts = targets.are_points and not self.nugget_is_noise
        return self.nugget * self.covariance.nugget_factors(targets) if counts else np.zeros(len(targets))

    def aligned(self, targets: Sites) -> Sites:
        """Put targets that are on data, up to rounding, exactly there. Each stands for its rows' average.

        Only several variables need that: their nuggets are correlated, and so part of the covariance.
        If those are noise, a target stands for no sample at all.
        """
        if self.sites.mix is None or targets.support is not None:
            return targets
        if self.nugget_is_noise:
            return replace(targets, replicates=np.zeros((len(targets), self.sites.mix.shape[1], 2), np.int64))
        pairs, points = self._value_finder.at(Sites(targets.points)), targets.points.copy()
        points[pairs.targets] = self.sites.points[pairs.rows]
        if self.sites.replicates is None:
            return replace(targets, points=points)
        counts = np.zeros((len(targets), self.sites.mix.shape[1]), np.int64)
        np.add.at(counts, (pairs.targets, self.sites.mix[pairs.rows].argmax(axis=1)), 1)
        return replace(targets, points=points, replicates=np.maximum(counts, 1)[..., None] * np.arange(2))
