"""Points that lie on the nodes of a grid, such as the cells of a mask, though they come as a list."""

import numpy as np
from numpy.typing import NDArray

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.schema import Floats, Indices


def grid_through(points: Floats) -> GridLayout | None:
    """Return the smallest grid whose centres include all points up to rounding, or None."""
    if points.shape[1] > 3:
        return None
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    shape = []
    for column, side, rounding in zip(points.T, extent, _rounding(points), strict=True):
        gaps = np.diff(np.unique(column))
        gaps = gaps[gaps > rounding]
        if gaps.size and gaps.min() < 1e6 * rounding:
            return None
        shape.append(round(side / gaps.min()) + 1 if gaps.size else 1)
    cell = np.where(np.array(shape) > 1, extent / np.maximum(np.array(shape) - 1, 1), 1.0)
    grid = GridLayout(origin=tuple(low - cell / 2), cell=tuple(cell), shape=tuple(shape))
    return grid if on_nodes(grid, points).all() else None


def steps(grid: GridLayout, points: Floats) -> Floats:
    """Return the positions in cells from the first centre, shape (n, dim)."""
    return (points - grid.origin) / grid.cell - 0.5


def on_nodes(grid: GridLayout, points: Floats) -> NDArray[np.bool_]:
    """Return which points are centres of the grid, continued without end."""
    position = steps(grid, points)
    rounding = _rounding(np.vstack([points, grid.origin]))
    return np.asarray((np.abs(position - np.rint(position)) * grid.cell <= rounding).all(axis=1))


def are_cells(grid: GridLayout, points: Floats) -> NDArray[np.bool_]:
    """Return which points are centres of the grid's own cells."""
    position = steps(grid, points)
    return on_nodes(grid, points) & ((position > -0.5) & (position + 0.5 < grid.shape)).all(axis=1)


def node_numbers(grid: GridLayout, nodes: Floats | Indices) -> Indices:
    """Return the place in the grid's flat order of whole `steps`, shape (..., dim) -> (...)."""
    return np.rint(nodes).astype(np.int64) @ np.cumprod([1, *grid.shape[:-1]])


def widened(grid: GridLayout, before: Floats | Indices, after: Floats | Indices) -> GridLayout:
    """Return the grid with so many more cells at the low and at the high end of each axis."""
    shape = tuple(int(count) for count in np.add(before, after) + grid.shape)
    return GridLayout(origin=tuple(grid.origin - before * np.array(grid.cell)), cell=grid.cell, shape=shape)


def refined(grid: GridLayout, parts: int) -> GridLayout:
    """Return the grid that has `parts - 1` more nodes between each two neighbours."""
    cell = np.divide(grid.cell, parts)
    shape = tuple(parts * (count - 1) + 1 for count in grid.shape)
    return GridLayout(origin=tuple(grid.origin + (parts - 1) * cell / 2), cell=tuple(cell), shape=shape)


def distinct(points: Floats) -> tuple[Floats, Indices]:
    """Return the different points in sorted order, and for each given point its place among them."""
    order = np.lexsort(points.T)
    ordered = points[order]
    new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    places = np.empty(len(points), np.int64)
    places[order] = np.cumsum(new) - 1
    return ordered[new], places


def _rounding(points: Floats) -> Floats:
    return 8 * np.finfo(float).eps * np.abs(points).max(axis=0, initial=0.0)
