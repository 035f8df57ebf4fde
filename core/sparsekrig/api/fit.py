"""Fitting a model, as Python users meet it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from sparsekrig.api.arguments import gather_data
from sparsekrig.api.field import ByVariable
from sparsekrig.fitting.fit import fit_model
from sparsekrig.fitting.parameters import Bounds
from sparsekrig.fitting.results import Fit, FitOptions, Method
from sparsekrig.geometry.time import TimeUnit
from sparsekrig.models import Model, parse_model
from sparsekrig.models.multivariate import Multivariate
from sparsekrig.problem.inputs import as_targets
from sparsekrig.schema import announce, plain_errors


def fit(
    points: ByVariable,
    values: ByVariable,
    model: Model | Mapping[str, Any] | Literal["auto"] = "auto",
    *,
    trend: str | Mapping[str, Any] | None = None,
    targets: Any = None,
    method: Method | None = None,
    fixed: Sequence[str] = (),
    bounds: Bounds | None = None,
    variogram: Mapping[str, Any] | None = None,
    covariates: Mapping[str, Any] | None = None,
    error_variance: ByVariable = 0.0,
    transform: str | Mapping[str, float] | None = None,
    nodata: float | None = None,
    crs: str | None = None,
    metric: str | None = None,
    time_unit: TimeUnit = "days",
    engine: str | Mapping[str, Any] = "auto",
    duplicates: Literal["mean", "error"] = "mean",
) -> Fit:
    """Fit a covariance model to `values`, shape (n,), observed at `points`, shape (n, dim).

    "auto" tries several models, and trends unless one is given, and judges them at the distances from data
    at which the `targets` lie. Any other `model` is a start, of which every real number is free unless
    `fixed` names it by JSON pointer; `bounds` maps pointers to (lowest, highest).

    `method` is "reml" (the default), "ml", or "wls", which takes its bins and weights from `variogram`.
    The other arguments are those of `condition`.
    """
    arguments = locals().copy()
    start = None if isinstance(model, str) and model == "auto" else parse_model(model)
    given = gather_data(
        points,
        values,
        crs,
        several=isinstance(start, Multivariate),
        covariates=covariates,
        error_variance=error_variance,
        nodata=nodata,
        time_unit=time_unit,
    )
    chosen = {name: arguments[name] for name in FitOptions.model_fields if arguments.get(name) is not None}
    with plain_errors():
        options = FitOptions.model_validate(chosen | {"crs": given.crs})
    if targets is not None:
        places, own_crs, _ = given.labels.match(targets, None, given.crs)
        targets = as_targets(places, crs=own_crs)
    result = fit_model(start, given.data, options, targets)
    result.warnings[:0] = given.notices
    announce(result.warnings)
    return result
