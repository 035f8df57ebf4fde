"""Values that stand out from all others, or from their neighbours. No model is needed.

Each row gets a robust z-score, and `outlying` names those beyond Bonferroni's bound. Skewed values are first
taken to a scale on which they are about symmetric, or the whole of a long tail would be named.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats

Scale = Literal["linear", "square_root", "log"]

NEIGHBOURS = 8
FEWEST_ROWS = 10

_Z_90 = 1.2815515655446004
_Z_75 = 0.6744897501960817
_ROWS_A_TASK = 50_000
_SYMMETRIC = 0.15  # a skew of the deciles that is left alone
_ROUNDING = 1e-12  # of the largest value


def symmetrised(values: Floats) -> tuple[Floats, Scale]:
    """Return the values on the scale where their outer deciles are most alike in distance from the median."""
    raised = values[values > values.min()]  # many zeros say nothing of the tail
    deciles = np.quantile(raised if len(raised) else values, [0.1, 0.5, 0.9])
    if deciles[0] <= 0 or deciles[2] == deciles[1]:
        return values, "linear"
    unit = np.quantile(values[values > 0], 0.1) / 2
    scales: dict[Scale, Callable[[Floats], Floats]] = {
        "linear": lambda v: v,
        "square_root": lambda v: np.sign(v) * np.sqrt(np.abs(v)),
        "log": lambda v: np.arcsinh(v / unit),  # a logarithm that passes through 0
    }

    def skew(scale: Scale) -> float:
        low, middle, high = scales[scale](deciles)
        return max(abs(high + low - 2 * middle) / (high - low), _SYMMETRIC)

    best = min(scales, key=skew)
    return scales[best](values), best


def _spread(distances: Floats) -> float:
    """Return the standard deviation that distances from a centre imply. Ties with it count only among few."""
    if len(apart := distances[distances > 0]) < FEWEST_ROWS:
        return float(np.quantile(distances, 0.8) / _Z_90 or distances.mean() * np.sqrt(np.pi / 2))
    return float(np.quantile(apart, 0.8) / _Z_90)


def _ratio(differences: Floats, spread: Floats, values: Floats) -> Floats:
    return differences / np.maximum(spread, _ROUNDING * np.abs(values).max() or 1.0)


def global_scores(values: Floats) -> Floats:
    """Return the distance from the median, over the spread on that side of it or on both, if that is more."""
    off = values - np.median(values)
    below, above, both = map(_spread, (np.maximum(-off, 0), np.maximum(off, 0), np.abs(off)))
    return _ratio(off, np.maximum(np.where(off > 0, above, below), both), values)


def spatial_scores(points: Floats, values: Floats, given: Floats) -> tuple[Floats, Floats]:
    """Return each row's distance from the median of its neighbours as a z-score, and that median of `given`.

    The spread is that of these distances among rows whose neighbours are about as far away, or that among
    the row's own neighbours if it is more. For the few loneliest rows it grows in proportion to the lag,
    since no variogram rises faster.
    """
    from scipy.spatial import KDTree

    tree, count = KDTree(points, balanced_tree=False, compact_nodes=False), len(points)
    off, local, reach, expected = np.empty((4, count))
    stage = Stage("Comparing neighbours", count)

    def compare(part: slice) -> None:
        rows = tree.indices[part]  # near in space, and so in memory
        lengths, found = tree.query(points[rows], NEIGHBOURS + 1)
        others = np.where(found == rows[:, None], found[:, :1], found)[:, 1:]
        around, middle = np.sort(values[others], axis=1), slice(NEIGHBOURS // 2 - 1, NEIGHBOURS // 2 + 1)
        off[rows], reach[rows] = values[rows] - around[:, middle].mean(axis=1), lengths[:, 1:].mean(axis=1)
        local[rows] = (around[:, -2] - around[:, 1]) / (2 * _Z_75)  # which one wrong neighbour cannot inflate
        expected[rows] = np.sort(given[others], axis=1)[:, middle].mean(axis=1)
        stage.advance(len(rows))

    map_tasks(compare, blocks(count, _ROWS_A_TASK))
    usual, overall = _spread(np.abs(off)), _spread(np.abs(values - np.median(values)))
    further = np.maximum(reach / (np.median(reach) or 1.0), 1)
    spread, octaves = np.minimum(usual * further, overall), np.ceil(np.log2(further)).astype(np.int64)
    for octave in np.flatnonzero(np.bincount(octaves) >= 2 * FEWEST_ROWS):
        spread[octaves == octave] = _spread(np.abs(off[octaves == octave]))
    return _ratio(off, np.maximum(np.maximum(spread, usual), local), values), expected
