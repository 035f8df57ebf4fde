"""Statistics at each target, gathered as realisations stream by, in memory that their number does not set."""

import numpy as np

from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats

BINS = 128

_MOST_KEPT = 1 << 24  # values; up to here quantiles are read from the realisations themselves
_PILOT = 64  # realisations that set the span of each target's histogram
_SPAN = 6.0  # standard deviations to each side
_TARGETS_AT_A_TIME = 4096


class RunningMoments:
    """Mean and standard deviation, by Chan, Golub and LeVeque's pairwise update, which does not cancel."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self._squares = 0, np.zeros(size), np.zeros(size)

    def add(self, fields: Floats) -> None:
        total = self.count + len(fields)

        def update(part: slice) -> None:
            shifted = fields[:, part] - fields[0, part]  # a target that never varies then has exactly 0
            middle = shifted.mean(axis=0)
            shifted -= middle
            step = middle + fields[0, part] - self.mean[part]
            self._squares[part] += np.einsum("ij,ij->j", shifted, shifted)
            self._squares[part] += step * self.count * (len(fields) / total) * step
            self.mean[part] += step * (len(fields) / total)

        map_tasks(update, blocks(len(self.mean), _TARGETS_AT_A_TIME))
        self.count = total

    def standard_deviation(self) -> Floats:
        """Return the sample standard deviation of two or more realisations."""
        return np.sqrt(self._squares / (self.count - 1))


class Exceedance:
    """How often each target is above each threshold, and how much is above it in each realisation."""

    def __init__(self, thresholds: tuple[float, ...], areas: Floats) -> None:
        self._thresholds, self._areas = thresholds, areas
        self._counts = np.zeros((len(thresholds), len(areas)))
        self._totals: list[Floats] = []

    def add(self, fields: Floats) -> None:
        totals = np.empty((len(self._thresholds), len(fields)))
        for threshold, counts, total in zip(self._thresholds, self._counts, totals, strict=True):
            above = fields > threshold
            counts += above.sum(axis=0)
            total[:] = np.einsum("ij,j->i", above, self._areas)
        self._counts[:, np.isnan(fields[0])] = np.nan
        self._totals.append(totals)

    def areas(self) -> Floats:
        """Return the area above each threshold in each realisation, shape (thresholds, count)."""
        return np.hstack(self._totals)

    def probabilities(self) -> Floats:
        return self._counts / sum(totals.shape[1] for totals in self._totals)


class Quantiles:
    """Quantiles, as `numpy.quantile` defines them, of fields that are roughly Gaussian at each target.

    They are exact while all realisations are few enough to keep. Past that, each target has a histogram
    whose bins are about a tenth of its standard deviation wide, and the error is under one bin.
    """

    def __init__(self, count: int, size: int) -> None:
        self.exact = self.keeps_all(count, size)
        self._count, self._seen = count, 0
        self._kept = np.empty((count if self.exact else _PILOT, size))
        if not self.exact:
            self._bins = np.zeros((size, BINS), np.min_scalar_type(count))
            self._start, self._width = np.empty(size), np.empty(size)
            self._lowest, self._highest = np.full(size, np.inf), np.full(size, -np.inf)

    @staticmethod
    def keeps_all(count: int, size: int) -> bool:
        return count <= 2 * _PILOT or count * size <= _MOST_KEPT

    @classmethod
    def memory_bytes(cls, count: int, size: int) -> float:
        return size * (8.0 * count if cls.keeps_all(count, size) else 8.0 * _PILOT + 4 * BINS + 32)

    def add(self, fields: Floats) -> None:
        taken = fields[: max(len(self._kept) - self._seen, 0)]
        self._kept[self._seen : self._seen + len(taken)] = taken
        self._seen += len(fields)
        if self.exact or self._seen < _PILOT:
            return

        def tally(part: slice) -> None:
            if len(taken):
                pilot = self._kept[:, part]
                self._width[part] = 2 * _SPAN / BINS * pilot.std(axis=0)
                self._start[part] = pilot.mean(axis=0) - BINS / 2 * self._width[part]
                self._tally(pilot, part)
            self._tally(fields[len(taken) :, part], part)

        map_tasks(tally, blocks(fields.shape[1], _TARGETS_AT_A_TIME))

    def at(self, probabilities: tuple[float, ...]) -> Floats:
        """Return a row for each probability."""
        read = (lambda p, part: np.quantile(self._kept[:, part], p, axis=0)) if self.exact else self._read
        parts = blocks(self._kept.shape[1], _TARGETS_AT_A_TIME)
        return np.hstack(map_tasks(lambda part: read(probabilities, part), parts))

    def _tally(self, fields: Floats, part: slice) -> None:
        width, size = self._width[part], part.stop - part.start
        place = np.nan_to_num((fields - self._start[part]) / np.where(width > 0, width, np.inf))
        cells = np.clip(place, 0, BINS - 1).astype(np.int64) + BINS * np.arange(size)
        self._bins[part] += (
            np.bincount(cells.ravel(), minlength=BINS * size).reshape(size, BINS).astype(self._bins.dtype)
        )
        self._lowest[part] = np.minimum(self._lowest[part], fields.min(axis=0, initial=np.inf))
        self._highest[part] = np.maximum(self._highest[part], fields.max(axis=0, initial=-np.inf))

    def _read(self, probabilities: tuple[float, ...], part: slice) -> Floats:
        bins, lowest, highest = self._bins[part], self._lowest[part], self._highest[part]
        totals, targets = np.cumsum(bins, axis=1, dtype=np.int64), np.arange(len(bins))

        def ranked(rank: int) -> Floats:
            """Return the value of this rank from 0, taking those in a bin to be evenly spread."""
            if rank == 0 or rank >= self._count - 1:
                return highest if rank else lowest
            cell = (totals <= rank).sum(axis=1)
            place = cell + 1 - (totals[targets, cell] - rank - 0.5) / bins[targets, cell]
            return np.clip(self._start[part] + place * self._width[part], lowest, highest)

        ranks = [divmod(probability * (self._count - 1), 1) for probability in probabilities]
        return np.array(
            [(1 - rest) * ranked(int(rank)) + rest * ranked(int(rank) + 1) for rank, rest in ranks]
        )
