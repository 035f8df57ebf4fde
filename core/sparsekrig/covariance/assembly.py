"""Covariance matrices between sites: sparse through neighbour search, or dense in blocks."""

from dataclasses import replace
from functools import reduce

import numpy as np

from sparsekrig.covariance.barrier_factor import scale_rows
from sparsekrig.covariance.derivatives import paired_covariances
from sparsekrig.covariance.kernel import BATCH, Kernel, KernelTables, evaluate
from sparsekrig.geometry.kd_tree import build_tree, count_within, list_within
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.cholesky import SMALLER_PROBLEM
from sparsekrig.linalg.sparse_rows import ENTRY_BYTES, Rows
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Indices

_SAMPLE = 512
_ENTRIES_A_TASK = 500_000
_PAIRS_AT_A_TIME = 32_768
_WORTH_SEARCHING = 1000  # sites, from which a product finds neighbours first
_SMALL_BLOCK = 3  # times the volume of the model's support, when that is widened by the block


class Assembler:
    """The sparse covariance of a compact kernel between any sites, as rows, and fixed ones, as columns."""

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        self.kernel, self.sites = kernel, sites
        self._centre = sites.points[0] if len(sites) else np.zeros(sites.dim)  # keeps the digits of UTM
        self._supports, self._corners = kernel.supports(), corners_of(sites.points)
        self._trees = [build_tree(self._map(sites, support)) for support in self._supports]

    @classmethod
    def probe(cls, kernel: Kernel, sites: Sites) -> float:
        """Estimate the entries in a row of the covariance among these sites, without a tree of them all."""
        thinned = sites.sample(8000)
        others = max(cls(kernel, thinned).mean_neighbours(thinned) - 1, 0)
        return 1 + others * (len(sites) - 1) / max(len(thinned) - 1, 1)

    def mean_neighbours(self, sites: Sites, stretch: float = 1.0) -> float:
        """Estimate the entries of a row from a sample, for a support `stretch` times as wide."""
        counts = self.neighbour_counts(sites.sample(_SAMPLE), stretch)
        return float(counts.sum()) / max(len(counts), 1)

    def neighbour_counts(self, sites: Sites, stretch: float = 1.0) -> Indices:
        """Return a bound on the entries of each row, for a support `stretch` times as wide."""
        counts = np.zeros(len(sites), np.int64)
        for tree, support in zip(self._trees, self._supports, strict=True):
            counts += count_within(tree, self._map(sites, support), stretch + _reach(sites, support))
        return np.minimum(counts, len(self.sites))

    def pattern(self, sites: Sites, stretch: float = 1.0) -> Rows:
        """Return rows without values that hold every pair within the support."""
        parts = []
        for tree, support in zip(self._trees, self._supports, strict=True):
            queries = self._map(sites, support)
            radius = (
                stretch + _reach(sites, support) + 16 * np.finfo(float).eps * np.abs(queries).max(initial=1)
            )
            self._require_entries(len(sites) * self.mean_neighbours(sites, stretch), sites)
            counts = count_within(tree, queries, radius)
            self._require_entries(counts.sum(), sites)
            parts.append(Rows(*list_within(tree, queries, radius, counts), np.empty(0)))
        nothing = Rows(np.zeros(len(sites) + 1, np.int64), np.empty(0, np.int32), np.empty(0))
        return reduce(self._unite, parts) if parts else nothing

    def across(self, sites: Sites) -> Rows:
        """Return the covariances of `sites` with the fixed ones, without stored zeros."""
        kernel = self.kernel if sites.support is None else self.kernel.averaged(sites.support.spans)
        if sites.support is None or (sites.support.shared and self._small(sites)):
            rows = self._evaluated(kernel, sites)
        else:
            rows = self._by_nodes(kernel, sites)
        if rows.values.all():
            return rows
        matrix = rows.to_scipy(len(self.sites))
        matrix.eliminate_zeros()
        return Rows.of(matrix)

    def among(self, noise: Floats) -> Rows:
        """Return K + diag(noise) among the fixed sites, both triangles."""
        count = len(self.sites)
        if not self._trees:
            return Rows(np.arange(count + 1), np.arange(count, dtype=np.int32), np.array(noise, dtype=float))
        rows = self.across(self.sites)
        _add_diagonal(rows, np.require(noise, float, ["C", "W"]))
        return rows

    def _small(self, sites: Sites) -> bool:
        """Whether the nodes of a block have mostly the same neighbours, so that one search will do."""
        return all(1 + _reach(sites, support) < _SMALL_BLOCK ** (1 / sites.dim) for support in self._supports)

    def _evaluated(self, kernel: Kernel, sites: Sites) -> Rows:
        starts, columns, _ = self.pattern(sites)
        rows, filler = (
            Rows(starts, columns, np.empty(len(columns))),
            RowFiller(kernel, sites, self.sites, self._corners),
        )

        def fill(part: slice) -> None:
            entries = slice(starts[part.start], starts[part.stop])
            own = starts[part.start : part.stop + 1] - entries.start
            filler.fill(sites[part], Rows(own, columns[entries], rows.values[entries]))

        map_tasks(fill, blocks(len(sites), _ENTRIES_A_TASK * len(sites) // max(len(columns), 1)))
        return rows

    def _by_nodes(self, kernel: Kernel, sites: Sites) -> Rows:
        """Return the rows of averages as weighted sums of the rows of their nodes."""
        from scipy.sparse import csr_array, vstack

        def average(part: slice) -> csr_array:
            nodes, means = sites[part].averaging()
            nodes = nodes.centres()
            pieces = blocks(len(nodes), 4 * at_a_time)
            rows = (
                means[:, at] @ self._evaluated(kernel, nodes[at]).to_scipy(len(self.sites)) for at in pieces
            )
            return reduce(lambda total, piece: total + piece, rows)

        assert sites.support is not None
        at_a_time = int(2 * _ENTRIES_A_TASK / (self.mean_neighbours(sites.centres()) + 10))
        return Rows.of(vstack(map_tasks(average, sites.support.parts(at_a_time)), format="csr"))

    def _map(self, sites: Sites, support: Floats) -> Floats:
        return np.einsum("ij,kj->ik", sites.points - self._centre, support)  # BLAS would wake its threads

    def _unite(self, one: Rows, other: Rows) -> Rows:
        a, b = (rows._replace(values=np.ones(len(rows.columns), bool)) for rows in (one, other))
        return Rows.of(a.to_scipy(len(self.sites)) + b.to_scipy(len(self.sites)))

    def _require_entries(self, entries: float, sites: Sites) -> None:
        each = entries / max(len(sites), 1)
        subject = f"A covariance matrix of {len(sites):,} rows with {each:,.0f} entries each"
        require_memory(ENTRY_BYTES * entries, subject, remedy=SMALLER_PROBLEM)


def dense_covariance(kernel: Kernel, sites: Sites, others: Sites) -> Floats:
    """Return the covariance of each site with each of the others, shape (len(sites), len(others))."""
    subject = f"A dense covariance matrix of {len(sites):,} x {len(others):,}"
    require_memory(8.0 * len(sites) * len(others), subject, remedy=SMALLER_PROBLEM)
    support, matrix = sites.support, np.empty((len(sites), len(others)))
    kernel = kernel if support is None else kernel.averaged(support.spans)
    if support is not None and (not support.shared or len(support.offsets) > len(sites)):
        matrix[:] = 0
        for run in support.parts(_ENTRIES_A_TASK):
            nodes, weights, owners = sites[run].nodes()
            for part in blocks(len(nodes), 4 * _ENTRIES_A_TASK // max(len(others), 1)):
                present, starts = np.unique(owners[part], return_index=True)
                weighted = weights[part, None] * dense_covariance(kernel, nodes[part], others)
                matrix[run.start + present] += np.add.reduceat(weighted, starts)
        return matrix
    filler, everyone = (
        RowFiller(kernel, sites, others, corners_of(others.points)),
        np.arange(len(others), dtype=np.int32),
    )

    def fill(part: slice) -> None:
        count = part.stop - part.start
        starts: Indices = np.arange(count + 1) * len(others)
        filler.fill(sites[part], Rows(starts, np.tile(everyone, count), matrix[part].reshape(-1)))

    map_tasks(fill, blocks(len(sites), _ENTRIES_A_TASK // max(len(others), 1)))
    return matrix


def product(kernel: Kernel, sites: Sites, others: Sites, columns: Floats) -> Floats:
    """Return the covariance of the sites with the others times `columns`, a few rows at a time."""
    count = len(others)
    if kernel.compact and count > _WORTH_SEARCHING:
        assembler = Assembler(kernel, others)
        parts = blocks(len(sites), int(4 * _ENTRIES_A_TASK / (assembler.mean_neighbours(sites) + 1)))
        return np.vstack([assembler.across(sites[part]).to_scipy(count) @ columns for part in parts])
    rows = (
        dense_covariance(kernel, sites[part], others)
        for part in blocks(len(sites), 4 * _ENTRIES_A_TASK // count)
    )
    return np.vstack([np.einsum("ij,jk->ik", each, columns) for each in rows])


def corners_of(points: Floats) -> Floats:
    """Return the lowest and the highest corner of the box around the points."""
    return np.array([(axis.min(), axis.max()) for axis in points.T]).T if len(points) else points


def _reach(sites: Sites, support: Floats) -> float:
    """Return how far a node can lie from its site's point, in units of the model's support."""
    if sites.support is None:
        return 0.0
    offsets = sites.support.offsets
    if len(offsets) > _SAMPLE:  # the corners of their box will do
        offsets = np.abs(offsets).max(axis=0, keepdims=True)
        support = np.abs(support)
    return float(np.linalg.norm(np.einsum("ij,kj->ik", offsets, support), axis=1).max())


class RowFiller:
    """Writes the stored entries of rows. Their sites have no support, or all the same one."""

    def __init__(self, kernel: Kernel, sites: Sites, others: Sites, corners: Floats) -> None:
        self._kernel, self._others = kernel, others
        tabulated = sites.centres().are_points and others.are_points
        self._tables = kernel.tables(*map(corners_of, sites.bounds()), corners) if tabulated else None
        self._columns = kernel.local_columns(others)
        self._vectors = kernel.barriers.vectors(others) if kernel.barriers else others.points[:, :0]

    def fill(self, sites: Sites, rows: Rows) -> None:
        if (support := sites.support) is None:
            self._at_points(sites, rows)
            return
        node, rows.values[:] = rows._replace(values=np.empty(len(rows.values))), 0
        for offset, weight in zip(support.offsets, support.weights, strict=True):
            self._at_points(replace(sites, points=sites.points + offset, support=None), node)
            np.multiply(node.values, weight, out=node.values)
            np.add(rows.values, node.values, out=rows.values)

    def _at_points(self, sites: Sites, rows: Rows) -> None:
        barriers = self._kernel.barriers
        vectors = barriers.vectors(sites) if barriers else None
        if self._tables is not None:
            _fill(self._tables, self._kernel.local_columns(sites), self._columns, rows, 0, len(sites))
            if vectors is not None:
                scale_rows(rows, vectors, self._vectors)
            return
        owners = np.repeat(np.arange(len(sites)), np.diff(rows.starts))
        for part in blocks(len(owners), _PAIRS_AT_A_TIME):
            pairs = sites[owners[part]], self._others[rows.columns[part].astype(np.int64)]
            rows.values[part] = paired_covariances(self._kernel, *pairs)


@compiled
def _fill(tables: KernelTables, points: Floats, others: Floats, rows: Rows, row: int, stop: int) -> None:
    """Evaluate the stored entries from `row` up to `stop`, a batch of lags at a time."""
    starts, columns, values = rows
    lags, work = np.empty((points.shape[1], BATCH)), np.empty((3, BATCH))
    for first in range(starts[row], starts[stop], BATCH):
        entry, last = first, min(first + BATCH, starts[stop])
        while entry < last:
            while starts[row + 1] <= entry:
                row += 1
            end = min(starts[row + 1], last)
            for axis in range(points.shape[1]):
                x, sign = points[row, axis], tables.pairing[axis]
                base, factor = (x, sign) if sign else (0.0, x)
                for i in range(entry, end):
                    there = others[np.uint32(columns[np.uint64(i)]), axis]
                    lags[axis, np.uint64(i - first)] = base + factor * there
            entry = end
        evaluate(tables, lags, values[first:last], work)


@compiled
def _add_diagonal(rows: Rows, diagonal: Floats) -> None:
    starts, columns, values = rows
    for row in range(diagonal.size):
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] == row:
                values[entry] += diagonal[row]
                break
