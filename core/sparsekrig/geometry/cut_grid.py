"""A grid whose cells are cut along barriers, for functions that are continuous in water and jump across them.

The barriers cut each cell into faces. Every face has four nodes of its own at the cell's corners, and shares
them with the faces that it meets along a side of the cell. So a wall separates, and a channel connects,
however thin it is. Only the free end of a barrier is moved, back to the side of its cell.
"""

import numpy as np
import shapely
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from sparsekrig.geometry.barriers import on_land
from sparsekrig.schema import Floats, Indices

_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
_SIDES = np.array([[0, 1], [2, 3], [0, 2], [1, 3]])  # pairs of corners: along x twice, then along y
_DIAGONALS = np.array([[0, 3], [1, 2]])
_STEP = 1e-8  # from a side into the faces that meet there
_LEAST_SHARE = 0.02  # of its cell, with which a face conducts


class CutGrid:
    """The water between the grid lines `ticks`, which are 1 or more apart. No barrier runs along one."""

    def __init__(self, shapes: np.ndarray, ticks: tuple[Floats, Floats]) -> None:
        self.ticks, (xs, ys) = ticks, ticks
        lines = [[(x, ys[0] - 1), (x, ys[-1] + 1)] for x in xs] + [
            [(xs[0] - 1, y), (xs[-1] + 1, y)] for y in ys
        ]
        paths = np.where(shapely.get_dimensions(shapes) == 2, shapely.boundary(shapes), shapes)
        paths = shapely.clip_by_rect(paths, xs[0] - 0.5, ys[0] - 0.5, xs[-1] + 0.5, ys[-1] + 0.5)
        pieces = shapely.get_parts(shapely.union_all([*paths, *shapely.linestrings(lines)]))
        faces = shapely.get_parts(shapely.polygonize(pieces))
        inner = shapely.get_coordinates(shapely.point_on_surface(faces))
        kept = (self._clipped(inner) == inner).all(axis=1) & ~on_land(shapes, inner)
        self._tree, self._cells = shapely.STRtree(faces[kept]), self._cells_of(inner[kept])
        self._low, self._sizes = self._at(self._cells), self._at(self._cells + 1) - self._at(self._cells)
        self._shares = shapely.area(faces[kept]) / self._sizes.prod(axis=1)
        cut = self._shares < 1 - 1e-10
        self._whole = np.full((len(xs) - 1, len(ys) - 1), -1)  # the face of each cell that is not cut
        self._whole[*self._cells[~cut].T] = np.flatnonzero(~cut)
        self.corners = self._shared_corners(pieces)  # (faces, 4): the nodes
        self.places = np.empty((self.corners.max(initial=-1) + 1, 2))  # of the nodes
        self.places[self.corners] = self._at((self._cells[:, None] + _CORNERS).reshape(-1, 2)).reshape(
            -1, 4, 2
        )
        self.shore_lengths: Floats = np.bincount(
            self.corners.ravel(),
            np.repeat(np.sqrt(self._sizes.prod(axis=1)) * cut / 4, 4),
            len(self.places),
        ).astype(float)
        self.waters: Indices = connected_components(self.lengths(), directed=False)[1]  # of each node

    def lengths(self) -> csr_array:
        """Return the lengths of the sides and diagonals of all faces, as a symmetric graph of the nodes."""
        edges = np.unique(self.corners[:, np.vstack([_SIDES, _DIAGONALS])] @ [len(self.places), 1])
        one, other = np.divmod(edges, len(self.places))
        return self._graph(one, other, np.linalg.norm(self.places[one] - self.places[other], axis=1))

    def conductances(self) -> csr_array:
        """Return the symmetric graph for which Σ c (u - v)² over the edges is the integral of |∇u|²."""
        aspect = self._sizes[:, 1] / self._sizes[:, 0]
        each = np.column_stack([aspect, aspect, 1 / aspect, 1 / aspect])
        each *= np.maximum(self._shares, _LEAST_SHARE)[:, None] / 2
        one, other = self.corners[:, _SIDES].reshape(-1, 2).T
        return self._graph(one, other, each.ravel())

    def interpolation(self, points: Floats) -> tuple[Indices, Floats]:
        """Return each point's four nodes and bilinear weights. Out of the water, the nearest face serves."""
        faces = self._faces_at(points := self._clipped(points))
        if (dry := faces < 0).any():
            found = self._tree.query_nearest(shapely.points(points[dry]), all_matches=False)
            faces[np.flatnonzero(dry)[found[0]]] = found[1]
        within = np.clip((points - self._low[faces]) / self._sizes[faces], 0, 1)[:, None]
        return self.corners[faces], np.where(_CORNERS, within, 1 - within).prod(axis=2)

    def _faces_at(self, points: Floats) -> Indices:
        """Return the face of each point, or -1. On a line it is the first of those that meet there."""
        faces = self._whole[*self._cells_of(points).T]
        rest = np.flatnonzero(faces < 0)
        rows, found = self._tree.query(shapely.points(points[rest]), "intersects")
        first = np.full(len(rest), len(self._cells))
        np.minimum.at(first, rows, found)
        faces[rest] = np.where(first < len(self._cells), first, -1)
        return faces

    def _shared_corners(self, pieces: np.ndarray) -> Indices:
        pieces = pieces[shapely.length(pieces) > 100 * _STEP]
        middles = shapely.get_coordinates(shapely.line_interpolate_point(pieces, 0.5, normalized=True))
        joined = []
        for axis, step in enumerate(_STEP * np.eye(2)):
            crossing = self._cells_of(middles - step)[:, axis] != self._cells_of(middles + step)[:, axis]
            crossing &= (self._clipped(middles) == middles).all(axis=1)
            faces = np.column_stack([self._faces_at(middles[crossing] + each) for each in (-step, step)])
            wet = (faces >= 0).all(axis=1)
            facing = _SIDES[[3, 2] if axis == 0 else [1, 0]].T
            joined += [4 * faces[wet] + corners for corners in facing]
        pairs, count = np.vstack(joined), 4 * len(self._cells)
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
        return connected_components(graph, directed=False)[1].astype(np.int64).reshape(-1, 4)

    def _graph(self, one: Indices, other: Indices, values: Floats) -> csr_array:
        half = csr_array((values, (one.astype(np.int32), other.astype(np.int32))), (len(self.places),) * 2)
        return half + half.T

    def _clipped(self, points: Floats) -> Floats:
        return np.clip(points, [each[0] for each in self.ticks], [each[-1] for each in self.ticks])

    def _cells_of(self, points: Floats) -> Indices:
        return np.column_stack(
            [own[1:-1].searchsorted(x) for own, x in zip(self.ticks, points.T, strict=True)]
        )

    def _at(self, indices: Indices) -> Floats:
        return np.column_stack([own[at] for own, at in zip(self.ticks, indices.T, strict=True)])
