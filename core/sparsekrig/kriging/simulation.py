"""Simulation from end to end: options and limits, the draws, and the report."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sparsekrig.compiled import load_compiled
from sparsekrig.errors import UnsupportedError, enumerate_words
from sparsekrig.geometry.grid import Grid
from sparsekrig.kriging.inputs import FieldOptions, Targets, as_targets
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.simulation_batches import collect
from sparsekrig.kriging.simulation_conditional import Conditional
from sparsekrig.kriging.simulation_sources import BYTES_PER_TARGET, Source
from sparsekrig.kriging.simulation_types import (
    Method,
    Simulation,
    SimulationOptions,
    SimulationReport,
)
from sparsekrig.kriging.simulation_unconditional import Unconditional
from sparsekrig.models import Model, parse_model
from sparsekrig.progress import Stage
from sparsekrig.sampling.base import TOLERANCE, Sampler
from sparsekrig.schema import Floats, Notice, Schema, announce, plain_errors

# An input that is not listed here is refused when it is given, so that none can go unheeded.
_HONOURED = {
    *("coordinates", "values", "error_variance", "covariates", "nodata", "scale"),
    *("grid", "block", "polygons", "spacing", "time_unit", "time_axes"),
    *("trend", "crs", "engine", "duplicates", "transform", "metric", "prior", "predict", "variance"),
    *("count", "seed", "skip", "method", "realisations", "summary", "quantiles", "thresholds"),
}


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


def simulate_field(posterior: Posterior, targets: Targets, **options: Any) -> Simulation:
    """Do `Field.simulate`: check the options, draw, and raise the warnings that are new."""
    with plain_errors():
        checked = SimulationOptions(**options)
    result = simulate_conditional(posterior, targets, checked)
    announce(notice for notice in result.warnings if notice not in posterior.notices)
    return result


def simulate_unconditional(
    model: Model,
    field: FieldOptions,
    targets: Targets,
    options: SimulationOptions,
    areas: Floats | None = None,
) -> Simulation:
    """`areas` are what each target adds to an area above a threshold, if not its cell or 1."""
    _require_honoured(field, targets, options)
    options.require_within_limits(targets.count(None, BYTES_PER_TARGET))
    return _run(lambda: Unconditional(model, field, targets, options), targets, options, areas)


def simulate_conditional(
    posterior: Posterior, targets: Targets, options: SimulationOptions, areas: Floats | None = None
) -> Simulation:
    _require_honoured(posterior.options, targets, options, posterior.data)
    extent = posterior.extent(targets) if targets.grid and targets.grid.bbox is None else None
    options.require_within_limits(targets.count(extent, BYTES_PER_TARGET))
    return _run(lambda: Conditional(posterior, targets, options), targets, options, areas)


def _require_honoured(options: FieldOptions, targets: Targets, *others: Schema) -> None:
    if options.transform and (targets.block or targets.polygons):
        raise UnsupportedError(
            "Blocks and polygons cannot be simulated with a transform: an average does not transform back.",
            remedy="Simulate at points, and average those.",
        )
    for given in (options, targets, *others):
        unheeded = [
            name
            for name, field in type(given).model_fields.items()
            if name not in _HONOURED
            and not np.array_equal(getattr(given, name), field.get_default(call_default_factory=True))
        ]
        if unheeded:
            raise UnsupportedError(
                f"Simulation cannot take {enumerate_words(f'`{name}`' for name in unheeded)} into account.",
                remedy="Leave that out, or ask for a prediction.",
            )


def _approximation(method: str, error: float, *, chosen: bool) -> list[Notice]:
    """Warn of an approximation that was not asked for, or that is coarser than anyone would expect."""
    if chosen and error <= TOLERANCE:
        return []
    cause = (
        "The method asked for serves this model poorly"
        if chosen
        else "No exact method fits this model and these points in reasonable time and memory"
    )
    message = (
        f"{cause}, so the draws ({method}) are approximate. Their covariance was found to be within "
        f'{100 * error:.2g} % of the sill. For exact ones, ask for the method "cholesky".'
    )
    return [Notice(code="approximate-simulation", message=message)]


def _run(
    prepare: Callable[[], Source], targets: Targets, options: SimulationOptions, areas: Floats | None
) -> Simulation:
    start = time.perf_counter()
    Stage("Preparing to simulate")
    load_compiled()
    source = prepare()
    prepared = time.perf_counter()
    seed = secrets.randbits(32) if options.seed is None else options.seed  # exact in every JSON reader
    collected, notices = collect(source, seed, options, areas)

    drawer, field, end = source.drawer, source.report, time.perf_counter()
    error, sizes = None, drawer.sizes if isinstance(drawer, Sampler) else {}
    if isinstance(drawer, Sampler) and drawer.method != "lattice":
        error = drawer.covariance_error / field.model.variance
        if not drawer.exact and not drawer.notices:
            notices += _approximation(drawer.method, error, chosen=options.method != "auto")
    report = dict(field) | {
        "seconds": field.seconds + end - start,
        "exact": field.exact and drawer.exact,
        "sizes": sizes | field.sizes,
        "phase_seconds": field.phase_seconds | {"prepare": prepared - start, "draw": end - prepared},
        "targets": len(source.places.sites),
        "support": targets.support,
        "predict": options.predict,
        "method": drawer.method,
        "count": options.count,
        "skip": options.skip,
        "covariance_error": error,
    }
    # Validation would copy the arrays, which may be most of the memory there is.
    return Simulation.model_construct(
        **collected,
        **source.places.described(),
        polygons=targets.polygons,
        seed=seed,
        probabilities=options.quantiles,
        warnings=[*source.notices, *drawer.notices, *notices],
        report=SimulationReport(**report),
    )
