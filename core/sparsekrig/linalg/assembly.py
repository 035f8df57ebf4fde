"""Covariance matrices between sites: sparse through neighbour search, or dense in blocks."""

from functools import reduce

import numpy as np

from sparsekrig.compiled import compiled
from sparsekrig.geometry.neighbours import build_tree, count_within, list_within
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.rows import ENTRY_BYTES, Rows
from sparsekrig.memory import require_memory
from sparsekrig.models.kernel import BATCH, Kernel, Program, evaluate
from sparsekrig.parallel import blocks, map_tasks
from sparsekrig.schema import Floats, Indices

SMALLER_PROBLEM = (
    "Use a model with a shorter compact support, multiply it by a taper, or use the vecchia engine."
)

_SAMPLE = 512
_ENTRIES_A_TASK = 500_000


class Assembler:
    """The sparse covariance of a compact kernel between any sites, as rows, and fixed ones, as columns."""

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        self.kernel, self.sites = kernel, sites
        self._centre = sites.points[0] if len(sites) else np.zeros(sites.dim)  # keeps the digits of UTM
        self._supports = kernel.supports()
        self._trees = [build_tree(self._map(sites, support)) for support in self._supports]

    @classmethod
    def probe(cls, kernel: Kernel, sites: Sites) -> float:
        """Estimate the entries in a row of the covariance among these sites, without a tree of them all."""
        thinned = sites.sample(8000)
        others = max(cls(kernel, thinned).mean_neighbours(thinned) - 1, 0)
        return 1 + others * (len(sites) - 1) / max(len(thinned) - 1, 1)

    def mean_neighbours(self, sites: Sites, stretch: float = 1.0) -> float:
        """Estimate the entries of a row from a sample, for a support `stretch` times as wide."""
        sites = sites.sample(_SAMPLE)
        total = sum(
            count_within(tree, self._map(sites, support), stretch).sum()
            for tree, support in zip(self._trees, self._supports, strict=True)
        )
        return min(total / max(len(sites), 1), len(self.sites))

    def pattern(self, sites: Sites, stretch: float = 1.0) -> Rows:
        """Return rows without values that hold every pair within the support."""
        parts = []
        for tree, support in zip(self._trees, self._supports, strict=True):
            queries = self._map(sites, support)
            radius = stretch + 16 * np.finfo(float).eps * np.abs(queries).max(initial=1)
            self._require_entries(len(sites) * self.mean_neighbours(sites, stretch), sites)
            counts = count_within(tree, queries, radius)
            self._require_entries(counts.sum(), sites)
            parts.append(Rows(*list_within(tree, queries, radius, counts), np.empty(0)))
        nothing = Rows(np.zeros(len(sites) + 1, np.int64), np.empty(0, np.int32), np.empty(0))
        return reduce(self._unite, parts) if parts else nothing

    def across(self, sites: Sites) -> Rows:
        """Return the covariances of `sites` with the fixed ones, without stored zeros."""
        starts, columns, _ = self.pattern(sites)
        rows = Rows(starts, columns, np.empty(len(columns)))
        program = self.kernel.program(sites.points, self.sites.points)
        map_tasks(
            lambda part: _fill(program, sites.points, self.sites.points, rows, part.start, part.stop),
            blocks(len(sites), _ENTRIES_A_TASK * len(sites) // max(len(columns), 1)),
        )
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

    def _map(self, sites: Sites, support: Floats) -> Floats:
        return np.einsum("ij,kj->ik", sites.points - self._centre, support)  # BLAS would wake its threads

    def _unite(self, one: Rows, other: Rows) -> Rows:
        a, b = (rows._replace(values=np.ones(len(rows.columns), bool)) for rows in (one, other))
        return Rows.of(a.to_scipy(len(self.sites)) + b.to_scipy(len(self.sites)))

    def _require_entries(self, entries: float, sites: Sites) -> None:
        subject = f"A covariance matrix of {len(sites):,} rows with {entries / max(len(sites), 1):,.0f} entries each"
        require_memory(ENTRY_BYTES * entries, subject, remedy=SMALLER_PROBLEM)


def dense_covariance(kernel: Kernel, sites: Sites, others: Sites) -> Floats:
    """Return the covariance of each site with each of the others, shape (len(sites), len(others))."""
    subject = f"A dense covariance matrix of {len(sites):,} x {len(others):,}"
    require_memory(8.0 * len(sites) * len(others), subject, remedy=SMALLER_PROBLEM)
    program, matrix = kernel.program(sites.points, others.points), np.empty((len(sites), len(others)))
    everyone = np.arange(len(others), dtype=np.int32)

    def fill(part: slice) -> None:
        count = part.stop - part.start
        starts: Indices = np.arange(count + 1) * len(others)
        rows = Rows(starts, np.tile(everyone, count), matrix[part].reshape(-1))
        _fill(program, sites.points[part], others.points, rows, 0, count)

    map_tasks(fill, blocks(len(sites), _ENTRIES_A_TASK // max(len(others), 1)))
    return matrix


@compiled
def _fill(program: Program, points: Floats, others: Floats, rows: Rows, row: int, stop: int) -> None:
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
                x = points[row, axis]
                for i in range(entry, end):
                    lags[axis, np.uint64(i - first)] = x - others[np.uint32(columns[np.uint64(i)]), axis]
            entry = end
        evaluate(program, lags, values[first:last], work)


@compiled
def _add_diagonal(rows: Rows, diagonal: Floats) -> None:
    starts, columns, values = rows
    for row in range(diagonal.size):
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] == row:
                values[entry] += diagonal[row]
                break
