"""The exact share of each cell of a grid that a polygon covers, in time linear in cells and vertices.

By Green's theorem the area is -∮ y dx. The rings are cut at the grid's lines, so each piece lies in one cell.
It adds the trapezoid below it to that cell, and its whole width to every cell further down the column.
"""

from typing import Any

import numpy as np

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.schema import Floats, Indices

_ROUNDING = 1e-10


def cell_shares(shape: Any, grid: GridLayout) -> tuple[Indices, Floats]:
    """Return the cells of the grid's first two axes that a valid shapely polygon meets, and their shares.

    Cells are numbered with x fastest.
    """
    import shapely

    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    points = (points - grid.origin[:2]) / grid.cell[:2]
    low, high = np.clip([np.floor(points.min(axis=0)), np.ceil(points.max(axis=0))], 0, grid.shape[:2])
    width, height = window = (high - low).astype(np.int64)
    if not width or not height:
        return np.empty(0, np.int64), np.empty(0)
    joined = ring[:-1] == ring[1:]
    starts, ends = _cut_at_lines(points[:-1][joined] - low, points[1:][joined] - low, window)
    starts, ends = np.clip(starts, 0, window), np.clip(ends, 0, window)
    middles, widths = (starts + ends) / 2, starts[:, 0] - ends[:, 0]
    column, row = np.minimum(middles.astype(np.int64), window - 1).T

    def by_cell(weights: Floats) -> np.ndarray:
        return np.bincount(row * width + column, weights, width * height).reshape(height, width)

    shares = by_cell(widths * (middles[:, 1] - row))
    shares[:-1] += np.cumsum(by_cell(widths)[:0:-1], axis=0)[::-1]
    rows, columns = np.nonzero(shares > _ROUNDING * shares.max(initial=_ROUNDING))
    return (rows + int(low[1])) * grid.shape[0] + columns + int(low[0]), shares[rows, columns]


def _cut_at_lines(starts: Floats, ends: Floats, window: Indices) -> tuple[Floats, Floats]:
    """Cut segments wherever a coordinate passes a whole number from 0 to the window's size."""
    segments = np.arange(len(starts))
    owners, places = [segments, segments], [np.zeros(len(starts)), np.ones(len(starts))]
    for a, b, size in zip(starts.T, ends.T, window, strict=True):
        first = np.clip(np.floor(np.minimum(a, b)) + 1, 0, size + 1)
        counts = np.maximum(np.clip(np.ceil(np.maximum(a, b)), 0, size + 1) - first, 0).astype(np.int64)
        owners.append(cut := np.repeat(segments, counts))
        lines = np.arange(len(cut)) + (first - np.cumsum(counts) + counts)[cut]
        places.append((lines - a[cut]) / (b - a)[cut])
    owner, place = np.concatenate(owners), np.concatenate(places)
    order = np.lexsort([place, owner])
    owner, place = owner[order], place[order]
    points, joined = starts[owner] + place[:, None] * (ends - starts)[owner], owner[:-1] == owner[1:]
    return points[:-1][joined], points[1:][joined]
