"""The iterative engine's options, and the forecast of its cost."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from sparsekrig.covariance.products.product import Products
from sparsekrig.covariance.small_matrices import scratch_bytes
from sparsekrig.engines.costs import Cost, CostModel
from sparsekrig.engines.iterative.block_solves import DRAWS, Round
from sparsekrig.engines.iterative.means import product_error
from sparsekrig.engines.iterative.solver import IterativeSolver, preconditioner_size
from sparsekrig.engines.iterative.system import COLUMNS_AT_A_TIME
from sparsekrig.engines.iterative.variances import first_size
from sparsekrig.engines.protocol import Engine
from sparsekrig.neighbourhoods.batched_cholesky import seconds_for_a_set
from sparsekrig.problem.problem import Problem
from sparsekrig.runtime.memory import require_memory


class IterativeEngine(Engine):
    """For any valid model and range: as good as exact kriging, to a tolerance that each job measures."""

    type: Literal["iterative"] = "iterative"
    tolerance: float = Field(
        0.01,
        ge=1e-6,
        le=0.1,
        description="Of the mean against the exact one, in kriging standard deviations.",
    )
    variance_tolerance: float = Field(
        0.03, ge=1e-3, le=0.5, description="The share by which a variance may exceed the exact one."
    )

    def forecast(self, problem: Problem) -> CostModel:
        count, dim, plain = len(problem), problem.sites.dim, problem.sites.are_points
        product = Products(problem.product_plans, problem.sites).within(product_error(self.tolerance)).cost
        columns, size = (
            problem.values.shape[1] + problem.trend.shape[1],
            preconditioner_size(problem, dim) + 1,
        )
        steps, slowness = 4 - 4 * math.log10(self.tolerance), 1 if plain else 6
        seconds = count * seconds_for_a_set(size, slowness * problem.covariance.structures)
        seconds += product.seconds(4) + steps * (product.seconds(columns) + 2e-9 * size * count * columns)
        kept = count * (12 * size + 40 * dim + 150 + 48 * columns) + product.memory_bytes
        local = min(first_size(dim, 1 if problem.kinds is None else 2), count)
        each = 2 * product.seconds(columns) / count
        return CostModel(
            Cost(
                kept + scratch_bytes(size, tabulated=plain) + 48 * count * min(columns, COLUMNS_AT_A_TIME),
                seconds,
            ),
            kept_bytes=kept + 40 * DRAWS * count,
            per_node=1e-6 + each,
            per_variance=slowness * float(Round(local, np.float64).seconds(local / 5)) / (local / 5)
            + product.seconds(DRAWS) / count,
            per_solve=steps * (product.seconds(COLUMNS_AT_A_TIME) / COLUMNS_AT_A_TIME + 2e-9 * size * count),
            bytes_per_target=200 + 32 * (DRAWS + columns),
            variance_setup=product.seconds(DRAWS),
            setup_targets=1,
        )

    def condition(self, problem: Problem) -> IterativeSolver:
        require_memory(
            self.forecast(problem).conditioning.memory_bytes,
            f"Solving for {len(problem):,} points by iteration",
            remedy='Use the engine "vecchia", or fewer points.',
        )
        return IterativeSolver(problem, self.tolerance, self.variance_tolerance)
