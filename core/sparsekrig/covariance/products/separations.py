"""How many sites lie within each distance of a typical one, estimated from a sample."""

import math

import numpy as np

from sparsekrig.schema import Floats

_ROWS, _COLUMNS = 96, 8000
_BITS = 20  # of a single-precision square that are dropped, which leaves eight bins to its octave
_WELL_COUNTED = 40  # sampled pairs; below that distance a power law takes over


class Separations:
    """The distribution of |transform @ lag| over pairs of points."""

    def __init__(self, points: Floats, transform: Floats) -> None:
        random, count = np.random.default_rng(0), len(points)
        chosen = [random.choice(count, min(most, count), replace=False) for most in (_ROWS, _COLUMNS)]
        rows, columns = (np.einsum("ij,kj->ik", transform, points[each] - points[0]) for each in chosen)
        unit = float(np.abs(columns).max()) or 1.0
        squares = np.zeros((rows.shape[1], columns.shape[1]), np.float32)
        for mine, theirs in zip(
            (rows / unit).astype(np.float32), (columns / unit).astype(np.float32), strict=True
        ):
            squares += np.square(np.subtract.outer(mine, theirs))
        bins = np.bincount(squares.view(np.int32).ravel() >> _BITS)
        bins[0] -= len(np.intersect1d(chosen[0], chosen[1]))  # a point is no neighbour of itself
        each, self.count = count / squares.size, count
        self.coincident, pairs = each * float(bins[0]), np.cumsum(np.append(0, bins[1:]))
        edges = (np.arange(1, len(bins) + 1, dtype=np.int32) << _BITS).view(np.float32).astype(float)
        start = min(int(np.searchsorted(pairs, _WELL_COUNTED)), len(pairs) - 1)
        self._logs = np.log(unit * np.sqrt(edges[start:])), np.log(each * np.maximum(pairs[start:], 1))
        wider = np.interp(self._logs[0][0] + 1, *self._logs) - self._logs[1][0]
        self._power = min(max(float(wider), 1.0), len(transform))

    def within(self, distances: Floats | float) -> Floats:
        """Return the mean number of other points within these distances, but not at 0."""
        logs = np.log(np.maximum(distances, 1e-300))
        return np.exp(np.interp(logs, *self._logs) + self._power * np.minimum(logs - self._logs[0][0], 0))

    @property
    def spacing(self) -> float:
        """The distance within which a point has one other."""
        below = min(-self._logs[1][0], 0) / self._power
        return math.exp(np.interp(0.0, self._logs[1], self._logs[0]) + below)
