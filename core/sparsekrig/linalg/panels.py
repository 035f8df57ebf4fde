"""The entries of a sparse Cholesky factor, and the sizes below which a term is lost to rounding.

Cholesky in floating point gives the exact factor of a matrix whose entry (i, j) has moved by some
ROUNDOFF * sqrt(S[i, i] S[j, j]) for each term of its sum. The tolerances here are no larger, for any i
and j, so leaving out a term within them adds no more error than computing it could.
"""

from typing import NamedTuple

import numpy as np

from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.linalg.symbolic import Fronts, node_shape
from sparsekrig.linalg.tiles import TILE, Tiled, measure, tile_count
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

ROUNDOFF = 2.0**-53


class Tolerances(NamedTuple):
    matrix: float  # in an entry of S
    factor: float  # of L
    inverse: float  # of inv(S)
    vector: float  # of a right-hand side whose largest entry is 1


class Panels(NamedTuple):
    values: Floats  # node by node, from fronts.panel_starts
    peaks: Floats  # of the tiles of L11 and then L21, node by node
    peak_starts: Indices
    tolerances: Tolerances

    @classmethod
    def blank(cls, matrix: Rows, fronts: Fronts) -> "Panels":
        own, widths = -(-np.diff(fronts.first) // TILE), -(-np.diff(fronts.boundary_starts) // TILE)
        peak_starts = np.append(0, np.cumsum(own * (own + widths)))
        least, most = _diagonal_range(matrix)
        # A matrix whose diagonal is not positive is refused while it is factorised.
        sizes = (least, least / most**0.5, 1 / most, (least / most) ** 0.5) if least > 0 else (0.0,) * 4
        tolerances = Tolerances(*(ROUNDOFF * size for size in sizes))
        return cls(np.zeros(fronts.panel_starts[-1]), np.zeros(peak_starts[-1]), peak_starts, tolerances)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.peaks.nbytes


@compiled
def _diagonal_range(matrix: Rows) -> tuple[float, float]:
    starts, columns, values = matrix
    least, most = np.inf, 0.0
    for row in range(starts.size - 1):
        for entry in range(starts[row], starts[row + 1]):
            if columns[np.uint64(entry)] == row:
                least, most = min(least, values[entry]), max(most, values[entry])
                break
    return (least, most) if most > 0 else (0.0, 0.0)


@compiled
def blocks_of(fronts: Fronts, panels: Panels, node: int) -> tuple[Tiled, Tiled]:
    """Return L11 and L21: the node's columns of L, on its own rows and on its boundary."""
    own, width = node_shape(fronts, node)
    values, tiles = panels.values[fronts.panel_starts[node] :], tile_count(own)
    peaks = panels.peaks[panels.peak_starts[node] : panels.peak_starts[node + 1]]
    grid = peaks.reshape(tiles + tile_count(width), tiles)
    return (
        Tiled(values, own, own, 1, own + width, grid[:tiles, :]),
        Tiled(values[own:], width, own, 1, own + width, grid[tiles:, :]),
    )


@compiled
def measure_panels(fronts: Fronts, panels: Panels) -> None:
    for node in range(fronts.parent.size):
        for block in blocks_of(fronts, panels, node):
            measure(block, panels.tolerances.factor)
