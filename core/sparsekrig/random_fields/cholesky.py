"""Cholesky: exact fields at any points, as L @ noise. The factor is sparse if the model is compact."""

import math
from typing import NamedTuple

import numpy as np

from sparsekrig.covariance.assembly import Assembler, dense_covariance
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.cholesky import Backend, DenseFactor, Factor, factorise
from sparsekrig.random_fields.base import LinearSampler
from sparsekrig.random_fields.noise import Stream
from sparsekrig.runtime.threads import serial_blas
from sparsekrig.schema import Floats

_ALWAYS_DENSE = 300  # points
_DENSE_FROM = 0.2  # the share of pairs in range
_COLUMNS = 64  # realisations in one pass over the factor


class FactorCost(NamedTuple):
    """A rough forecast of one factorisation."""

    seconds: float  # on one core of a fixed, ordinary speed, so that choices made from it are repeatable
    entries: float  # of the factor


class Cholesky(LinearSampler):
    """At distinct sites. Raises `SingularSitesError` where the model is too smooth for their spacing."""

    def __init__(self, kernel: Kernel, nugget: float, sites: Sites, solver: Backend = "auto") -> None:
        super().__init__("cholesky", len(sites), len(sites))
        assembler = _assembler(kernel, sites) if solver == "auto" else _assembler(kernel, sites, 0, 2.0)
        self._factor: Factor
        with serial_blas:  # rounding, which a smooth model magnifies, must not depend on the threads
            if assembler:
                self._factor = factorise(assembler.among(np.full(len(sites), nugget)), sites.points, solver)
            else:
                matrix = dense_covariance(kernel, sites, sites)
                matrix.flat[:: len(sites) + 1] += nugget
                self._factor = DenseFactor(matrix)
        self.backend = self._factor.backend
        self.sizes["sampling_factor_entries"] = self._factor.entries

    def colour(self, noise: Floats) -> Floats:
        return np.ascontiguousarray(self._factor.multiply(noise.T).T)

    def draw(self, stream: Stream, indices: range) -> Floats:
        fields = np.empty((len(indices), self.size))
        for start in range(0, len(indices), _COLUMNS):
            fields[start : start + _COLUMNS] = self._draw(stream, indices[start : start + _COLUMNS])
        return fields


def cholesky_cost(kernel: Kernel, points: Floats) -> FactorCost:
    """Forecast from the size of the widest separator: a slab through the points, half a range thick."""
    count, dim = points.shape
    entries, flops, pairs = count**2 / 2, count**3 / 3, count**2 / 4
    step = -(-count // 200_000)  # thinning is enough to learn the density
    sample = Sites(points[np.random.default_rng(0).permutation(count)[::step]])
    if assembler := _assembler(kernel, sample):
        neighbours = step * assembler.mean_neighbours(sample)
        separator = count ** (1 - 1 / dim) * neighbours ** (1 / dim) / 2.2
        pairs = count * neighbours
        flops = min(flops, 8 * separator**3 + pairs * neighbours)
        entries = min(entries, pairs + (separator**2 * math.log2(count / neighbours) * 2.5 if dim > 1 else 0))
    return FactorCost(flops / 3e10 + pairs / 1.5e7, entries)


def _assembler(
    kernel: Kernel, sites: Sites, fewest: int = _ALWAYS_DENSE, most_share: float = _DENSE_FROM
) -> Assembler | None:
    """Return what assembles the sparse matrix, or None where a dense one is the better."""
    if not kernel.compact or len(sites) <= fewest:
        return None
    assembler = Assembler(kernel, sites)
    return assembler if assembler.mean_neighbours(sites) < most_share * len(sites) else None
