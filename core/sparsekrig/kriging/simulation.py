"""Simulation: realisations are drawn a batch at a time, and kept, summarised, or both."""

import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sparsekrig.cluster import Shared, map_units, on_cluster
from sparsekrig.errors import UnsupportedError, enumerate_words
from sparsekrig.geometry.grid import Grid, GridLayout
from sparsekrig.geometry.space import EARTH_RADIUS, Space
from sparsekrig.kriging.inputs import FieldOptions, Targets, as_targets
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.simulation_sources import BYTES_PER_TARGET, Conditional, Source, Unconditional
from sparsekrig.kriging.simulation_types import (
    AreaAbove,
    Method,
    Simulation,
    SimulationOptions,
    SimulationReport,
)
from sparsekrig.kriging.summaries import Exceedance, Moments, Quantiles
from sparsekrig.models import Model, parse_model
from sparsekrig.parallel import blocks
from sparsekrig.progress import Stage
from sparsekrig.sampling.base import Sampler
from sparsekrig.schema import Floats, Notice, Schema, announce, plain_errors

BATCH_VALUES = 1 << 24

_MOST_IN_BATCH = 4096  # realisations
_CLUSTER_UNITS = 32

# An input that is not listed here is refused when it is given, so that none can go unheeded.
_HONOURED = {
    *("coordinates", "values", "error_variance", "covariates", "nodata", "grid"),
    *("trend", "crs", "engine", "duplicates", "predict", "variance"),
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
    crs: str | None = None,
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
    realisations, and `realisations=False` keeps only those. `Field.simulate` conditions on data.
    """
    with plain_errors():
        field = FieldOptions.model_validate({"trend": trend, "crs": crs, "engine": engine})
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
    places = as_targets(targets, error_variance=error_variance)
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
    return _run(lambda: Unconditional(model, field, targets, options), options, areas)


def simulate_conditional(
    posterior: Posterior, targets: Targets, options: SimulationOptions, areas: Floats | None = None
) -> Simulation:
    _require_honoured(posterior.data, posterior.options, targets, options)
    extent = posterior.covariance.space.contiguous(posterior.observations.coordinates)
    options.require_within_limits(targets.count(extent, BYTES_PER_TARGET))
    return _run(lambda: Conditional(posterior, targets, options), options, areas)


def _require_honoured(*inputs: Schema) -> None:
    for given in inputs:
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


def _run(prepare: Callable[[], Source], options: SimulationOptions, areas: Floats | None) -> Simulation:
    start = time.perf_counter()
    Stage("Preparing to simulate")
    source = prepare()
    prepared = time.perf_counter()
    seed = secrets.randbits(32) if options.seed is None else options.seed  # exact in every JSON reader
    collected, notices = _collect(source, seed, options, areas)

    drawer, field = source.drawer, source.report
    measured = isinstance(drawer, Sampler) and drawer.method != "lattice"
    end = time.perf_counter()
    report = dict(field) | {
        "seconds": field.seconds + end - start,
        "exact": field.exact and drawer.exact,
        "sizes": getattr(drawer, "sizes", {}) | field.sizes,
        "phase_seconds": field.phase_seconds | {"prepare": prepared - start, "draw": end - prepared},
        "targets": len(source.places.sites),
        "predict": options.predict,
        "method": drawer.method,
        "count": options.count,
        "skip": options.skip,
        "covariance_error": getattr(drawer, "covariance_error", 0) / field.model.variance
        if measured
        else None,
    }
    if measured and not drawer.exact and options.method == "auto" and not drawer.notices:
        message = (
            f"No exact method fits this model and these points in reasonable time and memory, so the draws "
            f"({drawer.method}) are approximate. Their covariance was found to be within "
            f'{100 * report["covariance_error"]:.2g} % of the sill. For exact ones, ask for "cholesky".'
        )
        notices.append(Notice(code="approximate-simulation", message=message))
    # Validation would copy the arrays, which may be most of the memory there is.
    return Simulation.model_construct(
        **collected,
        seed=seed,
        grid=source.places.grid,
        coordinates=source.places.coordinates,
        crs=source.crs,
        probabilities=options.quantiles,
        warnings=[*source.notices, *drawer.notices, *notices],
        report=SimulationReport(**report),
    )


def _collect(
    source: Source, seed: int, options: SimulationOptions, areas: Floats | None
) -> tuple[dict[str, Any], list[Notice]]:
    """Draw every realisation; return the arrays of the result by name."""
    count, size = options.count, len(source.places.sites)
    most = -(-count // _CLUSTER_UNITS) if on_cluster() else _MOST_IN_BATCH
    batches = blocks(count, min(BATCH_VALUES // (size + source.rows), most))
    kept = np.empty((count, size)) if options.realisations and len(batches) > 1 else None
    moments = Moments(size) if options.summarised else None
    quantiles = Quantiles(count, size) if options.quantiles else None
    if areas is None:
        grid = source.places.grid if options.thresholds else None
        areas = cell_areas(grid, Space.of(source.crs).geographic) if grid else np.broadcast_to(1.0, size)
    exceedance = Exceedance(options.thresholds, areas) if options.thresholds else None

    stage = Stage("Simulating", count)
    drawn = _draw_batches(source, seed, [range(options.skip, options.skip + count)[part] for part in batches])
    for batch in batches:
        fields = next(drawn)
        for summary in filter(None, (moments, quantiles, exceedance)):
            summary.add(fields)
        if kept is not None:
            kept[batch] = fields
        elif options.realisations:
            kept = np.ascontiguousarray(fields)
        del fields
        stage.advance(batch.stop - batch.start)

    result: dict[str, Any] = {"realisations": kept}
    if moments:
        deviation = moments.standard_deviation() if options.variance else None
        result |= {"mean": moments.mean, "standard_deviation": deviation}
    if quantiles:
        result["quantiles"] = quantiles.at(options.quantiles)
    if exceedance:
        result["exceedance"] = exceedance.probabilities()
        total = float(areas.sum(where=~np.isnan(result["mean"])))
        result["areas"] = [
            AreaAbove(threshold=threshold, total=total, values=values)
            for threshold, values in zip(options.thresholds, exceedance.areas(), strict=True)
        ]
    message = (
        "The realisations were too many to keep, so the quantiles come from a histogram at each target. "
        "They are within about a tenth of a standard deviation of the sample's own, and mostly much closer."
    )
    return result, [] if not quantiles or quantiles.exact else [
        Notice(code="binned-quantiles", message=message)
    ]


def _draw_batches(source: Source, seed: int, batches: list[range]) -> Iterator[Floats]:
    if on_cluster():
        shared = Shared(source)
        return map_units(type(source).draw, ((shared, seed, indices) for indices in batches))
    return (source.draw(seed, indices) for indices in batches)  # one at a time, on all threads


def cell_areas(grid: GridLayout, lon_lat: bool) -> Floats:
    """Return the size of each cell: its length, area or volume, in km² on the sphere."""
    sides = [np.full(count, side) for count, side in zip(grid.shape, grid.cell, strict=True)]
    if lon_lat:
        edges = np.clip(grid.origin[1] + grid.cell[1] * np.arange(grid.shape[1] + 1), -90, 90)
        sides[:2] = EARTH_RADIUS * np.radians(sides[0]), EARTH_RADIUS * np.diff(np.sin(np.radians(edges)))
    return reduce(np.multiply.outer, sides[::-1]).ravel()
