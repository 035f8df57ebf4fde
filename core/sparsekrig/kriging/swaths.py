"""Swaths: the mean estimate and the mean sample in slices along each axis, which show local bias."""

from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, SerializeAsAny

from sparsekrig.geometry.declustering import decluster
from sparsekrig.geometry.space import Space, central_longitude, unwrap_longitudes
from sparsekrig.problem.footprint import Footprint
from sparsekrig.problem.variables import Variable
from sparsekrig.schema import Floats, Notice, Report, Result, Schema, Vector

SwathCount = Annotated[
    int | None,
    Field(
        ge=2,
        le=1000,
        description="Compare estimates and samples in so many slices along each axis. Pictures show that.",
    ),
]


class Swath(Schema):
    """Slices of equal width along one axis of the data. A mean is null where a slice is empty."""

    axis: int
    centres: Vector
    estimate: Vector = Field(description="The mean at the targets, or at the rows that were predicted.")
    sample_mean: Vector
    declustered_mean: Vector | None = Field(
        description="Null in a cross-validation, which compares like places."
    )
    samples: list[int]


def swaths_of(
    count: int,
    at: Floats,
    estimate: Floats,
    variable: Variable,
    crs: str | None,
    *,
    same_places: bool = False,
) -> list[Swath]:
    """Compare estimates `at` coordinates in the data's system with the samples in the box around those."""
    rows, known = variable.valued, ~np.isnan(estimate)
    rows = np.flatnonzero(known) if same_places else rows
    if not known.any():
        return []
    at, estimate, geographic = at[known], estimate[known], Space.of(crs).geographic
    places, values = variable.data.coordinates[rows], variable.data.values[rows]
    weights = None
    if not same_places and len(rows):
        weights = decluster(Footprint(variable.data, crs).points(places), on_sphere=geographic).weights
    if geographic:
        centre = central_longitude(at[:, 0])
        at[:, 0], places[:, 0] = unwrap_longitudes(at[:, 0], centre), unwrap_longitudes(places[:, 0], centre)
    edges = {axis: _edges(along, count) for axis, along in enumerate(at.T) if np.ptp(along)}
    inside = np.ones(len(rows), bool)
    for axis, own in edges.items():
        inside &= (own[0] <= places[:, axis]) & (places[:, axis] <= own[-1])
    places, values = places[inside], values[inside]
    return [
        Swath(
            axis=axis,
            centres=(own[:-1] + own[1:]) / 2,
            estimate=_means(at[:, axis], estimate, own, np.ones(len(at))),
            sample_mean=_means(places[:, axis], values, own, np.ones(len(values))),
            declustered_mean=None
            if weights is None
            else _means(places[:, axis], values, own, weights[inside]),
            samples=np.histogram(places[:, axis], own)[0].tolist(),
        )
        for axis, own in edges.items()
    ]


def limits_in_swaths(variable: Variable) -> list[Notice]:
    message = (
        "The samples' means in the swaths take each limit for a measured value, and the estimates do not. "
        "Where values lie below their limits the samples' mean is too high, and where above, too low."
    )
    sides = variable.data.censored
    censored = sides is not None and bool(sides[variable.valued].any())
    return [Notice(code="censored-swaths", message=message)] * censored


def _edges(along: Floats, count: int) -> Floats:
    """The slices reach half a step past the outermost levels, and are no more than those."""
    levels = np.unique(along)
    margin = np.diff(levels).min() / 2
    return np.linspace(levels[0] - margin, levels[-1] + margin, min(count, len(levels)) + 1)


def _means(along: Floats, values: Floats, edges: Floats, weights: Floats) -> Floats:
    count = len(edges) - 1
    slices = np.clip(np.searchsorted(edges, along, side="right") - 1, 0, count - 1)
    sums, totals = (np.bincount(slices, each, count) for each in (weights * values, weights))
    return np.divide(sums, totals, out=np.full(count, np.nan), where=totals > 0)


class SwathPlot(Result):
    """A result's swaths alone, as a picture holds them."""

    picture: ClassVar[str] = "swaths"

    report: SerializeAsAny[Report]
    swaths: dict[str, list[Swath]]  # by variable or group; the name of a single one is empty
    axes: tuple[str, ...]

    @classmethod
    def of(cls, result: Result, swaths: dict[str, list[Swath]]) -> Self:
        names = tuple(result.report.inputs.get("data", {}).get("coordinates") or "xyz")
        return cls(warnings=result.warnings, report=result.report, swaths=swaths, axes=names)
