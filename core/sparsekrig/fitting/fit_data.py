"""The data as a fit sees them: usable rows in one space, with the trend's terms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsekrig.errors import InputError, name_rows
from sparsekrig.fitting.parameters import Bounds, ParameterSpace
from sparsekrig.geometry.sites import Sites
from sparsekrig.geometry.space import Space
from sparsekrig.models import Model
from sparsekrig.problem.bound_model import BoundModel
from sparsekrig.problem.observations import Observations
from sparsekrig.problem.options import Trend
from sparsekrig.problem.trend import TrendBasis
from sparsekrig.schema import Floats, Notice

FEWEST_ROWS = 5  # beyond those that the trend takes up
_EXTREME = 5.0  # times the deviation that nine rows in ten stay within: 8 sigma, if they are Gaussian


@dataclass(frozen=True, eq=False)
class FitData:
    observations: Observations
    space: Space
    crs: str | None
    trend: Trend
    basis: TrendBasis
    settled: bool  # whether the metric was asked for, and so stays
    columns: Floats  # (n, 1 + terms): the centred values, then the trend's orthonormal terms

    @classmethod
    def of(
        cls, observations: Observations, space: Space, crs: str | None, trend: Trend, *, settled: bool = False
    ) -> Self:
        """Refuse data from which no covariance can be learnt."""
        require_rows(len(observations), FEWEST_ROWS)
        values = observations.values
        if np.ptp(values) <= 1e-14 * np.abs(values).max():
            raise InputError(
                f"The values do not vary: all {len(values):,} are {values[0]:g}, so no model fits.",
                remedy="Check that this is the right column. To krige constant data, give a model.",
            )
        if not np.ptp(observations.sites.points, axis=0).any():
            raise InputError(
                "All rows lie at one place, so they say nothing of how values change with distance.",
                remedy="Check that these are the right coordinate columns.",
            )
        basis = TrendBasis(trend, observations, space)
        require_rows(len(observations), FEWEST_ROWS + max(len(basis.terms) - 1, 0))
        columns = np.column_stack([values - basis.offset, basis.at_data])
        sample = cls(observations, space, crs, trend, basis, settled, columns)
        if not 1e-130 < values.var() < 1e130:
            raise InputError(
                "The values vary too little or too much for double precision.",
                remedy="Give them in other units.",
            )
        if not sample.variance > 1e-24 * np.mean(values**2):
            raise InputError(
                "The values do not vary about the trend: it passes through every one, so no model fits.",
                remedy="Check that no covariate or coordinate repeats the value, or use a constant trend.",
            )
        return sample

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def points(self) -> Floats:
        return self.observations.sites.points

    @cached_property
    def residuals(self) -> Floats:
        """The values less their least-squares trend."""
        values, terms = self.columns[:, 0], self.columns[:, 1:]
        return values - terms @ (values @ terms)

    @cached_property
    def variance(self) -> float:
        """The mean square about the least-squares trend."""
        return float(np.mean(self.residuals**2))

    def extremes(self) -> list[Notice]:
        """Name the rows far from all others, if they hold most of the variance.

        A fit bends to such rows until they look plausible, so its own z-scores can miss them.
        """
        squares = (self.residuals - np.median(self.residuals)) ** 2
        usual = np.quantile(squares, 0.9, method="lower")
        far = squares > _EXTREME**2 * usual
        share = squares[far].sum() / squares.sum()
        if len(self) < 2 * FEWEST_ROWS or share <= 0.5 or usual <= 1e-24 * squares.max():
            return []
        message = (
            f"{100 * share:.0f} % of the variance comes from {name_rows(self.observations.rows[far])}, far "
            "from all other values, and that rules the fit. Look for a typing slip or a code for missing "
            "values (`nodata`); if the values are right, try a transform such as log."
        )
        return [Notice(code="extreme-values", message=message)]

    @cached_property
    def spans(self) -> Floats:
        """The span of the points along each axis."""
        return np.ptp(self.points, axis=0)

    @cached_property
    def extent(self) -> Floats:
        """The span of each coordinate in the model's units."""
        spans = self.spans
        return (
            np.append([np.linalg.norm(spans[:3]) / 2**0.5] * 2, spans[3:]) if self.space.on_sphere else spans
        )

    def with_trend(self, trend: Trend) -> Self:
        return self.of(self.observations, self.space, self.crs, trend, settled=self.settled)

    def in_plane(self) -> Self | None:
        """Return the sample in a space that has directions, or None if it must stay on the sphere."""
        if not self.space.on_sphere:
            return self
        if self.settled or (space := self.space.regional_plane(self.observations.coordinates)) is None:
            return None
        sites = Sites(space.embed(self.observations.coordinates))
        return replace(self, observations=replace(self.observations, sites=sites), space=space)

    def covariance(self, model: Model, *, check: bool = False) -> BoundModel:
        return BoundModel.of(model, len(self.extent), self.crs, check=check)

    def parameters(self, model: Model, fixed: list[str], bounds: Bounds) -> ParameterSpace:
        """Return the model's free parameters. Its models record the metric of geographic data."""
        if self.space.geographic:
            model = model.model_copy(update={"metric": self.space.metric})
        return ParameterSpace(
            model, self.extent, self.variance, fixed, bounds, on_sphere=self.space.on_sphere
        )


def require_rows(count: int, needed: int) -> None:
    if count < needed:
        raise InputError(
            f"There are too few data to fit a model: {count} usable row{'s' * (count != 1)}, and it takes at "
            f"least {needed}.",
            remedy="Give more data, or give a model instead of fitting one.",
        )
