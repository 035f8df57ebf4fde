"""Queries on disk: sorted by tile for the work, and their answers sorted back by query."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sparsekrig.engines.tiled.tiling import Tiling
from sparsekrig.geometry.blocks import Support
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.system import Kriged, Query
from sparsekrig.schema import Floats
from sparsekrig.streaming.store import Buckets


class _Group:
    """The sites of like queries, which a tile kriges in one go.

    A record holds the query's number, the site's place in it, its node count, its point and any direction.
    """

    def __init__(self, example: Query, folder: Path) -> None:
        self._example, self._variance = example.sites[np.zeros(1, np.int64)], example.variance
        self._sites, self._nodes = Buckets(folder / "sites"), Buckets(folder / "nodes")
        self._own_nodes = example.sites.support is not None and not example.sites.support.shared

    def add(self, tile: int, number: int, rows: np.ndarray, sites: Sites) -> None:
        counts = sites.support.counts if sites.support else np.ones(len(rows))
        directions = [] if sites.direction is None else [sites.direction]
        self._sites.append(
            tile, np.column_stack([np.full(len(rows), number), rows, counts, sites.points, *directions])
        )
        if self._own_nodes and sites.support:
            self._nodes.append(tile, np.column_stack(sites.support.nodes(np.zeros_like(sites.points))[:2]))

    def read(self, tile: int) -> tuple[Floats, Query] | None:
        """Return the number and place of each of a tile's sites, and the sites as a query without trend."""
        if not len(records := self._sites.read(tile)):
            return None
        sites, (points, direction) = (
            self._example[np.zeros(len(records), np.int64)],
            np.hsplit(records[:, 3:], [self._example.dim]),
        )
        sites = replace(sites, points=points, direction=direction.copy() if direction.size else None)
        if self._own_nodes and sites.support:
            nodes, counts = self._nodes.read(tile), records[:, 2].astype(np.int64)
            sites = replace(
                sites, support=Support.in_turn(nodes[:, :-1], nodes[:, -1], counts, sites.support.spans)
            )
        return records[:, :2], Query(sites, np.zeros((len(sites), 1)), self._variance)


class StoredQueries:
    def __init__(self, tiling: Tiling, folder: Path) -> None:
        self._tiling, self._folder, self.count = tiling, folder, 0
        self._groups: dict[tuple[object, ...], _Group] = {}
        self._trends, self._answers = Buckets(folder / "trends"), Buckets(folder / "answers")
        self._with_variance: list[bool] = []

    def add(self, query: Query) -> None:
        sites, support = query.sites, query.sites.support
        shape = support and (
            support.spans.tobytes(),
            support.shared and np.c_[support.offsets, support.weights].tobytes(),
        )
        if (key := (query.variance, sites.direction is None, shape)) not in self._groups:
            self._groups[key] = _Group(query, self._folder / f"group-{len(self._groups)}")
        for tile, rows in self._tiling.members(sites.points).items():
            self._groups[key].add(tile, self.count, rows, sites[rows])
        self._trends.append(self.count, np.column_stack([np.arange(len(sites)), query.trend]))
        self._with_variance.append(query.variance)
        self.count += 1

    def of_tile(self, tile: int) -> list[tuple[Floats, Query]]:
        return [found for group in self._groups.values() if (found := group.read(tile))]

    def add_answers(self, records: Floats) -> None:
        """File a tile's records, as `answer_records` makes them."""
        for number in np.unique(records[:, 0]).astype(int).tolist():
            self._answers.append(number, records[records[:, 0] == number, 1:])

    def answer(self, number: int) -> Kriged:
        records, trend = self._answers.read(number), self._trends.read(number)[:, 1:]
        records = records[np.argsort(records[:, 0], kind="stable")]
        values, unexplained = np.hsplit(records[:, 3:], [records.shape[1] - 3 - trend.shape[1]])
        variance = records[:, 2] if self._with_variance[number] else None
        return Kriged(values, trend + unexplained, variance, records[:, 1] > 0)


def answer_records(labels: Floats, kriged: Kriged) -> Floats:
    variance = np.zeros(len(labels)) if kriged.variance is None else kriged.variance
    return np.column_stack([labels, kriged.isolated, variance, kriged.values, kriged.unexplained])
