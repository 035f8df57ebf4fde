"""Small full blocks of covariances, as quickly as they can be had between values at points.

The points are mapped by each structure's transform beforehand, so that a lag costs one plain distance.
The array that receives the covariances sets their precision, single or double. Distances are always taken in
double, as points that lie close together may lie far from any one origin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsekrig.covariance.assembly import corners_of, dense_covariance
from sparsekrig.covariance.kernel import Kernel, KernelTables, structure_table
from sparsekrig.geometry.blocks import Support
from sparsekrig.geometry.sites import Sites
from sparsekrig.numerics.polynomial_table import look_up
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

_ENTRIES = 2048  # evaluated at a time, so that the work arrays stay in the first cache
_PANEL = 16  # rows of a triangle that start at the same column


class Nodes(NamedTuple):
    """Sites as in `Support`, with points and offsets from `map_points`."""

    points: Floats
    first: Indices
    counts: Indices
    offsets: Floats
    weights: Floats


class BlockAssembler:
    """Covariances among subsets of fixed members, and between further sites and such subsets."""

    def __init__(self, kernel: Kernel, members: Sites, noise: Floats) -> None:
        self._kernel, self._members, self._noise = kernel, members, noise
        self._corners = corners_of(members.points)
        self._by_distance = members.are_points and not kernel.reshapes
        if self._by_distance:
            self._tables = kernel.tables(self._corners)
            self._mapped = self._map(self._tables, members)

    def _map(self, tables: KernelTables, sites: Sites) -> Floats:
        mapped = map_points(tables, sites.points, self._corners[0])
        if not ((barriers := self._kernel.barriers) or self._kernel.varies):
            return mapped
        return np.vstack(
            [mapped, *self._kernel.amplitudes(sites).T, *(barriers.vectors(sites).T if barriers else ())]
        )

    def among(self, chosen: Indices, out: Floats) -> None:
        """Write at least the upper triangle of the members' covariance, with their noise."""
        if self._by_distance:
            _fill_among(self._tables, self._mapped, chosen, self._noise, out)
        else:
            out[:] = dense_covariance(self._kernel, self._members[chosen], self._members[chosen])
            out[np.diag_indices_from(out)] += self._noise[chosen]

    def between(self, rows: Indices, columns: Indices, out: Floats) -> None:
        """Write the covariance of some members with others, without noise."""
        if not self._by_distance:
            out[:] = dense_covariance(self._kernel, self._members[rows], self._members[columns])
            return
        mapped, ones = self._mapped.take(rows, axis=1), np.ones(len(rows), np.int64)
        nodes = Nodes(mapped, 0 * ones, ones, np.zeros((len(mapped), 1)), np.ones(1))
        _fill_across(self._tables, nodes, 0, len(rows), self._mapped, columns, out)

    def across(self, sites: Sites) -> Callable[[slice, Indices, Floats], None]:
        """Return what writes the covariance of a run of these sites, as the first rows, with some members."""

        def in_general(part: slice, chosen: Indices, out: Floats) -> None:
            out[: part.stop - part.start] = dense_covariance(self._kernel, sites[part], self._members[chosen])

        support = sites.support or Support.shared_by(
            len(sites), np.zeros((1, sites.dim)), np.zeros(sites.dim, bool)
        )
        by_place = self._kernel.varies or self._kernel.barriers
        alike = not any(self._kernel.vanishing(support.spans)) and not (sites.support and by_place)
        if not (sites.centres().are_points and self._by_distance and alike):
            return in_general
        counts = support.counts
        tables = self._kernel.tables(self._corners, *map(corners_of, sites.bounds()))
        if support.shared:
            first, offsets, weights = support.first, support.offsets, support.weights
        else:  # the support may hold the nodes of many other sites
            first, (offsets, weights, _) = (
                counts.cumsum() - counts,
                support.nodes(np.zeros_like(sites.points)),
            )
        mapped, shifts = self._map(tables, sites), map_points(tables, offsets, np.zeros(sites.dim))
        nodes = Nodes(
            mapped, first, counts, np.pad(shifts, ((0, len(mapped) - len(shifts)), (0, 0))), weights
        )
        return lambda part, chosen, out: _fill_across(
            tables, nodes, part.start, part.stop, self._mapped, chosen, out
        )


def map_points(tables: KernelTables, points: Floats, origin: Floats) -> Floats:
    """Return the coordinates of the points for each structure in turn, shape (structures x dim, n)."""
    transforms = tables.transforms.reshape(-1, points.shape[1])
    return np.ascontiguousarray(np.einsum("ij,kj->ik", transforms, points - origin))


@compiled
def _squared_distances(
    rows: Floats, first: int, last: int, columns: Floats, width: int, axis: int, dim: int, squares: Floats
) -> None:
    """Use the `dim` coordinates from `axis` on."""
    for i in range(first, last):
        own = squares[(i - first) * width : (i - first + 1) * width]
        x, xs = rows[axis, i], columns[axis]
        if dim == 2:
            y, ys = rows[axis + 1, i], columns[axis + 1]
            for j in range(width):
                own[j] = (xs[j] - x) ** 2 + (ys[j] - y) ** 2
        elif dim == 3:
            y, ys, z, zs = rows[axis + 1, i], columns[axis + 1], rows[axis + 2, i], columns[axis + 2]
            for j in range(width):
                own[j] = (xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2
        else:
            for j in range(width):
                own[j] = (xs[j] - x) ** 2
            for other in range(axis + 1, axis + dim):
                y, ys = rows[other, i], columns[other]
                for j in range(width):
                    own[j] += (ys[j] - y) ** 2


@compiled
def fill_block(
    tables: KernelTables, rows: Floats, first: int, last: int, columns: Floats, width: int, work: Floats
) -> Floats:
    """Return the covariances of rows[:, first:last] with columns[:, :width], which `map_points` gave.

    Further rows of both, if there are any, hold the amplitude of each term, and then the barriers' vectors.
    The result is part of `work`, whose four rows each have room for the block.
    """
    count, dim = (last - first) * width, tables.transforms.shape[1]
    total, squares, product, factor = work[0, :count], work[1, :count], work[2, :count], work[3, :count]
    if not tables.sills.size:
        total[:] = 0.0
    for term in range(tables.sills.size):
        values, sill = product if term else total, work.dtype.type(tables.sills[term])
        for structure in range(tables.first_structure[term], tables.first_structure[term + 1]):
            further = structure > tables.first_structure[term]
            _squared_distances(rows, first, last, columns, width, structure * dim, dim, squares)
            look_up(structure_table(tables, structure), squares, factor if further else values, factor[:0])
            for i in range(count if further else 0):
                values[i] *= factor[i]
        at = len(tables.transforms) * dim + term
        if at < len(rows):
            for i in range(first, last):
                own, amplitude = values[(i - first) * width :], rows[at, i]
                for j in range(width):
                    own[j] *= amplitude * columns[at, j]
        if term:
            for i in range(count):
                total[i] += sill * values[i]
        elif sill != 1.0:
            for i in range(count):
                total[i] *= sill
    vectors = len(tables.transforms) * dim + tables.sills.size
    for i in range(first, last if vectors < len(rows) else first):
        own = total[(i - first) * width :]
        factor[:width] = 0.0
        for at in range(vectors, len(rows)):
            for j in range(width):
                factor[j] += rows[at, i] * columns[at, j]
        for j in range(width):
            own[j] *= factor[j]
    return total.reshape(last - first, width)


@compiled
def gather(mapped: Floats, chosen: Indices, out: Floats) -> None:
    """Write some points' coordinates to the first columns of `out`."""
    for axis in range(len(mapped)):
        for j in range(len(chosen)):
            out[axis, j] = mapped[axis, np.uint64(chosen[j])]


@compiled
def _fill_among(tables: KernelTables, mapped: Floats, chosen: Indices, noise: Floats, out: Floats) -> None:
    count = len(chosen)
    points, rest = np.empty((len(mapped), count)), np.empty((len(mapped), count))
    work = np.empty((4, max(_ENTRIES, count)), out.dtype)
    gather(mapped, chosen, points)
    for skipped in range(0, count, _PANEL):
        width, end = count - skipped, min(skipped + _PANEL, count)
        gather(mapped, chosen[skipped:], rest)
        for first in range(skipped, end, max(_ENTRIES // width, 1)):
            block = fill_block(
                tables, points, first, min(first + max(_ENTRIES // width, 1), end), rest, width, work
            )
            for i in range(len(block)):
                own = out[first + i, skipped:]
                for j in range(width):
                    own[j] = block[i, j]
    for i in range(count):
        out[i, i] += noise[chosen[i]]


@compiled
def _fill_across(
    tables: KernelTables, nodes: Nodes, start: int, stop: int, mapped: Floats, chosen: Indices, out: Floats
) -> None:
    points, first, counts, offsets, weights = nodes
    step, widest = 8, _ENTRIES // 8
    rows, columns = np.empty((len(mapped), step)), np.empty((len(mapped), widest))
    owners, shares, work = (
        np.empty(step, np.int64),
        np.empty(step, out.dtype),
        np.empty((4, _ENTRIES), out.dtype),
    )
    leading = np.empty(step, np.bool_)
    for left in range(0, len(chosen), widest):
        width, site, node = min(widest, len(chosen) - left), start, 0
        gather(mapped, chosen[left : left + width], columns)
        while site < stop:
            filled = 0
            while filled < step and site < stop:
                for axis in range(len(mapped)):
                    rows[axis, filled] = points[axis, site] + offsets[axis, first[site] + node]
                owners[filled], shares[filled], leading[filled] = (
                    site - start,
                    weights[first[site] + node],
                    node == 0,
                )
                filled, node = filled + 1, node + 1 if node + 1 < counts[site] else 0
                site += node == 0
            block = fill_block(tables, rows, np.int64(0), np.int64(filled), columns, width, work)
            for i in range(filled):
                own, share = out[owners[i], left:], shares[i]
                if leading[i]:
                    for j in range(width):
                        own[j] = share * block[i, j]
                else:
                    for j in range(width):
                        own[j] += share * block[i, j]
