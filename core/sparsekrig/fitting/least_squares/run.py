"""Empirical variograms of the user's data, and a model fitted to them by weighted least squares."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from sparsekrig.errors import InputError
from sparsekrig.fitting.fit_data import FitData
from sparsekrig.fitting.least_squares.coregionalisation import fit_coregionalisation
from sparsekrig.fitting.least_squares.search import VariogramFit
from sparsekrig.fitting.least_squares.single import fit_variogram
from sparsekrig.fitting.parameters import Bounds
from sparsekrig.kriging.results import TrendReport
from sparsekrig.models import Model
from sparsekrig.models.multivariate import Coregionalisation
from sparsekrig.problem.inputs import Data, Variables
from sparsekrig.problem.options import Trend
from sparsekrig.problem.transforms import Transform
from sparsekrig.problem.variables import naming
from sparsekrig.variograms.estimate import Survey
from sparsekrig.variograms.options import LeastSquaresOptions, Variogram, VariogramReport
from sparsekrig.variograms.residuals import survey_of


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
            samples.append(FitData.of(variable.observations, survey.space, crs, variable.trend))
    if survey.variables[0].name is None:
        return fit_variogram(model, survey, samples[0], fixed, bounds)
    assert model is None or isinstance(model, Coregionalisation)
    widest = max(samples, key=lambda sample: np.hypot.reduce(sample.extent))
    return fit_coregionalisation(model, survey, widest, fixed, bounds)
