"""What drawing fields would take, without building a sampler."""

from typing import NamedTuple

from sparsekrig.models.families.unbounded import any_unbounded
from sparsekrig.random_fields.choice import MOST_EMBEDDING_CELLS, PATIENT_SECONDS, DrawRequest, Method
from sparsekrig.random_fields.circulant_embedding import BYTES_PER_CELL, likely_period
from sparsekrig.random_fields.spectral import WAVES
from sparsekrig.random_fields.turning_bands import LINES


class SamplerCost(NamedTuple):
    """Times are on one core of an ordinary speed."""

    exact: bool
    memory_bytes: float
    first_seconds: float  # once
    each_seconds: float  # for each realisation


def sequential_cost(count: int) -> SamplerCost:
    """Return the cost of drawing each of so many sites given its neighbours."""
    return SamplerCost(False, 600.0 * count, 2e-5 * count, 1e-7 * count)


def forecast(job: DrawRequest, method: Method) -> SamplerCost:
    count, terms = len(job.targets) + len(job.data), len(job.kernel.terms)
    if not terms:
        return SamplerCost(True, 8.0 * count, 0.0, 2e-8 * count)
    on_grid = job.prefers_grid if method == "auto" else method in ("circulant", "moving_average")
    if on_grid and job.grid and (cells := likely_period(job.kernel, job.grid, MOST_EMBEDDING_CELLS)):
        sites = 0 if job.data_on_grid else len(job.data)
        exact = not sites and method != "moving_average"
        once = 2.5e-8 * cells + (3e-5 * sites + 1e-6 * cells if sites else 0)
        return SamplerCost(exact, BYTES_PER_CELL * cells + 600 * sites, once, 3.5e-8 * cells + 1e-7 * sites)
    if method == "eigen":
        return SamplerCost(True, 32.0 * count**2, 2e-10 * count**3, 2e-10 * count**2)
    if (
        method == "cholesky"
        or job.kernel.on_sphere
        or (method == "auto" and job.cost.seconds <= PATIENT_SECONDS)
    ):
        return SamplerCost(True, 16 * job.cost.entries, job.cost.seconds, 2e-10 * job.cost.entries)
    if any_unbounded(job.kernel.terms):
        return sequential_cost(count)
    per_value = 2e-8 * WAVES if method == "spectral" else 2e-9 * LINES
    return SamplerCost(False, 100.0 * count + 2e7, 0.1 * terms, terms * (per_value * count + 3e-4))
