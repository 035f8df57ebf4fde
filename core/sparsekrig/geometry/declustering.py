"""Weights that undo clustered sampling, by cell declustering (Journel 1983; Deutsch 1989).

Each occupied cell of a grid gets the same weight, which its rows share. The weights are averaged over many
positions of the grid. They depend on the places alone: a cell size picked for the lowest mean would bias it.
"""

from typing import NamedTuple

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.places import number_places
from sparsekrig.schema import Floats, Indices

_GRIDS = 32
_PROBES = 2000
_ROUNDS = 3
_CELLS_A_ROW = 16
# Half of all places lie within 0.4 spacings of a node of a square grid, so a cell is 1.6 spacings wide.
# Smaller cells are often empty where sampling is sparse, and larger ones blur the edges of clusters.
_CELL_PER_GAP = 4.0


class Declustering(NamedTuple):
    weights: Floats  # one for each row; their sum is 1
    cell: float  # the side of the cells, in the units of the points


def decluster(points: Floats, cell: float | None = None, *, on_sphere: bool = False) -> Declustering:
    """Return the share of the sampled region that each row stands for.

    Parameters
    ----------
    points
        Finite, shape (n, dim), as `Space.embed` gives them. If `on_sphere`, the first three axes lie on one.
    cell
        By default, about 1.6 times the spacing of the data where they are not clustered.

    Examples
    --------
    >>> decluster(np.array([[0.0], [0.0], [10.0]]), cell=1).weights
    array([0.25, 0.25, 0.5 ])
    """
    if cell is not None and not 0 < cell < np.inf:
        raise InputError(f"The declustering cell is {cell:g}.", remedy="Give a positive size, or none.")
    if not np.ptp(points, axis=0).any():
        return Declustering(np.full(len(points), 1 / len(points)), cell or 0.0)
    cell = cell or _cell_from_gaps(points, on_sphere)
    return Declustering(_cell_weights(points, cell, on_sphere, _GRIDS), cell)


def _cell_weights(points: Floats, cell: float, on_sphere: bool, grids: int) -> Floats:
    scaled = (points if on_sphere else points - points.min(axis=0)) / cell
    rng, weights = np.random.default_rng(0), np.zeros(len(points))
    strata = np.column_stack([rng.permutation(grids) for _ in range(points.shape[1])])
    for shift in (strata + 0.5) / grids:
        if on_sphere:  # an upright grid would cut the sphere into smaller pieces far from its axes
            scaled[:, :3] = scaled[:, :3] @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
        cells = _number_cells(np.floor(scaled.T + shift[:, None], order="C"))
        weights += 1 / np.bincount(cells)[cells]
    return weights / weights.sum()


def _number_cells(index: Floats) -> Indices:
    """Return a number for each column of whole numbers. Unless most cells are empty, nothing is sorted."""
    index -= index.min(axis=1, keepdims=True)
    if np.log(shape := index.max(axis=1) + 1).sum() > np.log(_CELLS_A_ROW * index.shape[1]):
        return number_places(index.T)
    return (np.cumprod([1, *shape[:-1]]) @ index).astype(np.int64)


def _cell_from_gaps(points: Floats, on_sphere: bool) -> float:
    """Return the cell that the gaps call for, as seen from places between pairs of rows.

    The pairs are drawn by the weights of the round before, so that clusters do not attract them.
    """
    from scipy.spatial import KDTree

    points = points[np.lexsort(points.T)]  # the order of the rows must not matter
    tree, rng = KDTree(points, balanced_tree=False), np.random.default_rng(0)
    cell = float(np.ptp(points, axis=0).max()) / 4
    for _ in range(_ROUNDS):
        first, second = points[
            rng.choice(len(points), (2, _PROBES), p=_cell_weights(points, cell, on_sphere, 2))
        ]
        probes = first + rng.uniform(0.1, 0.9, (_PROBES, 1)) * (second - first)
        if on_sphere:
            probes[:, :3] *= np.linalg.norm(points[0, :3]) / np.linalg.norm(probes[:, :3], axis=1)[:, None]
        gaps = tree.query(probes[(first != second).any(axis=1)])[0]
        cell = _CELL_PER_GAP * float(np.median(gaps)) if gaps.size and np.median(gaps) > 0 else cell
    return cell
