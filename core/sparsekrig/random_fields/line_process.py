"""The process on a line whose average over all directions has a given radial correlation.

With u uniform on the sphere, E φ₁(u·h) = φ(|h|) where φ₁(t) = (t φ(t))' in 3-D, and in 2-D
φ₁(t) = d/dt ∫ t sin θ φ(t sin θ) dθ over 0 < θ < π/2 (Matheron 1973). The spectrum of φ₁ is the
distribution of the length of the wave vector. It is taken from the FFT of φ₁ on a fine periodic
lattice, which needs no density and so serves every family.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from sparsekrig.errors import UnsupportedError
from sparsekrig.models import Family, Structure
from sparsekrig.random_fields.reach import fading_distance, longest_lag, radial
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats

_GOOD_ENOUGH = 2e-3  # of the sill
_WORST = 0.1  # a very rough model misses at the shortest lags; up to this, that is reported and not refused
_LAGS = (1 << 13, 1 << 16, 1 << 20)  # in half a period, as they are tried
_MOST_EVALUATIONS = 1 << 27
_STEP = 1e-6  # relative, of the central difference


@dataclass(frozen=True)
class Line:
    """φ₁(t) = Σ weights[j] cos(2π j t / period), for directions in `dim` dimensions."""

    dim: int
    period: float
    weights: Floats
    error: float  # the largest difference from φ that was found, up to the longest lag

    def directions(self, count: int, generator: np.random.Generator) -> Floats:
        """Return unit vectors that are evenly spread, each uniform, in random order; shape (count, dim)."""
        share = (generator.permutation(count) + 0.5) / count
        if self.dim == 1:
            return np.ones((count, 1))
        if self.dim == 2:
            angle = np.pi * (share + generator.random())
            return np.column_stack([np.cos(angle), np.sin(angle)])
        angle, across = np.pi * (3 - math.sqrt(5)) * count * share, np.sqrt(1 - share**2)
        rotation, triangle = np.linalg.qr(generator.standard_normal((3, 3)))
        spiral = np.column_stack([across * np.cos(angle), across * np.sin(angle), share])
        return spiral @ (rotation * np.sign(np.diag(triangle))).T


def require_few_axes(structure: Structure) -> None:
    if (rank := len(structure.transform)) > 3:
        raise UnsupportedError(
            f"Spectral sampling and turning bands serve structures on up to 3 axes, not {rank}.",
            remedy='Use the method "cholesky", with a compact model if there are many points.',
        )


def line_for(structure: Structure, extent: Floats) -> Line:
    """Return the line process of a structure, good for every lag in a box with these sides."""
    require_few_axes(structure)
    rank = len(structure.transform)
    longest = longest_lag(structure, extent) or 1.0
    line = _line(structure.family.standard(), rank, 2.0 ** math.ceil(math.log2(longest)))
    if not line.error <= _WORST:
        raise UnsupportedError(
            f"Over {longest:.3g} ranges, lines cannot reproduce the {structure.family.type} structure within "
            f"{_WORST:.0%} of its sill. It is too rough for that, or not valid on its own in {rank}-D.",
            remedy='Use the method "circulant" on a grid, or "cholesky".',
        )
    return line


@lru_cache(maxsize=16)
def _line(family: Family, rank: int, longest: float) -> Line:
    # A plane is cut from a field in space where one exists, as the formula for space needs no integral.
    dim = 3 if rank == 2 and family.admits(3) else rank
    lags = longest * np.concatenate([np.geomspace(1e-4, 1, 40), np.linspace(0.02, 0.99, 24)])
    lags = np.append(lags, np.geomspace(0.01, 4, 16).clip(max=longest))
    truth = radial(family, lags)
    # The period is made finite by a Gaussian taper, as narrow as the lags that occur allow.
    width = longest
    while (np.abs(truth) * -np.expm1(-((lags / width) ** 2))).max() > _GOOD_ENOUGH / 4:
        width *= 1.5
    half_period = min(3.5 * width, max(longest, 1.01 * fading_distance(family, 1e-9)))
    taper = width if half_period == 3.5 * width else math.inf
    turned = family.wavenumber * min(half_period, fading_distance(family, 1e-12))
    nodes = int(min(64 + 0.6 * turned, 4096)) if dim == 2 else 1
    tried = []
    for count in (count for count in _LAGS if count * nodes <= _MOST_EVALUATIONS):
        t = np.linspace(0, half_period, count + 1)
        weights = np.maximum(
            scipy.fft.dct(_on_line(family, dim, t, nodes) * np.exp(-((t / taper) ** 2)), 1), 0
        )
        weights[[0, -1]] /= 2
        weights /= weights.sum()
        error = np.abs(_in_space(weights, np.pi * lags / half_period, dim) - truth).max()
        tried.append(Line(dim, 2 * half_period, weights, float(error)))
        if error <= _GOOD_ENOUGH:
            break
    return min(tried, key=lambda line: line.error)


def _on_line(family: Family, dim: int, t: Floats, nodes: int) -> Floats:
    if dim == 1:
        return radial(family, t)
    reach = fading_distance(family, 1e-12)
    roots, weights = scipy.special.roots_legendre(nodes)

    def integral(ends: Floats) -> Floats:
        if dim == 3:
            return ends * radial(family, ends)
        top = np.arcsin(np.minimum(reach / ends, 1))
        u = ends[:, None] * np.sin(top[:, None] * (roots + 1) / 2)
        return (u * radial(family, u)) @ weights * top / 2

    def slope(rows: slice) -> Floats:
        at = t[1:][rows]
        return (integral(at * (1 + _STEP)) - integral(at * (1 - _STEP))) / (2 * _STEP * at)

    return np.concatenate([[1.0], *map_tasks(slope, blocks(len(t) - 1, (1 << 18) // nodes))])


def _in_space(weights: Floats, phases: Floats, dim: int) -> Floats:
    """Return Σ weights[j] Ω_dim(j phase) for each phase."""
    average = {1: np.cos, 2: scipy.special.j0, 3: lambda x: np.sinc(x / np.pi)}[dim]
    harmonics = np.flatnonzero(weights > 1e-6 / len(weights))
    return np.array(map_tasks(lambda phase: average(harmonics * phase) @ weights[harmonics], phases))
