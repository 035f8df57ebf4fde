"""The few rows that stand for data on disk: a fair sample, dense patches, and an outline."""

from collections.abc import Callable, Iterable

import numpy as np

from sparsekrig.engines.tiled.tile import row_hashes
from sparsekrig.schema import Floats, Indices

_DEGREES = 0.01  # the narrowest gap between longitudes that an outline keeps


def fair_choice(rows: Floats, count: int) -> Indices:
    """Choose at most `count` by a hash of their row numbers, so that the batches do not matter."""
    return _least(row_hashes(rows), count)


def _least(keys: np.ndarray, count: int) -> Indices:
    return np.arange(len(keys)) if len(keys) <= count else np.argpartition(keys, count)[:count]


def extremes(columns: Floats) -> Indices:
    """Return the rows that hold the least and the greatest of each column."""
    return np.append(columns.argmin(axis=0), columns.argmax(axis=0))


def patches(
    batches: Iterable[Floats], columns: slice, centres: Floats, spans: Floats, count: int
) -> list[Floats]:
    """Return for each centre the `count` records whose `columns` lie nearest to it, in units of `spans`."""

    def nearest(records: Floats, centre: Floats) -> Floats:
        return records[_least(np.square((records[:, columns] - centre) / spans).sum(axis=1), count)]

    found: list[list[Floats]] = [[] for _ in centres]
    for records in batches:
        for patch, centre in zip(found, centres, strict=True):
            patch[:] = [nearest(np.vstack([*patch, nearest(records, centre)]), centre)]
    return [patch for (patch,) in found]


def outline(batches: Iterable[Floats], convert: Callable[[Floats], Floats], *, geographic: bool) -> Floats:
    """Return a few of the coordinates, around which a grid lies as it does around all of them.

    The grid's system is that which `convert` leads to. If it is `geographic`, the grid starts after the
    widest gap in longitude, so the points on both sides of each gap are kept.
    """

    def thinned(points: Floats) -> Floats:
        chosen = extremes(converted := convert(points))
        if geographic:
            order = np.argsort(converted[:, 0])
            steps = np.flatnonzero(np.diff(np.floor(converted[order, 0] / _DEGREES)))
            chosen = np.concatenate([chosen, order[steps], order[steps + 1]])
        return points[np.unique(chosen)]

    kept: list[Floats] = []
    for points in batches:
        kept = [thinned(np.vstack([*kept, points]))]
    return kept[0]
