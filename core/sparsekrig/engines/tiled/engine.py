"""The tiled engine: the exact engine on each tile with its halo, under one global trend."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.exact import ExactEngine
from sparsekrig.engines.protocol import Columns, Cost, Engine, Estimate, Plan, Solver
from sparsekrig.engines.tiled.halo import Verified, Window, likely_halo, probe_halo, verify_halos
from sparsekrig.engines.tiled.tile import Tile, invert_tile, krige_tile, solve_tile
from sparsekrig.engines.tiled.tiling import SAMPLE, Box, Tiling, local_neighbours, reach_of
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.cholesky import Backend, resolve
from sparsekrig.runtime.checkpoints import Arrays, map_resumable
from sparsekrig.runtime.cluster import Shared, on_cluster
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import thread_count
from sparsekrig.schema import Floats, Indices


class TiledEngine(Engine):
    """For compact support past one factor's memory or one machine: exact to a stated tolerance."""

    extended: ClassVar[bool] = True

    type: Literal["tiled"] = "tiled"
    tolerance: float = Field(
        1e-4, ge=1e-10, le=0.1, description="Of the mean against the exact one, in field standard deviations."
    )
    tile_size: int | None = Field(None, ge=10, description="Data in an average tile, without its halo.")
    solver: Backend = Field("auto", description="What factorises each tile.")

    def tile(self, kernel: Kernel, sample: Sites, count: int) -> tuple[Tiling, Floats]:
        """Return the tiles of `count` sites from a sample of them, and the sample's neighbour counts."""
        if not kernel.compact:
            raise UnsupportedError(
                "The tiled engine needs a model with compact support.",
                remedy="Multiply the model by a taper, or use the vecchia engine.",
            )
        neighbours = local_neighbours(kernel, sample, count)
        halo = likely_halo(self.tolerance) * reach_of(kernel)
        return Tiling.of(sample.points, neighbours, count, halo, self.tile_size), neighbours

    def cost(self, kernel: Kernel, sites: Sites, targets: int = 0) -> Cost:
        """Forecast the tiles around the median and the densest sites, and scale up."""
        sample = sites.sample(SAMPLE // 4)
        tiling, neighbours = self.tile(kernel, sample, len(sites))
        costs = []
        for member in np.argsort(neighbours)[[len(sample) // 2, -1 - len(sample) // 100]]:
            (index,) = tiling.members(sample.points[[member]])
            box = tiling.cores[index].widened(likely_halo(self.tolerance) * reach_of(kernel))
            window, exact = sites[box.holds(sites.points)], ExactEngine(solver=self.solver)
            costs.append(exact.cost(kernel, window, targets // len(tiling), passes=2))
        in_work = min(thread_count(), len(tiling)) * max(cost.memory_bytes for cost in costs)
        return Cost(in_work + 40 * (len(sites) + targets), len(tiling) * costs[0].core_seconds + 0.5)

    def plan(self, kernel: Kernel, sites: Sites, targets: int = 0) -> Plan:
        return self.cost(kernel, sites, targets).plan(self.type, exact=False)

    def factor(self, kernel: Kernel, sites: Sites, noise: Floats) -> "TiledSolver":
        return TiledSolver(self, kernel, sites, noise)


class TileLayout:
    """Tiles and their halos, for data in memory or on disk."""

    def __init__(self, options: TiledEngine, kernel: Kernel, tiling: Tiling) -> None:
        self.options, self.kernel, self.tiling = options, kernel, tiling
        self.halos, self.error = np.ones(len(tiling)), 0.0
        self.backend, self._reach = resolve(options.solver), reach_of(kernel)

    def probe(self, window: Window, sample: Sites, neighbours: Floats) -> None:
        if len(self.tiling) > 1:
            self.halos[:], self.error = probe_halo(
                self.kernel, window, sample, neighbours, self.options.tolerance
            )

    def verify(
        self, run: Callable[[Iterable[int]], Iterable[tuple[int, Arrays]]], residual: Callable[[], Floats]
    ) -> Verified:
        verified = verify_halos(self.halos, self.options.tolerance, run, residual)
        self.error = max(self.error, verified.error)
        return verified

    def box(self, index: int, targets: Sites | None = None) -> Box:
        """Return where the data of a tile lie. Blocks that reach out of its core take the halo along."""
        core = self.tiling.cores[index]
        if targets is not None and not targets.are_points:
            low, high = targets.bounds()
            core = Box(np.minimum(core.low, low.min(axis=0)), np.maximum(core.high, high.max(axis=0)))
        return core.widened(self.halos[index] * self._reach)

    def sizes(self, verified: Verified | None = None) -> dict[str, int | float]:
        return ({"largest_factor_entries": verified.largest_factor} if verified else {}) | {
            "tiles": len(self.tiling),
            "halo": float(self.halos.min()),
            "widest_halo": float(self.halos.max()),
            "tolerance": self.options.tolerance,
            "measured_error": self.error,
        }


def residual_weights(moments: Floats) -> Floats:
    """Return [1, -β] from F' inv(S) [y, F]."""
    return np.append(1.0, -np.linalg.lstsq(moments[:, 1:], moments[:, 0])[0] if len(moments) else [])


class TiledSolver(Solver):
    """It keeps no factor: each request factorises the tiles that it needs."""

    engine = "tiled"
    exact = False
    uses_solved = False

    def __init__(self, options: TiledEngine, kernel: Kernel, sites: Sites, noise: Floats) -> None:
        super().__init__()
        self._sites, self._noise = sites, noise
        self._prepared: Floats | None = None
        self._shipped: dict[tuple[int, bytes], Shared[Tile]] = {}
        with self.timed("probe"):
            sample = sites.sample(SAMPLE)
            tiling, neighbours = options.tile(kernel, sample, len(sites))
            self._members, self._layout = tiling.members(sites.points), TileLayout(options, kernel, tiling)
            self._layout.probe(self._window, sample, neighbours)
        self.backend = self._layout.backend
        self.sizes |= self._layout.sizes()

    @property
    def memory_bytes(self) -> int:
        return 3 * self._sites.points.nbytes

    def prepare(self, values: Floats) -> Columns:
        self._prepared, solved = values, np.empty_like(values)

        def run(indices: Iterable[int]) -> Iterator[tuple[int, Arrays]]:
            for index, arrays in self._run("Solving tiles", solve_tile, values, indices):
                solved[arrays["rows"]] = arrays["solved"]
                yield index, arrays

        with self.timed("solve"):
            verified = self._layout.verify(run, lambda: residual_weights(values[:, 1:].T @ solved))
        self.weak_sites, self.digits = verified.weak_rows, verified.digits
        self.sizes |= self._layout.sizes(verified)
        return Columns(values, solved)

    def solve(self, columns: Floats) -> Floats:
        solved = np.empty(columns.shape)
        for _, arrays in self._run("Solving tiles", solve_tile, columns, self._members):
            solved[arrays["rows"]] = arrays["solved"]
        return solved

    def inverse_diagonal(self) -> Floats:
        diagonal = np.empty(len(self._sites))
        for _, arrays in self._run(
            "Inverting tiles", invert_tile, np.empty((len(diagonal), 0)), self._members
        ):
            diagonal[arrays["rows"]] = arrays["diagonal"]
        return diagonal

    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        count, wanted = len(targets), self._layout.tiling.members(targets.points)
        estimate = Estimate(
            np.empty((count, data.values.shape[1])),
            np.empty(count) if variance else None,
            np.empty(count, bool),
        )

        def unit(index: int) -> tuple[Any, ...]:
            mine = targets[wanted[index]]
            return self._tile(index, data.values, mine), mine, variance

        with estimate.timed("variance" if variance else "mean"):
            stage = Stage("Kriging tiles", len(wanted))
            for index, arrays, _ in map_resumable(krige_tile, unit, wanted):
                for name, array in arrays.items():
                    getattr(estimate, name)[wanted[index]] = array
                stage.advance()
        return estimate

    def _run(
        self, name: str, function: Callable[[Tile], Arrays], values: Floats, indices: Iterable[int]
    ) -> Iterator[tuple[int, Arrays]]:
        indices = list(indices)
        stage = Stage(name, len(indices))
        for index, arrays, _ in map_resumable(function, lambda index: (self._tile(index, values),), indices):
            yield index, arrays
            stage.advance()

    def _window(self, box: Box) -> tuple[Indices, Sites, Floats]:
        rows = np.concatenate([self._members[index] for index in self._layout.tiling.touching(box)])
        rows = np.sort(rows[box.holds(self._sites.points[rows])])
        return rows, self._sites[rows], self._noise[rows]

    def _tile(self, index: int, values: Floats, targets: Sites | None = None) -> Shared[Tile]:
        layout, box = self._layout, self._layout.box(index, targets)
        key, keep = (index, np.array(box).tobytes()), values is self._prepared and on_cluster()
        if keep and key in self._shipped:
            return self._shipped[key]
        rows, sites, noise = self._window(box)
        tile = Shared(
            Tile(
                layout.kernel,
                layout.options.solver,
                layout.tiling.cores[index],
                rows,
                sites,
                noise,
                values[rows],
            )
        )
        return self._shipped.setdefault(key, tile) if keep else tile
