"""Simulation without data, as Python users meet it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from sparsekrig.geometry.grid import Grid
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.models import Model, parse_model
from sparsekrig.problem.inputs import Targets, as_targets
from sparsekrig.schema import announce, plain_errors
from sparsekrig.simulation.options import Method, Simulation, SimulationOptions
from sparsekrig.simulation.run import simulate_unconditional


def simulate(
    model: Model | Mapping[str, Any],
    targets: Targets | Grid | Mapping[str, Any] | ArrayLike,
    *,
    count: int = 1,
    seed: int | None = None,
    skip: int = 0,
    method: Method = "auto",
    trend: str | Mapping[str, float] = "constant",
    transform: str | Mapping[str, float] | None = None,
    scale: ArrayLike | None = None,
    block: Mapping[str, Any] | None = None,
    crs: str | None = None,
    metric: str | None = None,
    engine: str | Mapping[str, Any] = "auto",
    realisations: bool = True,
    summary: bool = False,
    quantiles: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    predict: Literal["field", "observation"] = "field",
    error_variance: ArrayLike | None = None,
) -> Simulation:
    """Draw `count` Gaussian fields without data, at coordinates of shape (m, dim) or on a `Grid`.

    The mean is 0, or m with `trend={"mean": m}`. A realisation depends on `seed` and its own number alone;
    `skip` starts after so many. `summary`, `quantiles` and `thresholds` add statistics across the
    realisations, and `realisations=False` keeps only those. `scale` multiplies the standard
    deviation at each target. With a `transform`, model and mean are on its scale, and the results are
    transformed back. `Field.simulate` conditions on data.
    """
    with plain_errors():
        field = FieldOptions.model_validate(
            {"trend": trend, "transform": transform, "crs": crs, "metric": metric, "engine": engine}
        )
        options = SimulationOptions(
            count=count,
            seed=seed,
            skip=skip,
            method=method,
            realisations=realisations,
            summary=summary,
            quantiles=quantiles,
            thresholds=thresholds,
            predict=predict,
        )
    places = as_targets(targets, error_variance=error_variance, scale=scale, block=block)
    result = simulate_unconditional(parse_model(model), field, places, options)
    announce(result.warnings)
    return result
