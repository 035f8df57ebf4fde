"""Empirical variograms, as Python users meet them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from sparsekrig.api.arguments import gather_data
from sparsekrig.fitting.least_squares.run import VariogramOptions, estimate_variogram
from sparsekrig.fitting.parameters import Bounds
from sparsekrig.geometry.time import TimeUnit
from sparsekrig.models import Model, parse_model
from sparsekrig.models.multivariate import Coregionalisation
from sparsekrig.schema import announce, plain_errors
from sparsekrig.variograms.options import MAX_PAIRS, Variogram, Weights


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
