"""The vecchia engine: a sparse inverse Cholesky factor, inv(S) ≈ W'W (Vecchia 1988)."""

import time
from typing import ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.protocol import BUSY, Columns, Engine, ErrorSampler, Estimate, Plan, Solver
from sparsekrig.engines.vecchia.prediction import Predictor, as_rows, prediction_bytes, very_smooth
from sparsekrig.errors import SingularSitesError
from sparsekrig.geometry.sites import Sites
from sparsekrig.neighbourhoods.batched_cholesky import BATCH_WIDTH, regress
from sparsekrig.neighbourhoods.ordering import Ordering
from sparsekrig.random_fields.noise import Stream
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks, map_tasks, thread_count
from sparsekrig.schema import Floats, Notice

SINGULAR = 1e-12  # a datum's variance given its neighbours, as a share of its own, that is mostly rounding


class VecchiaEngine(Engine):
    """Approximate, for any valid model: cost grows with the number of points, not with the range."""

    type: Literal["vecchia"] = "vecchia"
    neighbours: int = Field(
        30,
        ge=1,
        le=1000,
        description="How many earlier data each datum conditions on. A target conditions on twice as many "
        "data and earlier targets, at least half of them data.",
    )

    def plan(self, kernel: Kernel, sites: Sites, targets: int = 0) -> Plan:
        count, structures = len(sites), sum(len(term.factors) for term in kernel.terms)
        size = min(self.neighbours, count) + 1
        wide = min(2 * self.neighbours, count + targets) + 1

        def seconds(size: int) -> float:
            return 2e-7 * size + 2.5e-9 * structures * size**2 + 4e-11 * size**3

        scratch = thread_count() * 4 * BATCH_WIDTH * (wide if targets else size) ** 2
        kept = count * (12 * size + 24 * sites.dim + 100)
        return Plan(
            engine=self.type,
            exact=False,
            memory_bytes=kept + scratch + prediction_bytes(targets, self.neighbours, sites.dim),
            seconds=1e-6 * (count + targets)
            + (count * seconds(size) + 1.5 * targets * seconds(wide)) / (BUSY * thread_count()),
        )

    def factor(self, kernel: Kernel, sites: Sites, noise: Floats) -> "VecchiaSolver":
        require_memory(
            self.plan(kernel, sites).memory_bytes,
            f"Conditioning {len(sites):,} points on {self.neighbours} neighbours each",
            remedy="Use fewer neighbours.",
        )
        return VecchiaSolver(kernel, sites, noise, self.neighbours)


class VecchiaSolver(Solver):
    """Row i of W is datum i minus its kriging from its neighbours, over that error's standard deviation."""

    engine: ClassVar[str] = "vecchia"
    exact: ClassVar[bool] = False
    uses_solved = False

    def __init__(self, kernel: Kernel, sites: Sites, noise: Floats, neighbours: int) -> None:
        super().__init__()
        start = time.perf_counter()
        self._predictor = Predictor.of(kernel, sites.points, noise, neighbours)
        self._ordering: Ordering = self._predictor.ordering
        ordered = time.perf_counter()
        self._whitener, self._variances = self._factorise(min(neighbours, len(sites) - 1))
        self.sizes = {"neighbours": neighbours, "factor_entries": self._whitener.nnz}
        self.seconds = {"ordering": ordered - start, "factor": time.perf_counter() - ordered}
        if very_smooth(kernel) and neighbours < len(sites):
            message = (
                "With so smooth a model, far data matter behind near ones, and the vecchia engine can be "
                "off by as much as the kriging error. Compare with more neighbours, or use a rougher model."
            )
            self.notices.append(Notice(code="vecchia-smooth-model", message=message))

    def _factorise(self, neighbours: int) -> tuple["scipy.sparse.csr_array", Floats]:
        ordering, data = self._ordering, self._predictor
        count, tables = len(ordering), data.kernel.tables(data.points)
        sets, weights = np.empty((count, neighbours + 1), np.int32), np.empty((count, neighbours + 1))
        variances, stage = np.empty(count), Stage("Factorising", count)

        def fill(part: slice) -> None:
            sets[part] = ordering.conditioning_sets(np.arange(part.start, part.stop), neighbours)
            regress(tables, data.points, data.diagonal, sets[part], SINGULAR, weights[part], variances[part])
            stage.advance(part.stop - part.start)

        map_tasks(fill, blocks(count, 2048))
        if (singular := ~(variances > SINGULAR * data.diagonal)).any():
            pairs = sets[singular][:, [0, -1]]
            raise SingularSitesError.at(ordering.rows[np.unique(pairs[pairs >= 0])])
        weights /= np.sqrt(variances)[:, None]
        return as_rows(sets, weights, count), variances

    @property
    def memory_bytes(self) -> int:
        count, dim = self._ordering.points.shape
        return 12 * self._whitener.nnz + count * (20 * dim + 60)

    def solve(self, columns: Floats) -> Floats:
        return self._ordering.by_row(self._whitener.T @ (self._whitener @ columns[self._ordering.rows]))

    def logdet(self) -> float:
        return float(np.log(self._variances).sum())

    def inverse_diagonal(self) -> Floats:
        whitener = self._whitener
        return self._ordering.by_row(np.bincount(whitener.indices, whitener.data**2, len(self._ordering)))

    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        return self._predictor.predict(data.values, targets.points, variance=variance)

    def error_sampler(self, targets: Sites) -> ErrorSampler:
        places, repeats = np.unique(targets.points, axis=0, return_inverse=True)
        chain = self._predictor.link(np.empty((len(self._ordering), 0)), places)[0]

        def draw(seed: int, indices: range) -> Floats:
            normals = Stream(seed).branch("vecchia").normals(indices, len(places)).T
            return chain.ordering.by_row(chain.errors(normals))[repeats.ravel()].T

        return ErrorSampler(draw, method="vecchia", exact=False)
