"""Empirical variograms of the user's data, and a model fitted to them by weighted least squares."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from sparsekrig.errors import InputError
from sparsekrig.fitting.coregionalisation import fit_coregionalisation
from sparsekrig.fitting.least_squares import fit_variogram
from sparsekrig.fitting.least_squares_search import VariogramFit
from sparsekrig.fitting.parameters import Bounds
from sparsekrig.fitting.sample import Sample
from sparsekrig.fitting.variogram_estimates import Survey
from sparsekrig.fitting.variogram_survey import survey_of
from sparsekrig.fitting.variogram_types import (
    MAX_PAIRS,
    LeastSquaresOptions,
    Variogram,
    VariogramReport,
    Weights,
)
from sparsekrig.geometry.time import TimeUnit
from sparsekrig.kriging.gathering import gather_data
from sparsekrig.kriging.inputs import Data, Trend, Variables
from sparsekrig.kriging.results import TrendReport
from sparsekrig.kriging.transforms import Transform
from sparsekrig.kriging.variables import naming
from sparsekrig.models import Model, parse_model
from sparsekrig.models.multivariate import Coregionalisation
from sparsekrig.schema import announce, plain_errors


class VariogramOptions(LeastSquaresOptions):
    """What to estimate, and what to fit to it."""

    trend: Trend = Field("constant", description="Removed first, with the covariates, by least squares.")
    crs: str | None = Field(None, max_length=10_000, description="With a geographic one, lags are in km.")
    metric: str | None = Field(
        None,
        max_length=200,
        description='For lon, lat: "chordal", "great_circle" or "local_plane(lon, lat)".',
    )
    transform: Transform | None = Field(None, description="The variogram is that of the transformed values.")
    fit: bool = Field(True, description="False compares the model with the data as it stands.")
    fixed: tuple[str, ...] = Field((), max_length=1000, description="JSON pointers into the model.")
    bounds: dict[str, tuple[float | None, float | None]] = Field({}, description="By JSON pointer.")


def estimate_variogram(
    data: Data | Variables, options: VariogramOptions, wanted: Model | Literal["auto"] | None = None
) -> Variogram:
    start, model = time.perf_counter(), wanted if isinstance(wanted, Model) else None
    if model is None and (options.fixed or options.bounds or not options.fit):
        raise InputError(
            "`fixed`, `bounds` and `fit` need a `model` that is written out.", remedy="Give one."
        )
    survey = survey_of(
        data,
        options,
        model,
        trend=options.trend,
        crs=options.crs,
        metric=options.metric,
        transform=options.transform,
    )
    notices, fit = survey.notices(), None
    if wanted is not None and options.fit:
        fit = _fit(model, survey, options.crs, options.fixed, options.bounds)
        model, notices = fit.model, notices + fit.notices
    return Variogram(
        variograms=survey.variograms if model is None else survey.compared_with(model),
        model=model,
        objective=fit.objective if fit else None,
        converged=fit.converged if fit else None,
        warnings=notices,
        report=VariogramReport(
            seconds=time.perf_counter() - start,
            estimator=options.estimator,
            metric=survey.space.metric,
            dim=survey.dim,
            transform=options.transform,
            trend=TrendReport(form=options.trend, terms=survey.terms, coefficients=None),
            rows_used=survey.rows,
            rows_dropped=data.rows - survey.rows,
            exact=survey.exact,
        ),
    )


def least_squares_fit(
    model: Model | None,
    data: Data | Variables,
    options: LeastSquaresOptions,
    *,
    trend: Trend,
    crs: str | None,
    metric: str | None = None,
    transform: Transform | None = None,
    fixed: Sequence[str] = (),
    bounds: Bounds | None = None,
) -> VariogramFit:
    """Fit a model, or else the best of a few, to the data's variograms. Several variables share one."""
    survey = survey_of(data, options, model, trend=trend, crs=crs, metric=metric, transform=transform)
    fit = _fit(model, survey, crs, fixed, bounds or {})
    return replace(
        fit,
        notices=survey.notices() + fit.notices,
        metric=survey.space.metric,
        terms=survey.terms,
        rows_used=survey.rows,
    )


def _fit(
    model: Model | None, survey: Survey, crs: str | None, fixed: Sequence[str], bounds: Bounds
) -> VariogramFit:
    samples = []
    for variable in survey.variables:
        with naming(variable.name):
            samples.append(Sample.of(variable.observations, survey.space, crs, variable.trend))
    if survey.variables[0].name is None:
        return fit_variogram(model, survey, samples[0], fixed, bounds)
    assert model is None or isinstance(model, Coregionalisation)
    widest = max(samples, key=lambda sample: np.hypot.reduce(sample.extent))
    return fit_coregionalisation(model, survey, widest, fixed, bounds)


def variogram(
    points: ArrayLike | Mapping[str, ArrayLike],
    values: ArrayLike | Mapping[str, ArrayLike],
    *,
    bins: int | Sequence[float] = 15,
    cutoff: float | None = None,
    directions: Sequence[float | Mapping[str, Any]] = (),
    estimator: Literal["classical", "cressie"] = "classical",
    trend: str | Mapping[str, Any] = "constant",
    covariates: Mapping[str, Any] | None = None,
    error_variance: ArrayLike | Mapping[str, ArrayLike] = 0.0,
    nodata: float | None = None,
    transform: str | Mapping[str, float] | None = None,
    crs: str | None = None,
    metric: str | None = None,
    time_unit: TimeUnit = "days",
    model: Model | Mapping[str, Any] | Literal["auto"] | None = None,
    fit: bool = True,
    fixed: Sequence[str] = (),
    bounds: Bounds | None = None,
    weights: Weights = "pairs_over_squared_lag",
    cross: Literal["auto", "classical", "pseudo"] = "auto",
    max_pairs: int = MAX_PAIRS,
    seed: int = 0,
) -> Variogram:
    """Estimate the variogram of `values`, shape (n,), at `points`, shape (n, dim), about the trend.

    `bins` is a count up to `cutoff`, or the edges. `directions` are azimuths in degrees clockwise from
    north, or objects with `azimuth`, `dip`, `axes`, `tolerance`, `bandwidth` and `cutoff`. A `model`, or
    "auto", is fitted by weighted least squares. With `values` by name, and `points` for all or by name,
    cross-variograms follow, and the model is a coregionalisation.
    """
    given = locals()
    wanted: Model | Literal["auto"] | None = (
        "auto" if model == "auto" else None if model is None else parse_model(model)
    )
    columns: dict[str, Any] = {
        "covariates": covariates,
        "error_variance": error_variance,
        "nodata": nodata,
        "time_unit": time_unit,
    }
    gathered = gather_data(points, values, crs, several=isinstance(wanted, Coregionalisation), **columns)
    named = {name: given[name] for name in VariogramOptions.model_fields if given[name] is not None}
    with plain_errors():
        options = VariogramOptions.model_validate(named | {"crs": gathered.crs})
    result = estimate_variogram(gathered.data, options, wanted)
    result.warnings[:0] = gathered.notices
    announce(result.warnings)
    return result
