"""The nodes of polygons: the centroids of the pieces that a lattice cuts, weighted by area."""

import numpy as np

from sparsekrig.geometry.polygon_validity import edges_of
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Floats, Indices

_BYTES_PER_NODE = 300
_ROUNDING = 1e-9  # as a share of a shape's largest piece


def discretise(shapes: np.ndarray, spacing: Floats) -> tuple[Floats, Floats, Indices]:
    """Return the nodes of each shape of `to_shapes` in turn, their areas, and how many each shape has.

    A shape's box is cut into whole cells of at most its `spacing`, shape (n, 2). Green's theorem gives the
    area and centroid of each cell's piece from the edges alone, so the work is linear in vertices and nodes.
    """
    import shapely

    bounds = shapely.bounds(shapes)
    origin, extent = bounds[:, :2], bounds[:, 2:] - bounds[:, :2]
    with np.errstate(over="ignore", divide="ignore"):
        expected = shapely.area(shapes) / spacing.prod(axis=1) + shapely.length(shapes) / spacing.min(axis=1)
    subject = f"Cutting {len(shapes):,} polygons into about {expected.sum():,.0f} nodes"
    require_memory(_BYTES_PER_NODE * expected.sum(), subject, remedy="Give the targets a wider `spacing`.")
    counts = np.ceil(np.clip(extent / spacing * (1 - 1e-9), 1, 1e15))
    start, end, owners = edges_of(shapes)
    start, end, edges = _cut(
        *((at - origin[owners]) / extent[owners] * counts[owners] for at in (start, end))
    )
    owners = owners[edges]
    nodes, areas, owners = _pieces(start, end, np.minimum((start + end) // 2, counts[owners] - 1), owners)
    np.maximum.at(largest := np.zeros(len(shapes)), owners, areas)
    kept = np.flatnonzero(areas >= _ROUNDING * largest[owners])
    kept = kept[np.argsort(owners[kept], kind="stable")]
    owners, cell = owners[kept], (extent / counts)[owners[kept]]
    return origin[owners] + nodes[kept] * cell, areas[kept] * cell.prod(axis=1), np.bincount(owners)


def _runs(lengths: Floats) -> tuple[Indices, Indices]:
    """Return, for runs of these lengths laid end to end, the run of each entry and its place in that."""
    sizes = lengths.astype(np.int64)
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (sizes.cumsum() - sizes)[run]


def _cut(start: Floats, end: Floats) -> tuple[Floats, Floats, Indices]:
    """Cut edges where a coordinate is whole. Return the start, the end and the edge of each segment."""
    every = np.arange(len(start))
    found = [(every, np.full(len(every), -1.0), start), (every, np.full(len(every), 2.0), end)]
    first = np.floor(np.minimum(start, end)) + 1
    for axis, count in enumerate(np.maximum(np.ceil(np.maximum(start, end)) - first, 0).T):
        edge, place = _runs(count)
        line, step = first[edge, axis] + place, (end - start)[edge]
        share = (line - start[edge, axis]) / step[:, axis]
        crossing = start[edge] + share[:, None] * step
        crossing[:, axis] = line
        found.append((edge, share, crossing))
    edges, shares, points = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((shares, edges))
    at = np.flatnonzero(np.diff(edges[order]) == 0)
    return points[order[at]], points[order[at + 1]], edges[order[at]]


def _pieces(start: Floats, end: Floats, cells: Floats, owners: Indices) -> tuple[Floats, Floats, Indices]:
    """Return centroid, area and shape of the piece in each unit cell, from the segments in the cells.

    Around a piece, x dy integrates to its area, and x²/2 dy and xy dy to its moments. Beside the segments,
    only the cell's right side counts. The part of that inside the shape is summed up along the row.
    """
    order = np.lexsort((*cells.T, owners))
    cells, owners = cells[order], owners[order]
    (x0, y0), (x1, y1) = (start[order] - cells).T, (end[order] - cells).T
    firsts = np.flatnonzero(np.diff(np.column_stack([cells, owners]), axis=0, prepend=-1).any(axis=1))
    cells, owners = cells[firsts], owners[firsts]

    def integral(mean: Floats | float) -> Floats:
        return np.add.reduceat(mean * (y1 - y0), firsts)

    side, side_moment = -integral(1).cumsum(), -integral((y0 + y1) / 2).cumsum()
    areas = integral((x0 + x1) / 2) + side
    moments = np.column_stack(
        [
            integral((x0 * x0 + x0 * x1 + x1 * x1) / 6) + side / 2,
            integral((x0 * (2 * y0 + y1) + x1 * (y0 + 2 * y1)) / 6) + side_moment,
        ]
    )
    cut = areas > 0
    # Up to the next cell of the row that an edge passes through, cells are all full or all empty.
    before, place = _runs(np.where(side[:-1] > 0.5, np.diff(cells[:, 0]) - 1, 0))
    full = cells[before] + np.column_stack([place + 1.5, np.full(len(place), 0.5)])
    return (
        np.vstack([cells[cut] + np.clip(moments[cut] / areas[cut, None], 0, 1), full]),
        np.concatenate([areas[cut], np.ones(len(full))]),
        np.concatenate([owners[cut], owners[before]]),
    )
