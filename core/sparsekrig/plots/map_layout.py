"""How a map is laid out, in a picture or a file: the names of its axes, and the grid its targets form."""

from typing import Any

import numpy as np

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.space import is_geographic
from sparsekrig.geometry.time import SECONDS
from sparsekrig.kriging.results import Map
from sparsekrig.schema import Floats, Indices

_EMPTIEST = 50  # cells for each point, up to which listed points count as a grid with gaps
_FEWEST_CELLS = 50


def axis_names(result: Map) -> list[str]:
    """Return the names that the user's files gave the coordinates, or else the usual ones."""
    dim = result.coordinates.shape[1]
    if result.coordinate_names and len(result.coordinate_names) == dim:
        return list(result.coordinate_names)
    usual = ["lon", "lat", "z"] if is_geographic(result.crs) else ["x", "y", "z"]
    return [usual[axis] if axis < 3 else f"x{axis + 1}" for axis in range(dim)]


def level_name(result: Map, level: float, axis: int = 2) -> str:
    """Return a position on an axis, with a time as its date."""
    seconds = level * SECONDS[result.time_units[axis]] if axis in result.time_units else np.nan
    if not abs(seconds) < 2e11:  # or beyond the years that can be written
        return f"{level:.12g}"
    stamp = str(np.datetime64(round(1000 * seconds), "ms"))
    return stamp.removesuffix(".000").removesuffix("T00:00:00")


def input_detail(result: Map, role: str, key: str) -> Any:
    """Return what the report says about the file of the "data" or of the "targets", or None."""
    return result.report.inputs.get(role, {}).get(key)


def find_grid(grid: GridLayout | None, points: Floats | None) -> tuple[GridLayout, Indices | slice] | None:
    """Return the grid and each target's cell in it, also for listed points that are a grid's centres."""
    if grid is not None:
        return grid, slice(None)
    if points is None or points.shape[1] > 3 or not len(points) or not np.isfinite(points).all():
        return None
    axes = [_regular_axis(axis) for axis in points.T]
    steps = [axis[1] for axis in axes if axis and axis[1]]
    if None in axes or not steps:
        return None
    starts, cells, counts = zip(
        *((axis[0], axis[1] or steps[0], axis[2]) for axis in axes if axis), strict=True
    )
    grid = GridLayout(origin=tuple(np.subtract(starts, np.divide(cells, 2))), cell=cells, shape=counts)
    if grid.size > _EMPTIEST * len(points):
        return None
    index = np.rint((points - starts) / cells).astype(np.int64)
    flat = np.ravel_multi_index(tuple(index.T[::-1]), grid.shape[::-1])
    return (grid, flat) if len(np.unique(flat)) == len(flat) else None


def drawn_grid(result: Map) -> tuple[GridLayout, Indices | slice] | None:
    """As `find_grid`, but polygons, and a few points with whole coordinates, are not meant as cells."""
    listed = result.polygons or (result.grid is None and len(result.coordinates) < _FEWEST_CELLS)
    return None if listed else find_grid(result.grid, result.coordinates)


def _regular_axis(values: Floats) -> tuple[float, float, int] | None:
    """Return start, step and count, if the values lie within a hundredth of a step of a regular series."""
    levels = np.unique(values)
    if len(levels) == 1:
        return levels[0], 0.0, 1
    gaps = np.diff(levels)
    if np.ptp(levels) > 1e7 * gaps.min():
        return None
    places = np.concatenate([[0], np.cumsum(np.rint(gaps / gaps.min()))])
    step = np.ptp(levels) / places[-1]
    regular = np.abs(levels[0] + step * places - levels).max() <= step / 100
    return (levels[0], step, int(places[-1]) + 1) if regular else None


def on_grid(values: Floats, grid: GridLayout, cells: Indices | slice) -> Floats:
    """Return values, shape (..., targets), as an array of shape (..., z, y, x) with NaN in the gaps."""
    if not isinstance(cells, slice):
        spread = np.full((*values.shape[:-1], grid.size), np.nan)
        spread[..., cells] = values
        values = spread
    return values.reshape(*values.shape[:-1], *grid.shape[::-1])
