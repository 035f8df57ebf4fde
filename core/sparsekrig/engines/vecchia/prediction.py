"""Joint prediction: the data come first, then the targets from the middle of the widest gap outwards."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from numpy.typing import NDArray

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.protocol import Estimate
from sparsekrig.engines.vecchia.target_errors import Chain
from sparsekrig.errors import IllConditionedError
from sparsekrig.neighbourhoods.batched_cholesky import regress
from sparsekrig.neighbourhoods.ordering import Neighbours, Ordering
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats

_REDUNDANT = 1e-11  # a neighbour with so small a share of its variance left adds only rounding
_THINNING = 4.0  # far from data, a target looks at data this many times closer together than it is to them
_DAMPING = 0.01  # of the data's noise


def very_smooth(kernel: Kernel) -> bool:
    """Whether the field has three derivatives or more, so that near points do not screen far ones."""
    shapes = [factor.family for term in kernel.terms for factor in term.factors]
    return bool(shapes) and min(shape.smoothness for shape in shapes) > 6


def prediction_bytes(targets: int, neighbours: int, dim: int) -> int:
    return targets * (12 * min(neighbours, targets) + 32 * dim + 400)


def as_rows(sets: Neighbours, weights: Floats, columns: int) -> "scipy.sparse.csr_array":
    """Return the matrix with these weights in these columns. It takes over both arrays."""
    starts = np.arange(len(sets) + 1, dtype=np.int32 if sets.size < 2**31 else np.int64) * sets.shape[1]
    indices = np.maximum(sets, 0, out=sets)  # an absent member has weight 0
    return scipy.sparse.csr_array((weights.ravel(), indices.ravel(), starts), shape=(len(sets), columns))


@dataclass(frozen=True, eq=False)
class Predictor:
    """The ordered data, which is all that prediction needs. Arrays are by position in `ordering`."""

    kernel: Kernel
    neighbours: int
    origin: Floats
    metric: Floats
    ordering: Ordering
    points: Floats
    diagonal: Floats  # of S

    @classmethod
    def of(cls, kernel: Kernel, points: Floats, noise: Floats, neighbours: int) -> Self:
        origin, metric = points.min(axis=0), kernel.metric()
        ordering = Ordering.of((points - origin) @ metric.T)
        rows = ordering.rows
        return cls(kernel, neighbours, origin, metric, ordering, points[rows], kernel.variance + noise[rows])

    def predict(self, columns: Floats, targets: Floats, *, variance: bool) -> Estimate:
        """Krige the columns, shape (n, k), which are in the order of the input's rows."""
        if not len(targets):
            return Estimate(columns[:0], np.empty(0) if variance else None, np.empty(0, bool))
        chain, direct, isolated = self.link(columns, targets)
        by_row = chain.ordering.by_row
        return Estimate(
            by_row(chain.propagate(direct)), by_row(chain.variances()) if variance else None, by_row(isolated)
        )

    def link(self, columns: Floats, targets: Floats) -> tuple[Chain, Floats, NDArray[np.bool_]]:
        """Return the targets' chain, what each takes straight from the columns, and which are isolated."""
        data, count = len(self.points), len(targets)
        require_memory(
            prediction_bytes(count, self.neighbours, targets.shape[1]),
            f"Predicting jointly at {count:,} targets",
            remedy="Use fewer targets or fewer neighbours.",
        )
        scaled = (targets - self.origin) @ self.metric.T
        ordering = Ordering.of(scaled, lambda points: self.ordering.nearest(points, 1)[1][:, 0])
        points = np.concatenate([self.points, targets[ordering.rows]])
        damping = self._damping()
        diagonal = np.concatenate([self.diagonal, np.full(count, self.kernel.variance + damping)])
        tables, columns = self.kernel.tables(points), columns[self.ordering.rows]
        width = min(self.neighbours, count - 1)
        chain = Chain(ordering, np.empty((count, width), np.int32), np.empty((count, width)), np.empty(count))
        direct, isolated = np.empty((count, columns.shape[1])), np.empty(count, bool)
        stage = Stage("Kriging", count)

        def fill(part: slice) -> None:
            sets, slots, chain.parents[part] = self._conditioning_sets(ordering, part, width)
            weights = np.empty(sets.shape)
            regress(tables, points, diagonal, sets, _REDUNDANT, weights, chain.innovations[part])
            chain.weights[part] = -np.take_along_axis(weights, slots, axis=1)
            closest = self.kernel.at(points[sets[:, 0]] - points[sets[:, -1]])
            isolated[part] = (closest == 0) & self.kernel.compact
            weights[sets >= data] = 0.0
            sets[sets >= data] = -1
            direct[part] = -(as_rows(sets, weights, data) @ columns)
            stage.advance(part.stop - part.start)

        map_tasks(fill, blocks(count, 2048))
        if not chain.innovations.min() >= -1e-6 * self.kernel.variance:
            raise IllConditionedError(
                "The covariance among neighbouring points is too ill-conditioned for a variance.",
                remedy="Add a nugget or a measurement error, or use a rougher model.",
            )
        chain.innovations[:] -= damping
        chain.innovations[chain.innovations < 2e-15 * self.kernel.variance] = 0.0  # rounding, as on a datum
        return chain, direct, isolated

    def _damping(self) -> float:
        """Return the noise with which a target sees earlier ones; 0 once it sees all the data.

        A very smooth field is all but fixed by its neighbours, and extrapolating from them would
        magnify their small inconsistencies from one generation of targets to the next.
        """
        unseen = max(1 - self.neighbours / len(self.points), 0.0) if very_smooth(self.kernel) else 0.0
        return _DAMPING * unseen * float(self.diagonal.min() - self.kernel.variance)

    def _conditioning_sets(
        self, targets: Ordering, part: slice, width: int
    ) -> tuple[Neighbours, np.ndarray, Neighbours]:
        """Return each target's set (data, earlier targets, itself), where its parents stand in it, and they.

        Earlier targets take the place of the farthest data wherever they are nearer.
        """
        data, here = len(self.points), targets.points[part]
        size = min(2 * self.neighbours, data + width)
        found, squares = self.ordering.nearest(here, size)
        parents, to_parents = targets.nearest(here, width, targets.ranks[part])
        parents[to_parents >= squares[:, ::-1][:, :width]] = -1
        self._look_around(here, found, squares)
        taken = (parents >= 0).sum(axis=1)
        slots = np.minimum((size - taken)[:, None] + np.arange(width), size)
        sets = np.pad(found, ((0, 0), (0, 1)))
        np.put_along_axis(sets, slots, parents + data, axis=1)
        sets[:, -1] = data + np.arange(part.start, part.stop)
        return sets, slots, parents

    def _look_around(self, here: Floats, found: Neighbours, squares: Floats) -> None:
        """Give targets deep in a gap a view of all its shores: their nearest data are one clump on one."""
        near, size = max(self.neighbours // 3, 1), found.shape[1]
        coarse = np.searchsorted(-self.ordering.gaps, -np.sqrt(squares[:, 0]) / _THINNING)
        coarse = np.maximum(coarse, 4 * size)
        if (far := np.flatnonzero(coarse < 0.75 * len(self.points))).size:
            found[far, near:] = self.ordering.nearest(
                here[far], size - near, coarse[far], squares[far, near - 1]
            )[0]
