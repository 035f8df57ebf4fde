"""The columns and rasters that say how a model varies over the map."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sparsekrig.geometry.space import reproject
from sparsekrig.io.rasters import find_band
from sparsekrig.models.variation import MOST_PLACES
from sparsekrig.problem.given_variation import at_places, require_names
from sparsekrig.requests.datasets.sources import Raster, Sources
from sparsekrig.schema import Floats, Notice

Read = Callable[[str | Raster, Floats], Floats]  # a column, or a raster at these places


def read_variation(
    given: Mapping[str, str | Raster],
    points: Floats,
    read: Read,
    crs: str | None,
    sources: Sources,
    notices: list[Notice],
) -> dict[str, Any] | None:
    """Return the parameters at the rows, or if all are rasters, at the cells of the first of those."""
    require_names(given)
    if not given:
        return None
    rasters = [each for each in given.values() if isinstance(each, Raster)]
    places = _cells(rasters[0], points, crs, sources, notices) if len(rasters) == len(given) else points
    columns = np.array([read(source, places) for source in given.values()])
    known = np.flatnonzero(~np.isnan(columns).any(axis=0))
    if len(known) > MOST_PLACES:
        notices.append(_thinned(f"{MOST_PLACES:,} of its {len(known):,} places, chosen at random"))
        known = np.sort(np.random.default_rng(0).choice(known, MOST_PLACES, replace=False))
    elif places is points and 0 < len(known) < len(points):
        message = (
            f"{len(points) - len(known):,} rows lack a parameter that varies. There it was interpolated."
        )
        notices.append(Notice(code="variation-interpolated", message=message))
    return at_places(places[known], dict(zip(given, columns[:, known], strict=True)))


def _cells(given: Raster, points: Floats, crs: str | None, sources: Sources, notices: list[Notice]) -> Floats:
    """Return the centres of the raster's cells around the data, in the data's system."""
    with given.open(sources) as raster:
        find_band(raster, given.band)  # or refuses
        assert raster.grid is not None
        axes, own_crs = raster.grid.axes()[: max(points.shape[1], 2)], raster.crs
    moved = np.column_stack([reproject(points, crs, own_crs), points[:, 2:]])
    moved = moved[np.isfinite(moved).all(axis=1)]
    for at, (axis, own) in enumerate(zip(axes, moved.T if len(moved) else (), strict=False)):
        near = np.abs(axis - (own.max() + own.min()) / 2) <= 1.5 * np.ptp(own) + 2 * np.ptp(axis[:2])
        axes[at] = axis[near] if near.any() else axis
    step = 1
    while math.prod(len(axis[::step]) for axis in axes) > MOST_PLACES:
        step += 1
    if step > 1:
        notices.append(_thinned(f"one in {step} of the raster's cells along each axis"))
    centres = np.stack(np.meshgrid(*(axis[::step] for axis in axes)), axis=-1).reshape(-1, len(axes))
    return np.column_stack([reproject(centres, own_crs, crs), centres[:, 2:]])


def _thinned(kept: str) -> Notice:
    return Notice(code="variation-thinned", message=f"What varies was taken at {kept}, and interpolated.")
