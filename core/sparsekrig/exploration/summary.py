"""The distribution, spacing and outliers of one variable."""

import time
from typing import Any

import numpy as np

from sparsekrig.cross_validation.scores import outlying
from sparsekrig.exploration import outliers
from sparsekrig.exploration.results import (
    MOST_LISTED,
    Declustered,
    Histogram,
    Outlier,
    Spacing,
    Statistics,
    Summary,
    SummaryOptions,
    SummaryReport,
)
from sparsekrig.geometry.declustering import decluster
from sparsekrig.geometry.places import number_places
from sparsekrig.geometry.space import Space, arcs
from sparsekrig.numerics.skew import is_skewed
from sparsekrig.problem.footprint import Footprint
from sparsekrig.problem.inputs import Data
from sparsekrig.problem.observations import usable_observations
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.threads import thread_count
from sparsekrig.schema import Floats, Indices

BYTES_PER_ROW = 500
_APART = 1e-6  # of the spacing: the step between rows at one place, on an axis of their own


def summarise(data: Data, options: SummaryOptions) -> Summary:
    start, space = time.perf_counter(), Space.of(options.crs)
    require_memory(BYTES_PER_ROW * data.rows, f"A summary of {data.rows:,} rows", remedy="Give fewer.")
    used = usable_observations(data.model_copy(update={"gradients": None, "scale": None}), space)
    values, places = used.values, Footprint(data, options.crs).points(used.coordinates)
    weights, cell = decluster(places, options.cell, on_sphere=space.on_sphere)
    distances, numbers = _nearest(places)
    distances = arcs(distances, space.radius) if space.geographic else distances
    symmetric, scale = outliers.symmetrised(values)
    scored: dict[Any, tuple[Floats, Floats]] = dict.fromkeys(("global", "spatial"), (0 * values, values))
    if len(values) >= outliers.FEWEST_ROWS:
        further = [
            axis
            for axis in range(data.coordinates.shape[1])
            if axis in data.time_axes or (space.geographic and axis > 1)
        ]
        points = _neighbourhood_points(places, used.coordinates[:, further], distances, numbers)
        scored["global"] = outliers.global_scores(symmetric), np.full(len(values), np.median(values))
        scored["spatial"] = outliers.spatial_scores(points, symmetric, values)
    found = {kind: outlying(scores) for kind, (scores, _) in scored.items()}

    def by_row(column: Any, rows: Indices = used.rows, others: float = np.nan) -> Floats:
        spread = np.full(data.rows, others)
        spread[rows] = column
        return spread

    mean, deviation, _ = _moments(values, weights)
    return Summary(
        statistics=_statistics(values),
        histogram=_histogram(values, weights, options.bins),
        declustering=Declustered(cell=cell, mean=mean, standard_deviation=deviation, weights=by_row(weights)),
        spacing=_spacing(distances, "km" if space.geographic else None),
        bbox=[*used.coordinates.min(axis=0), *used.coordinates.max(axis=0)],
        outliers=[
            Outlier(
                row=used.rows[at] + 1, kind=kind, value=values[at], expected=expected[at], score=scores[at]
            )
            for kind, (scores, expected) in scored.items()
            for at in found[kind][:MOST_LISTED]
        ],
        values=by_row(values),
        nearest=by_row(distances[numbers]),
        flagged={kind: by_row(1, used.rows[rows], 0) for kind, rows in found.items()},
        coordinates=data.coordinates,
        crs=options.crs,
        time_units=dict.fromkeys(data.time_axes, data.time_unit),
        warnings=list(used.notices),
        report=SummaryReport(
            seconds=time.perf_counter() - start,
            rows_used=len(values),
            rows_dropped=data.rows - len(values),
            outlier_scale=scale,
            global_outliers=len(found["global"]),
            spatial_outliers=len(found["spatial"]),
        ),
    )


def _moments(values: Floats, weights: Floats | None = None) -> tuple[float, float, float | None]:
    """Return mean, standard deviation and skewness. No power overflows."""
    if not np.ptp(values):
        return float(values[0]), 0.0, None
    mean = float(np.average(values, weights=weights))
    scaled = (values - mean) / (unit := np.ptp(values))
    second, third = (np.average(scaled * scaled * each, weights=weights) for each in (1, scaled))
    return mean, float(unit * np.sqrt(second)), float(third / second**1.5)


def _statistics(values: Floats) -> Statistics:
    names = [name for name in Statistics.model_fields if name != "count"]
    numbers = [*_moments(values), *np.quantile(values, [0, 0.25, 0.5, 0.75, 1])]
    return Statistics(count=len(values), **dict(zip(names, numbers, strict=True)))


def _histogram(values: Floats, weights: Floats, bins: int | None) -> Histogram:
    low, high, logarithmic = values.min(), values.max(), is_skewed(values)
    if high - low <= 1e-12 * abs(high):
        low, high, bins = low - (abs(low) / 10 or 0.5), high + (abs(high) / 10 or 0.5), bins or 5
    bins = bins or int(np.clip(np.ceil(2.5 * len(values) ** (1 / 3)), 5, 50))
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, bins + 1)
    index = np.searchsorted(edges[1:-1], values, side="right")
    counts, shares = (np.bincount(index, each, bins) for each in (None, weights))
    return Histogram(edges=edges, counts=counts.tolist(), declustered=shares, logarithmic=logarithmic)


def _nearest(points: Floats) -> tuple[Floats, Indices]:
    """Return each distinct place's distance to the nearest other, and each row's place."""
    from scipy.spatial import KDTree

    numbers = number_places(points)
    places, distances = np.empty((numbers.max() + 1, points.shape[1])), np.full(numbers.max() + 1, np.nan)
    places[numbers] = points
    if len(places) > 1:
        tree = KDTree(places, balanced_tree=False, compact_nodes=False)
        distances[tree.indices] = tree.query(places[tree.indices], [2], workers=thread_count())[0][:, 0]
    return distances, numbers


def _spacing(distances: Floats, unit: str | None) -> Spacing:
    found = np.quantile(distances, [0, 0.5, 0.9, 1]).tolist() if len(distances) > 1 else [None] * 4
    named = dict(zip(("minimum", "median", "upper_decile", "maximum"), found, strict=True))
    return Spacing(places=len(distances), unit=unit, **named)


def _neighbourhood_points(places: Floats, further: Floats, distances: Floats, numbers: Indices) -> Floats:
    """Return points whose distance says who is a neighbour.

    Dates, and heights on lon, lat, have units of their own, so a usual step counts as much as the spacing.
    Rows at one point are set apart, since a tree would otherwise search through them all.
    """
    spacing, columns = float(np.nan_to_num(np.median(distances), nan=1.0)), [places]
    for axis in further.T:
        steps = np.diff(axis[order := np.lexsort([axis, numbers])])[np.diff(numbers[order]) == 0]
        steps = steps[steps > 0] if steps.any() else np.array([np.ptp(axis) * len(axis) ** (-1 / 3)])
        columns.append((axis - axis.min()) * spacing / (np.median(steps) or 1.0))
    if len(distances) < len(places):
        columns.append(np.random.default_rng(0).uniform(0, _APART * spacing, len(places)))
    return np.column_stack(columns)
