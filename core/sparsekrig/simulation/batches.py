"""Realisations are drawn a batch at a time, and kept, summarised, or both."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.space import Space
from sparsekrig.problem.inputs import LARGEST
from sparsekrig.runtime.cluster import Shared, map_units, on_cluster
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks
from sparsekrig.schema import Floats, Notice
from sparsekrig.simulation.common import Source
from sparsekrig.simulation.options import AreaAbove, SimulationOptions
from sparsekrig.simulation.summaries import Exceedance, Quantiles, RunningMoments

BATCH_VALUES = 1 << 24

_MOST_IN_BATCH = 4096  # realisations
_CLUSTER_UNITS = 32
_BINNED = Notice(
    code="binned-quantiles",
    message="The realisations were too many to keep, so the quantiles come from a histogram at each target. "
    "They are within about a tenth of a standard deviation of the sample's own, and mostly much closer.",
)
_SINGLE = Notice(
    code="single-realisation",
    message="The summaries rest on one realisation, which has no standard deviation. Raise `count`.",
)


def collect(
    source: Source, seed: int, options: SimulationOptions, areas: Floats | None
) -> tuple[dict[str, Any], list[Notice]]:
    """Draw every realisation; return the arrays of the result by name."""
    count, size = options.count, len(source.places.sites)
    most = -(-count // _CLUSTER_UNITS) if on_cluster() else _MOST_IN_BATCH
    batches = blocks(count, min(BATCH_VALUES // (size + source.rows), most))
    kept = np.empty((count, size)) if options.realisations and len(batches) > 1 else None
    moments = RunningMoments(size) if options.summarised else None
    quantiles = Quantiles(count, size) if options.quantiles else None
    if areas is None:
        grid = source.places.grid if options.thresholds else None
        areas = np.broadcast_to(1.0, size) if grid is None else cell_areas(grid, source.places.crs)
    exceedance = Exceedance(options.thresholds, areas) if options.thresholds else None

    stage = Stage("Simulating", count)
    drawn = _draw(source, seed, [range(options.skip, options.skip + count)[part] for part in batches])
    for batch in batches:
        scores = next(drawn)
        fields = _in_data_units(source, scores)
        if moments:
            moments.add(fields)
        if exceedance:
            exceedance.add(fields)
        if quantiles:  # a histogram suits the Gaussian scale, and quantiles carry over from there
            quantiles.add(fields if quantiles.exact else scores)
        if kept is not None:
            kept[batch] = fields
        elif options.realisations:
            kept = np.ascontiguousarray(fields)
        del fields, scores
        stage.advance(batch.stop - batch.start)

    result: dict[str, Any] = {"realisations": kept}
    notices = [_BINNED] if quantiles and not quantiles.exact else []
    if moments:
        deviation = moments.standard_deviation() if options.variance and count > 1 else None
        notices += [_SINGLE] if count == 1 and options.summary else []
        result |= {"mean": moments.mean, "standard_deviation": deviation}
    if quantiles:
        rows = quantiles.at(options.quantiles)
        result["quantiles"] = rows if quantiles.exact else _in_data_units(source, rows)
    if exceedance:
        result["exceedance"] = exceedance.probabilities()
        total = float(areas.sum(where=~np.isnan(result["mean"])))
        result["areas"] = [
            AreaAbove(threshold=threshold, total=total, values=values)
            for threshold, values in zip(options.thresholds, exceedance.areas(), strict=True)
        ]
    return result, notices


def cell_areas(grid: GridLayout, crs: str | None) -> Floats:
    """Return the size of each cell: its length, area or volume, in km² on the sphere."""
    sides = [np.full(count, side) for count, side in zip(grid.shape, grid.cell, strict=True)]
    if (space := Space.of(crs)).geographic:
        edges = np.clip(grid.origin[1] + grid.cell[1] * np.arange(grid.shape[1] + 1), -90, 90)
        sides[:2] = space.radius * np.radians(sides[0]), space.radius * np.diff(np.sin(np.radians(edges)))
    return reduce(np.multiply.outer, sides[::-1]).ravel()


def _draw(source: Source, seed: int, batches: list[range]) -> Iterator[Floats]:
    if on_cluster():
        shared = Shared(source)
        return map_units(Source.draw, ((shared, seed, indices) for indices in batches))
    return (source.draw(seed, indices) for indices in batches)  # one at a time, on all threads


def _in_data_units(source: Source, scores: Floats) -> Floats:
    fields = source.transformation.backward(scores)
    if not source.transformation.identity and (fields > LARGEST).any():
        raise InputError(
            f"Transformed back, a realisation is infinite or beyond {LARGEST:g}.",
            remedy="Give model and mean on the transformed scale. A Box-Cox power should not be negative.",
        )
    return fields
