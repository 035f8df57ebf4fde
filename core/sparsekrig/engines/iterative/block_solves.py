"""Blocks of functionals, each kriged from its own local set, on threads or on a cluster.

Each block also measures the excess of its variances, which is what the other data would explain. With the
local weights λ, and ρ = k - S λ, the excess is ρ' inv(S) ρ. There are two ways to it.

Draws: with α = W'ξ for white noise ξ, the values y = S α have about the covariance S, and their exact
kriging is k'α, without a solve. The excess is the mean square by which the local kriging misses that.

Residuals: |W ρ|² over all data in range. That costs more, but is no random estimate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from sparsekrig.engines.costs import CORE_FLOPS
from sparsekrig.engines.iterative.local_sets import Functionals, LocalSets, Writer, whiten
from sparsekrig.errors import SingularSitesError
from sparsekrig.linalg.blas import LEFT, LOWER, NON_UNIT, PLAIN, TRANSPOSED, gemm, trsm
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.neighbourhoods.across_scales import TargetBlocks
from sparsekrig.runtime.cluster import Shared, map_units
from sparsekrig.runtime.jit import compiled, compiled_sum
from sparsekrig.runtime.progress import Stage
from sparsekrig.schema import Floats, Indices

DRAWS = 12

_TARGETS_AT_A_TIME = 256
_UNIT_SECONDS, _MOST_UNITS = 0.03, 256
BEYOND = 1.23, 1.12  # in ranges from a block: where ρ is computed, and where W ρ is


class Round(NamedTuple):
    """How blocks are solved."""

    size: int  # of each set
    real: type  # np.float32 or np.float64
    among: float  # core-seconds for a covariance between data, ...
    across: float  # ... and for an entry of a functional's k
    radius: float = 0.0  # if positive, the excess comes from the residuals at the data in this range ...
    in_range: float = 0.0  # ... which are about so many

    def flops(self, targets: Floats | float) -> Floats:
        size = self.size
        return size**2 * (size / 3 + np.add(targets, DRAWS)) + 2 * self.in_range * (size + 50) * np.asarray(
            targets
        )

    def seconds(self, targets: Floats | float) -> Floats:
        """Forecast the core-seconds of blocks with so many targets each."""
        size, wide, count = self.size, self.in_range, np.asarray(targets)
        entries = self.among * size * (size / 2 + wide) + self.across * count * (size + wide)
        double = self.flops(count) / (0.7 * CORE_FLOPS) + entries + wide * (3e-8 + 1e-8 * count)
        return 1e-4 + double / (1.5 if self.real is np.float32 else 1)


@dataclass(frozen=True, eq=False)
class Draws:
    values: Shared[Floats]  # y, shape (n, DRAWS)
    kriged: Floats  # k'α for each functional


def solve_blocks(
    sets: Shared[LocalSets],
    functionals: Functionals,
    found: TargetBlocks,
    how: Round,
    measure: "Draws | Shared[scipy.sparse.csr_array] | None",
    stage: Stage,
) -> Floats:
    """Return two rows: what each functional's set explains, and the excess, by draws or by W.

    The functionals are in the order of the blocks.
    """
    seconds = np.cumsum(how.seconds(np.diff(found.starts)))
    step = max(min(_UNIT_SECONDS, seconds[-1] / 4), seconds[-1] / _MOST_UNITS)

    def unit(run: Indices) -> tuple[object, ...]:
        rows = np.arange(found.starts[run[0]], found.starts[run[-1] + 1])
        measures = (
            (measure.values, measure.kriged[rows], None)
            if isinstance(measure, Draws)
            else (None, None, measure)
        )
        return sets, functionals[rows], found[run], how, *measures

    runs, parts = np.split(np.arange(len(found)), np.flatnonzero(np.diff(seconds // step)) + 1), []
    for part in map_units(_solve_run, map(unit, runs)):
        parts.append(part)
        stage.advance(part.shape[1])
    return np.hstack(parts)


def _solve_run(
    sets: LocalSets,
    functionals: Functionals,
    found: TargetBlocks,
    how: Round,
    draws: Floats | None,
    kriged: Floats | None,
    whitener: "scipy.sparse.csr_array | None",
) -> Floats:
    results, write = np.zeros((2, len(functionals))), functionals.writer(sets)
    if draws is None or kriged is None:
        draws, kriged = np.empty((len(sets.data), 0)), np.empty((len(functionals), 0))
    factor: Floats = np.empty((how.size, how.size), how.real)
    room: Floats = np.empty((_TARGETS_AT_A_TIME + DRAWS, how.size), how.real)
    residuals = None if whitener is None else _Residuals(sets, whitener, how)
    chosen, starts = sets.search.members(found.boxes, how.size), found.starts.tolist()
    for box, members, first, last in zip(found.boxes, chosen, starts, starts[1:], strict=False):
        try:
            sets.factorise(members, factor)
        except SingularSitesError:
            if how.real is np.float64:
                raise
            results[1, first:last] = np.inf
            continue
        if residuals:
            residuals.move_to(box, members)
        for start in range(first, last, _TARGETS_AT_A_TIME):
            part = slice(start, min(start + _TARGETS_AT_A_TIME, last))
            write(part, members, room)
            _explain(factor, room, members, draws, kriged[part], results[0, part], results[1, part])
            if residuals:
                results[1, part] = residuals.squares(factor, room, write, part)
    return results


class _Residuals:
    """|W ρ|² over the data in range of one block after another."""

    def __init__(self, sets: LocalSets, whitener: "scipy.sparse.csr_array", how: Round) -> None:
        self._sets, self._whitener, self._how = sets, whitener, how
        self._slots = np.full(len(sets.data), -1, np.int32)
        self._room: Floats = np.empty(0, how.real)

    def move_to(self, box: Floats, members: Indices) -> None:
        """Take the rows of W a little past the range. Their columns, at which ρ is needed, reach farther."""
        sets, how, whitener = self._sets, self._how, self._whitener
        self._near, rows = (sets.search.near(box, beyond * how.radius) for beyond in BEYOND)
        if len(self._room) < (needed := len(self._near) * how.size):
            self._room = np.empty(2 * needed, how.real)
        self._covariances = self._room[:needed].reshape(how.size, len(self._near))
        if needed:
            sets.assembler.between(members, self._near, self._covariances)
        self._slots[self._near] = np.arange(len(self._near))
        self._slots[members] = -1  # there ρ is 0
        width = whitener.indptr[1]
        columns, values = whitener.indices.reshape(-1, width), whitener.data.reshape(-1, width)
        self._rows = Rows(
            np.empty(len(rows) + 1, np.int32), *(np.empty(len(rows) * width, t) for t in (np.int32, how.real))
        )
        _take_rows(columns, values, rows, self._slots, *self._rows)
        self._slots[self._near] = -1

    def squares(self, factor: Floats, whitened: Floats, write: Writer, part: slice) -> Floats:
        """The first rows of `whitened` hold inv(U') k for these functionals, and are overwritten."""
        (starts, columns, values), count = self._rows, part.stop - part.start
        if len(starts) == 1:
            return np.zeros(count)
        residuals = np.empty((count, len(self._near)), self._how.real)
        write(part, self._near, residuals)
        _subtract_kriged(factor, whitened, self._covariances, residuals)
        shape = len(starts) - 1, len(self._near)
        images = (
            scipy.sparse.csr_array((values[: starts[-1]], columns[: starts[-1]], starts), shape) @ residuals.T
        )
        return np.einsum("ij,ij->j", images, images)


@compiled_sum
def _explain(
    factor: Floats,
    rows: Floats,
    members: Indices,
    draws: Floats,
    kriged: Floats,
    explained: Floats,
    missed: Floats,
) -> None:
    """Whiten the first rows, which hold k, and after them the draws at the members."""
    (count, extra), size = kriged.shape, len(members)
    for j in range(size):
        for draw in range(extra):
            rows[count + draw, j] = draws[members[j], draw]
    whiten(factor, rows[: count + extra])
    local = np.empty((count, extra), rows.dtype)
    if extra:
        gemm(TRANSPOSED, PLAIN, extra, count, size, 1.0, rows[count:], size, rows, size, 0.0, local, extra)
    for i in range(count):
        total = 0.0
        for j in range(size):
            total += np.float64(rows[i, j]) ** 2
        explained[i] = total
        for draw in range(extra):
            missed[i] += (local[i, draw] - kriged[i, draw]) ** 2 / extra


@compiled
def _subtract_kriged(factor: Floats, whitened: Floats, covariances: Floats, residuals: Floats) -> None:
    """Turn the rows of `residuals` from k into k - S λ, given S between the members and the near data."""
    (count, wide), size = residuals.shape, len(factor)
    trsm(LEFT, LOWER, TRANSPOSED, NON_UNIT, size, count, 1.0, factor, size, whitened, size)
    gemm(PLAIN, PLAIN, wide, count, size, -1.0, covariances, wide, whitened, size, 1.0, residuals, wide)


@compiled
def _take_rows(
    columns: np.ndarray,
    values: Floats,
    rows: Indices,
    slots: np.ndarray,
    starts: np.ndarray,
    kept_columns: np.ndarray,
    kept_values: Floats,
) -> None:
    """Write some rows in compressed form, with the columns renumbered by `slots`, where -1 drops one."""
    starts[0] = count = 0
    for i, row in enumerate(rows):
        for j in range(columns.shape[1]):
            slot = slots[np.uint32(columns[np.uint64(row), j])]
            kept_columns[np.uint64(count)], kept_values[np.uint64(count)] = slot, values[np.uint64(row), j]
            count += slot >= 0
        starts[i + 1] = count
