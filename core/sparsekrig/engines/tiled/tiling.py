"""A KD-tree of boxes that share the work evenly and together cover all space."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sparsekrig.covariance.covariance import Covariance
from sparsekrig.geometry.sites import Sites
from sparsekrig.schema import Floats, Indices

SAMPLE = 200_000  # sites from which the tiles of any number are drawn

_SIDE = 11  # halos: wider tiles cost more for each point, and narrower ones are mostly halo
_FEWEST, _MOST = 8_000, 60_000  # data in a tile of ordinary density


class Box(NamedTuple):
    low: Floats
    high: Floats

    def widened(self, margin: Floats) -> "Box":
        return Box(self.low - margin, self.high + margin)

    def holds(self, points: Floats) -> NDArray[np.bool_]:
        inside = np.ones(len(points), bool)
        for axis, column in enumerate(points.T):
            inside &= (column >= self.low[axis]) & (column < self.high[axis])
        return inside


def local_neighbours(covariance: Covariance, sample: Sites, count: int) -> Floats:
    """Estimate the entries in each sampled site's row among all `count` sites.

    A thin sample has few within the support, so they are counted in a wider one and scaled back.
    """
    assembler, stretch = covariance.sparse(sample), 1.0
    while (found := assembler.mean_neighbours(sample, stretch)) < min(
        12, len(sample) / 2
    ) and stretch**covariance.dim < count / len(sample):
        stretch *= 1.3
    filled = math.log(max(assembler.mean_neighbours(sample, 1.5 * stretch) - 1, 1) / max(found - 1, 1), 1.5)
    others = np.maximum(assembler.neighbour_counts(sample, stretch) - 1, 0)
    return 1 + others * (count / len(sample)) / stretch ** max(filled, 1)


@dataclass(frozen=True)
class Tiling:
    """Inner node i sends a point with x[axes[i]] < offsets[i] to branches[i, 0]; ~t there is tile t."""

    axes: Indices
    offsets: Floats
    branches: Indices
    cores: list[Box]

    @classmethod
    def of(cls, points: Floats, neighbours: Floats, count: int, halo: Floats, size: int | None) -> Self:
        """Tile `count` sites, of which `points` are a sample with so many `neighbours`.

        At equal cost a tile holds sites in inverse proportion to their neighbours, so those are the weights.
        """
        if size is None:
            cut = np.isfinite(halo)
            spans = np.maximum(np.ptp(points, axis=0)[cut] / (_SIDE * halo[cut]), 1)
            size = int(np.clip(count / spans.prod(), _FEWEST, _MOST))
        axes, offsets, branches, cores = list[int](), list[float](), list[tuple[int, int]](), list[Box]()

        def split(members: Indices, core: Box, parts: int) -> int:
            chosen = points[members]
            spans = np.ptp(chosen, axis=0) / halo
            if parts < 2 or spans.max() < 1:  # narrower than its halo, a tile gains nothing by being cut
                cores.append(core)
                return ~(len(cores) - 1)
            axis = int(spans.argmax())
            order = np.argsort(chosen[:, axis])
            along, work = chosen[order, axis], np.cumsum(neighbours[members[order]])
            middle = along[min(work.searchsorted(work[-1] * (parts // 2) / parts), len(along) - 1)]
            at = along.searchsorted(middle) or along.searchsorted(middle, side="right")
            offset, node = (
                max((along[at - 1] + along[at]) / 2, np.nextafter(along[at - 1], np.inf)),
                len(axes),
            )
            axes.append(axis)
            offsets.append(offset)
            branches.append((0, 0))
            on_axis = np.arange(len(halo)) == axis
            branches[node] = (
                split(members[order[:at]], Box(core.low, np.where(on_axis, offset, core.high)), parts // 2),
                split(
                    members[order[at:]],
                    Box(np.where(on_axis, offset, core.low), core.high),
                    parts - parts // 2,
                ),
            )
            return node

        everywhere = Box(np.full(len(halo), -np.inf), np.full(len(halo), np.inf))
        split(np.arange(len(points)), everywhere, math.ceil(count / size))
        return cls(np.array(axes, np.int64), np.array(offsets), np.array(branches, np.int64), cores)

    def __len__(self) -> int:
        return len(self.cores)

    def members(self, points: Floats) -> dict[int, Indices]:
        """Return the points in the core of each tile that has any, ascending."""
        found, waiting = {}, [(0 if len(self.axes) else ~0, np.arange(len(points)))]
        while waiting:
            node, rows = waiting.pop()
            if node < 0:
                found[~node] = rows
                continue
            below = points[rows, self.axes[node]] < self.offsets[node]
            halves = zip(self.branches[node].tolist(), (rows[below], rows[~below]), strict=True)
            waiting += [(branch, half) for branch, half in halves if len(half)]
        return dict(sorted(found.items()))

    def touching(self, box: Box) -> list[int]:
        """Return the tiles whose cores meet the box."""
        found, waiting = [], [0 if len(self.axes) else ~0]
        while waiting:
            if (node := waiting.pop()) < 0:
                found.append(~node)
                continue
            axis, offset, (below, above) = self.axes[node], self.offsets[node], self.branches[node].tolist()
            waiting += [below] * bool(box.low[axis] < offset) + [above] * bool(box.high[axis] >= offset)
        return sorted(found)
