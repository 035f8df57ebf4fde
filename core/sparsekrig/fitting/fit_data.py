"""What a fit needs to know about a problem before it has a model: its variances and its extent."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsekrig.errors import InputError, name_rows
from sparsekrig.fitting.parameter_space import ParameterSpace
from sparsekrig.fitting.parameters import Bounds
from sparsekrig.geometry.space import Space
from sparsekrig.models import Model, Nugget, Sum
from sparsekrig.models.multivariate import Coregionalisation, CoregionalTerm
from sparsekrig.models.value_transform import Transform
from sparsekrig.problem.bound_model import BoundModel
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.inputs import Data, Variables
from sparsekrig.problem.observations import Observations, transform_observations
from sparsekrig.problem.options import ProblemOptions, Trend
from sparsekrig.problem.problem import Problem
from sparsekrig.problem.trend import TrendBasis
from sparsekrig.problem.variables import Variable, naming
from sparsekrig.schema import Floats, Notice

FEWEST_ROWS = 5  # beyond those that the trend takes up
_EXTREME = 5.0  # times the deviation that nine rows in ten stay within: 8 sigma, if they are Gaussian
_RUN = 0.1  # the share of the data's extent over which a gradient is taken to last


def nested(names: Sequence[str], parts: Sequence[Model], variances: Floats | None = None) -> Model:
    """Return the sum of the parts; for several variables, a coregionalisation without correlations."""
    if not names:
        return Sum.of(*parts) if len(parts) > 1 else parts[0]
    sills = np.diag(np.ones(len(names)) if variances is None else variances).tolist()
    terms = tuple(CoregionalTerm(model=part, sills=sills) for part in parts)
    return Coregionalisation(variables=tuple(names), terms=terms)


def names_in(data: Data | Variables) -> list[str]:
    return list(data.variables) if isinstance(data, Variables) else []


class FitData:
    """The data, posed as pure noise. Each trial model takes the place of that in the same problem."""

    def __init__(
        self, data: Data | Variables, options: ProblemOptions, variables: list[Variable] | None = None
    ) -> None:
        """Refuse data from which no covariance can be learnt."""
        self.names = names_in(data) if variables is None else [v.name for v in variables if v.name]
        self.formulation = Formulation(nested(self.names, [Nugget()]), data, options, variables)
        self.problem, self.space = self.formulation.problem, self.formulation.bound.space
        self.options, self.variables = options, self.formulation.variables
        self._residuals = [_residuals(variable) for variable in self.variables]
        self.variances = np.array([self._variance(*each) for each in self._with_residuals()])

    def __len__(self) -> int:
        return len(self.problem)

    @property
    def points(self) -> Floats:
        return self.problem.sites.points

    @cached_property
    def axes(self) -> Floats:
        """The points by axis, shape (dim, n)."""
        return self.points.T.copy()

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

    def bind(self, model: Model, *, check: bool = False) -> BoundModel:
        bound = BoundModel.of(
            model, len(self.extent), self.options.crs, check=check, spans=lambda: self.spans
        )
        return bound.behind(self.formulation.bound.barriers)

    def under(self, bound: BoundModel) -> Problem:
        return replace(self.problem, covariance=bound.covariance, nugget=bound.nugget)

    def parameters(self, model: Model, fixed: Sequence[str], bounds: Bounds) -> ParameterSpace:
        """Return the model's free parameters. Its models record the metric of geographic data."""
        if self.space.geographic:
            model = model.model_copy(update={"metric": self.space.metric})
        return ParameterSpace(
            model, self.extent, self.variances, fixed, bounds, on_sphere=self.space.on_sphere
        )

    def changed(self, observed: Sequence[Observations], **new: object) -> Self:
        """Return the data with these observations of each variable, and under the new options."""
        options = self.options.model_copy(update=new)
        space, variables = Space.of(options.crs, options.metric), []
        for variable, observations in zip(self.variables, observed, strict=True):
            with naming(variable.name):
                basis = TrendBasis(options.trend, observations, space, variable.name)
            variables.append(replace(variable, observations=observations, basis=basis))
        return type(self)(self.formulation.data, options, variables)

    @property
    def plain(self) -> bool:
        """Whether the values have no transform."""
        return self.variables[0].transformation.identity

    def transformed(self, transform: Transform) -> Self:
        """Return these plain values of one variable under a transform."""
        observations, transformation = transform_observations(self.variables[0].observations, transform)
        variable = replace(self.variables[0], observations=observations, transformation=transformation)
        options = self.options.model_copy(update={"transform": transform})
        basis = TrendBasis(options.trend, observations, self.space, None)
        return type(self)(self.formulation.data, options, [replace(variable, basis=basis)])

    @property
    def has_pseudo_data(self) -> bool:
        return self.variables[0].observations.replaced is not None

    def to_be_scored(self) -> tuple[Floats, Floats]:
        """Return each site's value, or a draw for a censored one, and the error variance added to its own."""
        parts = [variable.observations for variable in self.variables]
        values = [part.replaced.drawn if part.replaced else part.values for part in parts]
        added = [part.error_variance - (part.replaced or part).error_variance for part in parts]
        return np.concatenate(values), np.concatenate(added)

    def with_trend(self, trend: Trend) -> Self:
        return (
            self
            if trend == self.options.trend
            else self.changed([v.observations for v in self.variables], trend=trend)
        )

    def in_plane(self) -> Self | None:
        """Return the data in a space that has directions, or None if they must stay on the sphere."""
        if not self.space.on_sphere:
            return self
        coordinates = np.vstack([variable.observations.coordinates for variable in self.variables])
        if self.options.metric or (plane := self.space.regional_plane(coordinates)) is None:
            return None
        return self.changed([v.observations.placed_in(plane) for v in self.variables], metric=plane.metric)

    def extremes(self) -> list[Notice]:
        """Name the rows far from all others, if they hold most of a variable's variance.

        A fit bends to such rows until they look plausible, so its own z-scores can miss them.
        """
        notices = []
        for variable, residuals in self._with_residuals():
            if len(residuals) < 2 * FEWEST_ROWS:
                continue
            squares = (residuals - np.median(residuals)) ** 2
            usual = np.quantile(squares, 0.9, method="lower")
            far = np.flatnonzero(squares > _EXTREME**2 * usual)
            if usual > 1e-24 * squares.max() and (share := squares[far].sum() / squares.sum()) > 0.5:
                message = (
                    f"{100 * share:.0f} % of the variance comes from "
                    f"{name_rows(variable.observations.rows[far])}, far from all other values, and that "
                    "rules the fit. Look for a typing slip or a code for missing values (`nodata`); if the "
                    "values are right, try "
                    + ("a transform such as log." if self.plain else "another transform.")
                )
                notices += variable.own([Notice(code="extreme-values", message=message)])
        return notices

    def _with_residuals(self) -> "zip[tuple[Variable, Floats]]":
        return zip(self.variables, self._residuals, strict=True)

    def _variance(self, variable: Variable, residuals: Floats) -> float:
        """Return the mean square about the trend, or where values are few what the gradients suggest."""
        observations, values = variable.observations, variable.observations.values
        variance = float(residuals @ residuals / max(len(residuals), 1))
        if (axes := observations.axes) is not None and (len(residuals) < FEWEST_ROWS or not variance):
            variance += float(np.mean((_RUN * self.extent[axes] * values)[axes >= 0] ** 2))
        with naming(variable.name):
            _require_variation(variable, variance)
        return variance


def _residuals(variable: Variable) -> Floats:
    """Return the values less their least-squares trend. They come before any gradients."""
    observations = variable.observations
    valued = observations.sites.is_value
    values, terms = variable.values[valued], (variable.basis.at_data / observations.scale[:, None])[valued]
    return values - terms @ np.linalg.lstsq(terms, values, rcond=None)[0]


def _require_variation(variable: Variable, variance: float) -> None:
    observations, terms = variable.observations, len(variable.basis.terms)
    values = observations.values
    require_rows(len(variable.usable), FEWEST_ROWS)
    if not np.ptp(observations.sites.points, axis=0).any():
        raise InputError(
            "All rows lie at one place, so they say nothing of how values change with distance.",
            remedy="Check that these are the right coordinate columns.",
        )
    if np.ptp(values) <= 1e-14 * np.abs(values).max():
        raise InputError(
            f"The values do not vary: all {len(values):,} are {values[0]:g}, so no model fits.",
            remedy="Check that this is the right column. To krige constant data, give a model.",
        )
    require_rows(len(values), FEWEST_ROWS + max(terms - 1, 0))
    if not 1e-130 < values.var() < 1e130:
        raise InputError(
            "The values vary too little or too much for double precision.",
            remedy="Give them in other units.",
        )
    if not variance > 1e-24 * np.mean((values / observations.scale) ** 2):
        raise InputError(
            "The values do not vary about the trend: it passes through every one, so no model fits.",
            remedy="Check that no covariate or coordinate repeats the value, or use a constant trend.",
        )


def require_rows(count: int, needed: int) -> None:
    if count < needed:
        raise InputError(
            f"There are too few data to fit a model: {count} usable row{'s' * (count != 1)}, and it takes at "
            f"least {needed}.",
            remedy="Give more data, or give a model instead of fitting one.",
        )
