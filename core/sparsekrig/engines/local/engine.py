"""The local engine: each target is kriged from its own neighbourhood, in which the trend is estimated too."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field, model_validator

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.local.weights import neighbourhood_weights
from sparsekrig.engines.protocol import Columns, Engine, Estimate, Plan, Solver
from sparsekrig.engines.vecchia.prediction import as_rows
from sparsekrig.errors import IllConditionedError, TooLargeError, name_rows
from sparsekrig.geometry.kd_tree import build_tree, count_within, spatial_order
from sparsekrig.geometry.sites import Sites
from sparsekrig.neighbourhoods.batched_cholesky import BATCH_WIDTH
from sparsekrig.neighbourhoods.ordering import Neighbours, Ordering
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks, map_tasks, thread_count
from sparsekrig.schema import Floats, Indices, Notice

MOST_POINTS = 1000
DEFAULT_POINTS = 50

_SINGULAR = 1e-12  # a neighbour's variance given the nearer ones, as a share of its own: refused ...
_DOUBTFUL = 1e-8  # ... or warned of
_UNCORRELATED = 1e-8  # the share of a target's variance that its neighbours explain
_WEIGHTS_A_TASK = 100_000
_CURE = "Add a nugget or a measurement error, use fewer neighbours, or use a rougher model."


class LocalEngine(Engine):
    """A moving neighbourhood, as in gstat. Approximate; the map jumps where the neighbours change."""

    type: Literal["local"] = "local"
    max_points: int | None = Field(
        None,
        ge=1,
        le=MOST_POINTS,
        description=f"The nearest so many. By default {DEFAULT_POINTS}, or all within `max_distance`.",
    )
    max_distance: float | None = Field(
        None, gt=0, le=1e150, description="The radius of the search, in the units of the model's range."
    )
    min_points: int = Field(1, ge=1, le=MOST_POINTS, description="A target with fewer gets null.")
    search: Literal["distance", "model"] = Field(
        "distance",
        description="`model` searches the model's ellipse, with `max_distance` as its long radius.",
    )

    @model_validator(mode="after")
    def _check(self) -> "LocalEngine":
        if self.min_points > (self.most or MOST_POINTS):
            raise ValueError("`min_points` is more than `max_points`")
        return self

    @property
    def most(self) -> int | None:
        return self.max_points or (None if self.max_distance else DEFAULT_POINTS)

    def plan(self, kernel: Kernel, sites: Sites, targets: int = 0) -> Plan:
        count, structures = len(sites), sum(len(term.factors) for term in kernel.terms)
        size = float(min(self.most or MOST_POINTS, count))
        if self.max_distance:
            sample = sites.sample(4000).points @ self.stretch(kernel).T
            within = count_within(build_tree(sample), sample[::8], self.max_distance).mean()
            size = min(size, 1.5 * (1 + (within - 1) * count / len(sample)))
        each = 2e-7 * (size + 5) + 2.5e-9 * structures * size**2 + 4e-11 * size**3
        return Plan(
            engine=self.type,
            exact=False,
            memory_bytes=int(_scratch(size) + (count + targets) * (32 * sites.dim + 100)),
            seconds=1e-6 * (count + targets) + targets * each / thread_count(),
        )

    def factor(self, kernel: Kernel, sites: Sites, noise: Floats) -> "LocalSolver":
        return LocalSolver(self, kernel, sites, noise)

    def stretch(self, kernel: Kernel) -> Floats:
        """Return the map under which the search is a ball. It keeps lengths along the longest range."""
        if self.search == "distance":
            return np.eye(kernel.dim)
        metric = kernel.metric()
        lengths = np.linalg.norm(metric, axis=1)
        return metric / lengths[lengths > 1e-7 * lengths.max()].min()


def _scratch(size: float) -> float:
    return thread_count() * (4 * BATCH_WIDTH * (size + 1) ** 2 + 60 * _WEIGHTS_A_TASK)


class LocalSolver(Solver):
    """Only a tree of the data: the systems are solved when the targets are known."""

    engine = "local"
    exact = False
    global_trend = False

    def __init__(self, options: LocalEngine, kernel: Kernel, sites: Sites, noise: Floats) -> None:
        super().__init__()
        self._options, self._kernel, self._stretch = options, kernel, options.stretch(kernel)
        with self.timed("ordering"):
            self._ordering = Ordering.of(sites.points @ self._stretch.T)
        self._points, self._noise = sites.points[self._ordering.rows], noise[self._ordering.rows]
        limits = {"max_points": options.most, "max_distance": options.max_distance}
        self.sizes = {name: limit for name, limit in limits.items() if limit}

    @property
    def memory_bytes(self) -> int:
        return 3 * self._points.nbytes + 60 * len(self._points)

    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        """All columns, however many precede the trend's terms, are kriged with the same weights."""
        estimate = self._krige(data.values, targets.points, trend, None)
        return estimate if variance else replace(estimate, variance=None)

    def leave_one_out(self, data: Columns) -> Estimate:
        """Krige at each datum from a neighbourhood that does not hold it."""
        by_row = self._ordering.by_row
        own = by_row(np.arange(len(self._points)))
        return self._krige(data.values, by_row(self._points), data.values[:, 1:], own)

    def _sizes(self, queries: Floats, spare: int) -> Indices:
        """Return how many neighbours each target has; `spare` of those within reach are passed over."""
        most, radius = self._options.most, self._options.max_distance
        if most is not None:
            return np.full(len(queries), min(most, len(self._points) - spare))
        assert radius is not None
        sizes = np.empty(len(queries), np.int64)
        tree = build_tree(self._ordering.points)
        for part in blocks(len(queries), 20_000):
            sizes[part] = count_within(tree, queries[part], radius * (1 + 1e-9)) - spare
            if sizes[part].max() > MOST_POINTS:
                raise TooLargeError(
                    f"A neighbourhood holds {sizes[part].max():,} rows; the limit is {MOST_POINTS:,}.",
                    remedy="Give max_points or a smaller max_distance, or use the exact engine.",
                )
        return sizes

    def _neighbours(self, queries: Floats, size: int, own: Indices | None) -> Neighbours:
        found, squares = self._ordering.nearest(queries, size + (own is not None))
        found[np.sqrt(squares) > (self._options.max_distance or np.inf)] = -1
        if own is not None:
            passed = found == own[:, None]
            passed[:, -1] |= ~passed.any(axis=1)  # among many rows at one place, it may not have been found
            found = found[~passed].reshape(len(found), size)
        return found[:, : (found >= 0).sum(axis=1).max()]

    def _krige(self, values: Floats, targets: Floats, trend: Floats, own: Indices | None) -> Estimate:
        count, data, prior = len(targets), len(self._points), self._kernel.variance
        estimate = Estimate(np.empty((count, values.shape[1])), np.empty(count), np.empty(count, bool))
        if not count:
            return estimate
        queries, values = targets @ self._stretch.T, values[self._ordering.rows]
        sizes = self._sizes(queries, own is not None)
        widest = int(sizes.max())
        require_memory(_scratch(widest), f"Kriging from {widest} neighbours", remedy="Use fewer neighbours.")
        points = np.vstack([self._points, targets])
        terms = np.vstack([values[:, values.shape[1] - trend.shape[1] :], trend])
        diagonal, tables = (
            np.append(prior + self._noise, np.full(count, prior)),
            self._kernel.tables(points),
        )
        # Systems are solved side by side at the size of the largest, so like goes with like.
        order = spatial_order(queries)
        order = order[np.argsort(sizes[order] // 4, kind="stable")]
        found, pivots, stage = np.empty(count, np.int64), np.empty(count), Stage("Kriging", count)

        def krige(part: slice) -> None:
            rows = order[part]
            near = self._neighbours(queries[rows], sizes[rows].max(), None if own is None else own[rows])
            sets = np.column_stack([near, (data + rows).astype(np.int32)])
            weights, figures = np.empty(near.shape), np.empty((len(rows), 3))
            neighbourhood_weights(tables, points, diagonal, terms, sets, _SINGULAR, weights, figures)
            found[rows], pivots[rows] = (near >= 0).sum(axis=1), figures[:, 2]
            lost = np.isnan(figures[:, 0]) | (found[rows] < self._options.min_points)
            kriged = as_rows(near.copy(), weights, data) @ values
            estimate.columns[rows] = np.where(lost[:, None], np.nan, kriged)
            assert estimate.variance is not None
            estimate.variance[rows] = np.where(lost, np.nan, figures[:, 0])
            estimate.isolated[rows] = figures[:, 1] <= _UNCORRELATED * prior
            stage.advance(len(rows))

        with estimate.timed("neighbourhoods"):
            map_tasks(krige, blocks(count, max(_WEIGHTS_A_TASK // (widest + 20), 4 * BATCH_WIDTH)))
        estimate.notices.extend(self._warnings(found, pivots, np.isnan(estimate.columns[:, 0]), own is None))
        return estimate

    def _warnings(self, found: Indices, pivots: Floats, lost: np.ndarray, named: bool) -> list[Notice]:
        def which(chosen: np.ndarray) -> str:
            share = f"{chosen.sum():,} of {len(chosen):,}"
            return (
                f"{share} targets ({name_rows(np.flatnonzero(chosen), 'target')})"
                if named
                else f"{share} rows"
            )

        least = self._options.min_points
        few = found < least
        if (singular := (pivots <= _SINGULAR) & ~few).any():
            raise IllConditionedError(
                f"The covariance matrix is ill-conditioned: in the neighbourhood of {which(singular)} it is "
                "singular to working precision, so rounding would decide the result.",
                remedy=_CURE,
            )
        lacking = "no neighbour" if least == 1 else f"fewer than {least} neighbours"
        kinds = {
            "no-neighbours": (few, f"have {lacking}, and get null. Widen the neighbourhood to reach them."),
            "local-trend-not-identifiable": (
                lost & ~few,
                "get null: their neighbours are too few, or too nearly in line, to determine the trend.",
            ),
            "ill-conditioned": (
                (pivots < _DOUBTFUL) & ~lost,
                f"have an ill-conditioned neighbourhood, so their results hold few digits. {_CURE}",
            ),
        }
        return [
            Notice(code=code, message=f"{which(chosen)} {text}")
            for code, (chosen, text) in kinds.items()
            if chosen.any()
        ]
