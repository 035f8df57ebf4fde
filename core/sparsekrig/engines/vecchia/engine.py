"""The vecchia engine: a sparse inverse Cholesky factor, inv(S) ≈ W'W (Vecchia 1988)."""

from typing import Literal

import numpy as np
import scipy
from pydantic import Field

from sparsekrig.covariance.small_matrices import scratch_bytes
from sparsekrig.engines.costs import Cost, CostModel
from sparsekrig.engines.protocol import Columns, Engine, Estimate, Solver
from sparsekrig.engines.vecchia.prediction import Predictor, prediction_bytes, widened
from sparsekrig.engines.vecchia.target_errors import ChainSampler
from sparsekrig.geometry.sites import Sites
from sparsekrig.neighbourhoods.batched_cholesky import seconds_for_a_set
from sparsekrig.problem.problem import Problem
from sparsekrig.random_fields.base import Sampler
from sparsekrig.random_fields.combine import Picked
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Floats, Notice


class VecchiaEngine(Engine):
    """Approximate, for any valid model: cost grows with the number of points, not with the range."""

    type: Literal["vecchia"] = "vecchia"
    neighbours: int = Field(
        30,
        ge=1,
        le=1000,
        description="How many earlier data each datum conditions on. A target conditions on twice as many "
        "data and earlier targets, at least half of them data. With several variables, or with gradients as "
        "data, both numbers are doubled and shared among them.",
    )

    def forecast(self, problem: Problem) -> CostModel:
        count, dim, structures = len(problem), problem.sites.dim, problem.covariance.structures
        neighbours = widened(self.neighbours, problem.kinds is not None)
        size, wide = min(neighbours, count) + 1, min(2 * neighbours, count + neighbours) + 1
        kept = count * (12 * size + 24 * dim + 100)
        return CostModel(
            Cost(
                kept + scratch_bytes(size, tabulated=problem.sites.are_points),
                count * seconds_for_a_set(size, structures),
            ),
            kept_bytes=kept + scratch_bytes(wide, tabulated=problem.sites.are_points),
            per_target=seconds_for_a_set(wide, structures),
            per_node=5e-9 * structures * wide,
            per_variance=0.5 * seconds_for_a_set(wide, structures),
            bytes_per_target=prediction_bytes(self.neighbours, dim),
        )

    def condition(self, problem: Problem) -> "VecchiaSolver":
        require_memory(
            self.forecast(problem).conditioning.memory_bytes,
            f"Conditioning {len(problem):,} points on {self.neighbours} neighbours each",
            remedy="Use fewer neighbours.",
        )
        return VecchiaSolver(problem, self.neighbours)


class VecchiaSolver(Solver):
    uses_solved = False

    def __init__(self, problem: Problem, neighbours: int) -> None:
        super().__init__(problem)
        with self.timed("ordering"):
            self._predictor = Predictor.of(problem, neighbours)
            self._order = self._predictor.order
        with self.timed("factor"):
            self._whitener, self._variances = self._predictor.inverse_factor(self._predictor.count)
        self.sizes = {"neighbours": neighbours, "factor_entries": self._whitener.nnz}
        if problem.covariance.very_smooth and self._predictor.count < len(problem):
            message = (
                "With so smooth a model, far data matter behind near ones, and the vecchia engine can be "
                "off by as much as the kriging error. Compare with more neighbours, or use a rougher model."
            )
            self.notices.append(Notice(code="vecchia-smooth-model", message=message))

    @property
    def memory_bytes(self) -> int:
        return 12 * self._whitener.nnz + len(self.problem) * (20 * self.problem.sites.dim + 60)

    def solve(self, columns: Floats) -> Floats:
        return self._order.by_row(self._whitener.T @ (self._whitener @ columns[self._order.rows]))

    def logdet(self) -> float:
        return float(np.log(self._variances).sum())

    def inverse_forms(self, vectors: "scipy.sparse.csr_array") -> Floats:
        whitened = self._whitener @ vectors[:, self._order.rows].T
        return np.bincount(whitened.indices, whitened.data**2, vectors.shape[0]).astype(float)

    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        return self._predictor.predict(data.values, targets, variance=variance)

    def error_sampler(self, targets: Sites) -> Sampler:
        return chain_sampler(self._predictor, targets)


def chain_sampler(predictor: Predictor, targets: Sites) -> Sampler:
    """Return joint draws of the simple-kriging error. Without data, that is the field itself."""
    chain, repeats = predictor.chain_of(targets)
    return Picked(ChainSampler(chain), repeats)
