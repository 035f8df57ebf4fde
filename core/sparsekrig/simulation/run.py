"""Simulation from end to end: options and limits, the draws, and the report."""

import secrets
import time
from collections.abc import Callable

import numpy as np

from sparsekrig.errors import UnsupportedError, enumerate_words
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.models import Model
from sparsekrig.problem.inputs import Targets
from sparsekrig.random_fields.base import TOLERANCE, Sampler
from sparsekrig.runtime.progress import Stage
from sparsekrig.schema import Floats, Notice, Schema
from sparsekrig.simulation.batches import collect
from sparsekrig.simulation.common import BYTES_PER_TARGET, Source
from sparsekrig.simulation.conditional import Conditional
from sparsekrig.simulation.options import Simulation, SimulationOptions, SimulationReport
from sparsekrig.simulation.unconditional import Unconditional

# An input that is not listed here is refused when it is given, so that none can go unheeded.
_HONOURED = {
    *("coordinates", "values", "error_variance", "covariates", "nodata", "scale"),
    *("grid", "block", "polygons", "spacing", "time_unit", "time_axes"),
    *("trend", "crs", "engine", "duplicates", "transform", "metric", "prior", "predict", "variance"),
    *("count", "seed", "skip", "method", "realisations", "summary", "quantiles", "thresholds"),
}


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
