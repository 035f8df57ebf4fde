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
    deciles = np.quantile(values, [0.1, 0.5, 0.9])
    if deciles[0] < 0 or deciles[2] == deciles[1]:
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


def _spread(distances: Floats, quantile: float, z: float) -> float:
    """Return the standard deviation that distances from a centre imply: by a quantile, or else their mean."""
    return float(np.quantile(distances, quantile) / z or distances.mean() * np.sqrt(np.pi / 2))


def _ratio(differences: Floats, spread: Floats, values: Floats) -> Floats:
    return differences / np.maximum(spread, _ROUNDING * np.abs(values).max() or 1.0)


def global_scores(values: Floats) -> Floats:
    """Return the distance from the median, over the spread on that side of it or on both, if that is more."""
    off = values - np.median(values)
    below, above = (_spread(np.maximum(side * off, 0), 0.9, _Z_90) for side in (-1, 1))
    both = _spread(np.abs(off), 0.8, _Z_90)
    return _ratio(off, np.maximum(np.where(off > 0, above, below), both), values)


def spatial_scores(points: Floats, values: Floats, given: Floats) -> tuple[Floats, Floats]:
    """Return each row's distance from the median of its neighbours as a z-score, and that median of `given`.

    The spread is the usual one of these distances, or that among the row's own neighbours if it is more. For
    a row further from its neighbours than usual, it grows as under a linear variogram.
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
    usual, overall = (_spread(np.abs(each), 0.8, _Z_90) for each in (off, values - np.median(values)))
    further = np.sqrt(np.maximum(reach / (np.median(reach) or 1.0), 1))
    return _ratio(off, np.maximum(np.minimum(usual * further, max(overall, usual)), local), values), expected
