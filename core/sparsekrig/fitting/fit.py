"""Fitting as its callers meet it: `fit` for Python, `fit_model` for requests, `fit_for_field` for "auto"."""

import time

import numpy as np

from sparsekrig.engines.costs import Plan
from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.fitting.auto.choose import choose
from sparsekrig.fitting.least_squares.run import least_squares_fit
from sparsekrig.fitting.likelihood.exact import Likelihood
from sparsekrig.fitting.likelihood.fisher_scoring import Optimum, standard_errors
from sparsekrig.fitting.likelihood.maximise import PER_SCALE, estimate, likelihood_engine
from sparsekrig.fitting.likelihood.vecchia import VecchiaLikelihood
from sparsekrig.fitting.preparation import prepare, target_points
from sparsekrig.fitting.results import Candidate, Fit, FitOptions, FitReport
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.results import TrendReport
from sparsekrig.models import Model
from sparsekrig.models.multivariate import Multivariate
from sparsekrig.problem.inputs import Data, Targets, Variables
from sparsekrig.problem.options import Trend
from sparsekrig.runtime.threads import thread_count
from sparsekrig.schema import Notice
from sparsekrig.variograms.options import LeastSquaresOptions

_MOST_DENSE_ROWS = 20_000


def fit_for_field(data: Data | Variables, options: FieldOptions, targets: Targets | None = None) -> Fit:
    """Choose a model for a field with these options, and the trend too unless they name one."""
    given = {name: getattr(options, name) for name in FieldOptions.model_fields}
    if "trend" not in options.model_fields_set:
        del given["trend"]
    return fit_model(None, data, FitOptions.model_construct(**given), targets)


def fit_model(
    model: Model | None, data: Data | Variables, options: FitOptions, targets: Targets | None = None
) -> Fit:
    """Fit the model's free parameters, or with None choose a model."""
    start = time.perf_counter()
    if model is None and (options.fixed or options.bounds):
        raise InputError(
            "`fixed` and `bounds` point into a model, and auto has none.", remedy="Give a model."
        )
    if isinstance(data, Variables) or options.method == "wls":
        result = _by_least_squares(model, data, options)
    elif isinstance(model, Multivariate):
        raise UnsupportedError(
            f"A {model.type} model is not for one variable.",
            remedy="Give several variables, or another model.",
        )
    elif options.variogram is not None:
        raise InputError("`variogram` is for least squares.", remedy='Set method to "wls", or leave it out.')
    elif model is None:
        result = _automatic(data, options, targets)
    else:
        result = _by_likelihood(model, data, options)
    if options.prior is not None:
        message = "The prior on the trend played no part in fitting the covariance."
        result.warnings.append(Notice(code="prior-not-fitted", message=message))
    variables = data.variables.values() if isinstance(data, Variables) else [data]
    covariates = list(dict.fromkeys(name for each in variables for name in each.covariates))
    report = result.report.model_copy(
        update={"seconds": time.perf_counter() - start, "covariates": covariates}
    )
    return result.model_copy(update={"report": report, "transform": options.transform})


def plan_fit(rows: int, model: Model | None = None, options: FitOptions | None = None) -> Plan:
    """Estimate the cost of fitting the model, or with None of choosing one."""
    options = options or FitOptions()
    sampled = min(rows, PER_SCALE * (2 + np.log2(max(rows / PER_SCALE / 2, 1))))
    engine, memory, seconds = "vecchia", 5e7 + 900 * rows, 1.5e-3 * sampled + 1.2e-4 * min(rows, 500_000)
    if options.method == "wls":
        engine, seconds = "none", min(2e-9 * rows**2, 5)
    elif model is not None:
        chosen = likelihood_engine(options.engine, rows)
        engine, seconds = chosen.type, 3e-4 * (sampled + rows)
        if engine == "exact" and not np.isfinite(model.support):
            memory, seconds = memory + 32.0 * rows**2, seconds + 1e-6 * rows**2 + 4e-10 * rows**3
    return Plan(
        engine=engine,
        exact=engine == "exact",
        memory_bytes=int(memory),
        seconds=1.5 + seconds / thread_count(),
    )


def _automatic(data: Data, options: FitOptions, targets: Targets | None) -> Fit:
    sample, rows = prepare(None, data, options)
    trends: list[Trend] = [options.trend] if "trend" in options.model_fields_set else ["constant", "linear"]
    engine = getattr(options.engine, "type", options.engine)
    if engine == "lattice":
        raise InputError(
            "The lattice engine serves only a spartan model.", remedy="Fit one, or use another engine."
        )
    choice = choose(
        sample,
        trends,
        target_points(targets, data, sample),
        restricted=options.method == "reml",
        compact=engine == "tiled" or (engine == "exact" and len(sample) > _MOST_DENSE_ROWS),
    )
    result = _likelihood_fit(
        choice.fitted.optimum, choice.fitted.likelihood, options, choice.notices, rows, data
    )
    return result.model_copy(
        update={
            "candidates": choice.ranking,
            "scores": choice.ranking[0].scores,
            "report": result.report.model_copy(update={"holdout": choice.holdout}),
        }
    )


def _by_likelihood(model: Model, data: Data, options: FitOptions) -> Fit:
    sample, rows = prepare(model, data, options)
    space = sample.parameters(model, options.fixed, options.bounds)
    sample.covariance(space.model(space.start), check=True)
    engine = likelihood_engine(options.engine, len(sample))
    optimum, likelihood, notices = estimate(sample, space, engine, restricted=options.method == "reml")
    notices += space.bound_notices(space.tidy(optimum.x))
    return _likelihood_fit(optimum, likelihood, options, notices, rows, data)


def _likelihood_fit(
    optimum: Optimum,
    likelihood: Likelihood,
    options: FitOptions,
    notices: list[Notice],
    rows: int,
    data: Data,
) -> Fit:
    sample, space = likelihood.sample, optimum.space
    notices = [*sample.observations.notices, *sample.covariance(optimum.model, check=True).notices, *notices]
    notices += sample.extremes()
    if not optimum.converged:
        message = (
            f"The fit did not converge in {optimum.evaluations} steps; the model is the best that was found. "
            "Start from it again, fix a parameter, or use a simpler model or one with a nugget."
        )
        notices.append(Notice(code="not-converged", message=message))
    terms = likelihood.conditionals.count if isinstance(likelihood, VecchiaLikelihood) else None
    return Fit(
        model=optimum.model,
        trend=sample.trend,
        standard_errors=standard_errors(optimum, likelihood),
        objective=optimum.score.value,
        converged=optimum.converged,
        on_bounds=space.on_bounds(space.tidy(optimum.x)),
        warnings=notices,
        report=FitReport(
            seconds=0,
            method=options.method,
            engine="exact" if terms is None else "vecchia",
            exact=terms is None,
            metric=sample.space.metric,
            trend=TrendReport(
                form=sample.trend,
                terms=sample.basis.terms,
                coefficients=sample.basis.raw_coefficients(optimum.score.coefficients),
            ),
            rows_used=rows,
            rows_dropped=data.rows - rows,
            likelihood_terms=terms,
            evaluations=optimum.evaluations,
        ),
    )


def _by_least_squares(model: Model | None, data: Data | Variables, options: FitOptions) -> Fit:
    if options.method != "wls" and "method" in options.model_fields_set:
        raise UnsupportedError(
            "Several variables are fitted by least squares only.",
            remedy='Leave out `method`, or set it to "wls".',
        )
    found = least_squares_fit(
        model,
        data,
        options.variogram or LeastSquaresOptions(),
        trend=options.trend,
        crs=options.crs,
        metric=options.metric,
        transform=options.transform,
        fixed=options.fixed,
        bounds=options.bounds,
    )
    candidates = [
        Candidate(
            name=(tried.parts or (tried,))[-1].type, model=tried, trend=options.trend, objective=objective
        )
        for tried, objective in (found.candidates if model is None else ())
    ]
    return Fit(
        model=found.model,
        trend=options.trend,
        standard_errors={},
        objective=found.objective,
        converged=found.converged,
        on_bounds=found.on_bounds,
        candidates=candidates,
        warnings=found.notices,
        report=FitReport(
            seconds=0,
            method="wls",
            engine=None,
            exact=False,
            metric=found.metric,
            trend=TrendReport(form=options.trend, terms=found.terms, coefficients=None),
            rows_used=found.rows_used,
            rows_dropped=data.rows - found.rows_used,
        ),
    )
