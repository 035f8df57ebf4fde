"""Neighbours among data of several kinds: variables, and derivatives along each axis.

Each kind is ordered and searched by itself. Otherwise a densely sampled variable would crowd the others out
of every neighbourhood. Positions run through the kinds in turn.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from sparsekrig.neighbourhoods.ordering import Neighbours, Ordering, Permutation
from sparsekrig.schema import Floats, Indices

Search = Callable[[int, int], tuple[Neighbours, Floats]]  # (kind, count) -> as `Ordering.nearest` returns


@dataclass(frozen=True, eq=False)
class OrderedKinds(Permutation):
    """A max-min ordering of each kind of site."""

    orderings: list[Ordering]
    starts: Indices  # the first position of each kind, and one past the last

    @classmethod
    def of(cls, points: Floats, kinds: Indices | None) -> Self:
        everyone = [np.arange(len(points))] * bool(len(points))
        members = everyone if kinds is None else [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        orderings = [Ordering.of(points[rows]) for rows in members]
        rows = [own[ordering.rows] for own, ordering in zip(members, orderings, strict=True)]
        starts = np.cumsum([0, *map(len, members)])
        return cls(np.concatenate([starts[:0], *rows]), orderings, starts)

    def coarsest(self, count: int) -> Indices:
        """Return the positions of the first `count` of each kind in turn."""
        return np.concatenate(
            [self.starts[k] + kind.sequence[:count] for k, kind in enumerate(self.orderings)]
        )

    def shares(self, count: int, kinds: int | None = None) -> list[int]:
        """Share `count` neighbours evenly among the first so many kinds. A rare kind leaves its rest."""
        sizes = np.diff(self.starts)[:kinds]
        shares, left = [0] * len(sizes), count
        for taken, kind in enumerate(np.argsort(sizes, kind="stable")):
            shares[kind] = min(int(sizes[kind]), left // (len(sizes) - taken))
            left -= shares[kind]
        return shares

    def gather(self, queries: int, shares: Sequence[int], search: Search) -> tuple[Neighbours, Floats]:
        """Return the positions that `search` finds in each kind, and their squared distances.

        The nearer halves of all kinds come first, so the list can be cut short without losing a kind.
        """
        if len(shares) == 1:
            return search(0, shares[0])
        lists = [(np.empty((queries, 0), np.int32), np.empty((queries, 0)), np.empty(0, bool))]
        for kind, share in enumerate(shares):
            if share:
                found, squares = search(kind, share)
                found[found >= 0] += self.starts[kind]
                lists.append((found, squares, 2 * np.arange(share) >= share))
        found, squares, farther = (np.hstack(part) for part in zip(*lists, strict=True))
        order = np.lexsort((squares, np.broadcast_to(farther, squares.shape)))
        return np.take_along_axis(found, order, axis=1), np.take_along_axis(squares, order, axis=1)

    def conditioning_sets(self, positions: Indices, count: int) -> Neighbours:
        """Return `count` earlier neighbours of each position, and then the position itself."""
        sets = np.full((len(positions), count + 1), -1, np.int32)
        sets[:, -1], kinds = positions, self.starts.searchsorted(positions, side="right") - 1
        for own in np.unique(kinds).tolist():
            found = self._earlier(own, positions[kinds == own] - self.starts[own], count)
            sets[kinds == own, : found.shape[1]] = found
        return sets

    def _earlier(self, own: int, positions: Indices, count: int) -> Neighbours:
        points, ranks = self.orderings[own].points[positions], self.orderings[own].ranks[positions]

        def search(kind: int, share: int) -> tuple[Neighbours, Floats]:
            return self.orderings[kind].nearest(points, share, ranks if kind == own else None)

        return self.gather(len(points), self.shares(count, own + 1), search)[0]


def as_rows(sets: Neighbours, weights: Floats, columns: int) -> "scipy.sparse.csr_array":
    """Return the matrix with these weights in these columns. It takes over both arrays."""
    starts = np.arange(len(sets) + 1, dtype=np.int32 if sets.size < 2**31 else np.int64) * sets.shape[1]
    indices = np.maximum(sets, 0, out=sets)  # an absent member has weight 0
    return scipy.sparse.csr_array((weights.ravel(), indices.ravel(), starts), shape=(len(sets), columns))
