"""How targets lie among the data, and at which of them a mean is most likely to be wrong."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from numpy.typing import NDArray

from sparsekrig.covariance.products.product import MatrixProduct
from sparsekrig.geometry.sites import Sites
from sparsekrig.neighbourhoods.inverse_factor import OrderedData
from sparsekrig.schema import Floats, Indices

_POOL = 4000  # targets that are ranked by their distance
_NODES = 20  # of averages, that take as long to check as one target


@dataclass(frozen=True, eq=False)
class Surroundings:
    data: OrderedData
    targets: Sites
    points: Floats  # in the coordinates of the ordering
    squares: Floats  # the squared distance to the nearest datum
    isolated: NDArray[np.bool_]  # whether no datum is correlated with the target

    @classmethod
    def of(cls, data: OrderedData, targets: Sites) -> Self:
        points = data.scaled(targets.points)
        nearest, squares = data.nearest(points)
        isolated = data.covariance.uncorrelated(targets.points, data.sites.points[nearest])
        if targets.support is not None and isolated.any():
            nodes, _, owners = targets[isolated].nodes()
            isolated[isolated] = np.bincount(owners, ~cls.of(data, nodes).isolated) == 0
        return cls(data, targets, points, squares, isolated)

    def on_exact_data(self) -> "scipy.sparse.csr_array":
        """Return the matrix that gives each target that was observed without noise the mean of its data."""
        data, targets, finder = self.data, self.targets, self.data.finder
        hits = np.flatnonzero((self.squares == 0) & (targets.support is None))
        counts = finder.count(targets.points[hits], 0.0) if len(hits) else hits
        rows, owners = (
            finder.list(targets.points[hits], 0.0, counts) if len(hits) else hits,
            np.repeat(hits, counts),
        )
        both = Sites.join([data.sites[rows.astype(np.int64)], targets[owners].centres()])
        same = data.noise[rows] == 0
        for column in (both.mix, both.direction):
            same &= column is None or (column[: len(rows)] == column[len(rows) :]).all(axis=1)
        weights = 1 / np.bincount(owners[same])[owners[same]]
        return scipy.sparse.csr_array((weights, (owners[same], rows[same])), (len(targets), len(data)))

    def probes(self, suspects: Indices, product: MatrixProduct, count: int) -> Indices:
        """Return about `count` targets: next to suspect data, at the edges, and at all distances from data.

        Those reach from right beside a datum, where the standard deviation is least, to the widest gap. The
        nearest of the targets beyond the product's meshes is among them.
        """
        axes, squares = np.ascontiguousarray(self.points.T), self.squares
        pool = np.flatnonzero(squares > 0) if squares.any() else np.arange(len(squares))
        chosen = [pool[squares[pool].argmax()], pool[squares[pool].argmin()]]
        beyond = product.beyond(self.targets)
        chosen += [np.where(beyond, squares, np.inf).argmin()] * bool(beyond.any())
        for point in self.data.scaled(self.data.sites.points[suspects]):
            chosen.append(np.square(axes - point[:, None]).sum(axis=0).argmin())
        chosen += [axes.sum(axis=0).argmin(), axes.sum(axis=0).argmax()][: 1 + (count > 12)]
        pool = np.random.default_rng(0).choice(pool, min(len(pool), _POOL), replace=False)
        ranked, further = pool[np.argsort(squares[pool])], max(count - len(chosen), 3)
        # A mesh's errors are largest about one cell from the data, where few of the targets may lie.
        ranks, cells = [np.linspace(0, len(ranked), further // 3 + 2)[1:-1]], product.cells(self.data.metric)
        for cell in cells:
            low, high = np.searchsorted(squares[ranked], np.square([cell / 2, 2.5 * cell]))
            ranks.append(np.linspace(min(low, 0.9 * high), high, 2 * further // 3 // len(cells) + 2)[1:-1])
        at = np.minimum(np.concatenate(ranks).astype(np.int64), len(ranked) - 1)
        rows = np.array(list(dict.fromkeys([*chosen, *ranked[at]])))
        if (support := self.targets.support) is None:
            return rows
        return rows[np.append(0, support.counts[rows[1:]]).cumsum() <= _NODES * count]
