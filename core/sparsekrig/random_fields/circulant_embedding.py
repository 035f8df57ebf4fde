"""Periodic covariances that agree with a kernel on a grid, and whose eigenvalues are not negative.

A term that fades within K cells is wrapped around a period of n + K cells. By Poisson's summation
formula its eigenvalues are then sums of values of the spectral density, so none is negative; the period
need not be twice the support. A term that does not fade is folded at half the period, which is grown
until the eigenvalues allow it (Wood and Chan 1994). Or it is levelled off beyond the longest lag of the
grid, which often works at a much shorter period (cut-off embedding: Gneiting and others 2006).
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.models import Term
from sparsekrig.random_fields.base import ROUNDING
from sparsekrig.random_fields.reach import ellipsoid_box, fading_box, longest_lag, radial
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.threads import blocks, map_tasks, thread_count
from sparsekrig.schema import Floats

BYTES_PER_CELL = 22  # of the period, at the peak: the covariance, its transform and the eigenvalues

_NEGLIGIBLE = 1e-13
_CUT_OFFS = (1.25, 1.6, 2.0, 3.0)  # where a levelled term becomes flat, in longest lags
_REHEARSAL_CELLS = 4096


@dataclass(frozen=True)
class Embedding:
    """The eigenvalues on a torus, x last and halved as `scipy.fft.rfftn` leaves them."""

    period: tuple[int, ...]  # x first
    eigenvalues: Floats
    error: float  # a bound on how far any covariance moved when negative eigenvalues were set to 0


@dataclass(frozen=True)
class _Recipe:
    growth: float = 1.0  # of the half period of a folded term
    cut_off: float | None = None


@dataclass(frozen=True)
class _Layer:
    """One term as it is laid on the torus."""

    term: Term
    reach: Floats  # the last lag, in cells, at which it may differ from `plateau`
    flat_from: tuple[tuple[float, float], ...] | None = None  # for each factor: where it bends, and is flat

    def values(self, lags: list[Floats]) -> Floats:
        """Return the covariance at lags that are given axis by axis, to be broadcast."""
        product = np.asarray(self.term.sill)
        for number, (family, transform) in enumerate(self.term.factors):
            rows = (sum(w * lag for w, lag in zip(row, lags, strict=True) if w) for row in transform)
            t = np.sqrt(sum(np.square(row) for row in rows))
            if self.flat_from:
                bend, flat = self.flat_from[number]
                left = np.clip((flat - t) / (flat - bend), 0, 1)
                t = np.minimum(t, bend) + (flat - bend) / 2 * (1 - left**2)
            product = product * radial(family, t)
        return product

    @property
    def plateau(self) -> float:
        if not self.flat_from:
            return 0.0
        pairs = zip(self.term.factors, self.flat_from, strict=True)
        return self.term.sill * math.prod(radial(f.family, np.array([sum(at) / 2]))[0] for f, at in pairs)


def embed(kernel: Kernel, nugget: float, grid: GridLayout, most_cells: float) -> Embedding | None:
    """Return the smallest exact embedding found with at most so many cells, or None."""
    allowed = ROUNDING * (kernel.variance + nugget)
    coarse = _coarsened(grid)
    for size, recipe in _recipes(kernel, grid, most_cells):
        if coarse and _embed(kernel, nugget, coarse, recipe).error > allowed:
            continue  # what fails on some of the nodes fails on all, and this trial costs little
        require_memory(
            BYTES_PER_CELL * size,
            f"A circulant embedding of {size:,.0f} cells",
            remedy='Use fewer cells, or the method "turning_bands".',
        )
        if (embedding := _embed(kernel, nugget, grid, recipe)).error <= allowed:
            return embedding
    return None


def likely_period(kernel: Kernel, grid: GridLayout, most_cells: float) -> float | None:
    """Return the cells of the embedding that `embed` is likely to find, from trials on a coarser grid."""
    trial = _coarsened(grid) or grid
    for size, recipe in _recipes(kernel, grid, most_cells):
        costly = size * trial.size / grid.size > 1 << 20
        if costly or _embed(kernel, 0.0, trial, recipe).error <= ROUNDING * kernel.variance:
            return size
    return None


def periodic_eigenvalues(kernel: Kernel, nugget: float, cell: Floats, period: tuple[int, ...]) -> Floats:
    """Return the eigenvalues on a torus of even periods, with every term folded at half the period."""
    layers = [_Layer(term, np.full(kernel.dim, np.inf)) for term in kernel.terms]
    return _eigenvalues(layers, nugget, GridLayout(origin=(), cell=tuple(cell), shape=period), period)


def _coarsened(grid: GridLayout) -> GridLayout | None:
    step = int((grid.size / _REHEARSAL_CELLS) ** (1 / len(grid.shape)))
    if step < 3 or min(grid.shape) < 4 * step:
        return None
    shape = tuple(-(-count // step) for count in grid.shape)
    return GridLayout(origin=grid.origin, cell=tuple(step * side for side in grid.cell), shape=shape)


def _recipes(kernel: Kernel, grid: GridLayout, most_cells: float) -> list[tuple[float, _Recipe]]:
    """Return the recipes worth trying, with their cells, smallest first."""

    def cells(recipe: _Recipe) -> float:
        return math.prod(_arrange(kernel, grid, recipe)[0])

    def grown() -> Iterator[tuple[float, _Recipe]]:
        last = 0.0
        for step in range(120):
            period, layers = _arrange(kernel, grid, recipe := _Recipe(1.2**step))
            size = math.prod(period)
            sure = all((layer.reach + grid.shape <= period).all() for layer in layers)
            if sure or size >= 1.7 * last:
                yield (last := size), recipe
            if sure or size > most_cells:
                return

    found = list(grown())
    found += [
        (size, recipe) for cut in _CUT_OFFS if (size := cells(recipe := _Recipe(1.0, cut))) > found[0][0]
    ]
    return sorted((pair for pair in found if pair[0] <= most_cells), key=lambda pair: pair[0])


def _arrange(kernel: Kernel, grid: GridLayout, recipe: _Recipe) -> tuple[tuple[int, ...], list[_Layer]]:
    """Return the period along each axis, and how each term is laid on it."""
    shape, cell = np.array(grid.shape, dtype=float), np.array(grid.cell)
    period, layers = shape, []
    for term in kernel.terms:
        layer = _Layer(term, _last_lag(fading_box(term, _NEGLIGIBLE), grid))
        # The period grows in the model's own metric, so that a thin grid grows across before along.
        per_range = 1 / np.maximum(
            cell * sum(np.linalg.norm(f.transform, axis=0) for f in term.factors), 1e-300
        )
        ranges = np.min((shape / per_range)[shape > 1], initial=np.inf)
        half = np.maximum(shape, np.ceil(recipe.growth * ranges * per_range - 1e-9))
        needed = np.minimum(shape + layer.reach, 2 * half)
        if recipe.cut_off and (layer.reach > shape).any():
            levelled = _levelled(term, grid, recipe.cut_off)
            layer = levelled if np.prod(shape + levelled.reach) < np.prod(shape + layer.reach) else layer
            needed = np.where(np.isfinite(layer.reach), shape + layer.reach, needed)
        period = np.maximum(period, needed)
        layers.append(layer)
    return tuple(_fast_length(length) for length in period), layers


def _levelled(term: Term, grid: GridLayout, cut_off: float) -> _Layer:
    extent = np.multiply(grid.shape, grid.cell)
    bends = [longest_lag(factor, extent) for factor in term.factors]
    boxes = [ellipsoid_box(f.transform, cut_off * bend) for f, bend in zip(term.factors, bends, strict=True)]
    reach = _last_lag(np.max(boxes, axis=0), grid)
    return _Layer(term, reach, tuple((bend, cut_off * bend) for bend in bends))


def _last_lag(half_widths: Floats, grid: GridLayout) -> Floats:
    cells = np.maximum(np.ceil(half_widths / grid.cell * (1 - 1e-14)) - 1, 0)
    return np.where(np.array(grid.shape) > 1, cells, 0.0)


def _fast_length(length: float) -> int:
    """Return an even length, or 1, that the FFT is quick at."""
    if not length < 1e12:
        return 1 << 40
    return 1 if length == 1 else 2 * scipy.fft.next_fast_len(math.ceil(length / 2), real=True)


def _embed(kernel: Kernel, nugget: float, grid: GridLayout, recipe: _Recipe) -> Embedding:
    period, layers = _arrange(kernel, grid, recipe)
    eigenvalues = _eigenvalues(layers, nugget, grid, period)
    # Each stored eigenvalue stands for at most two, and each moves a covariance by itself over the size.
    error = -2 * float(eigenvalues.sum(where=eigenvalues < 0)) / math.prod(period)
    return Embedding(period, np.maximum(eigenvalues, 0, out=eigenvalues), abs(error))


def _eigenvalues(layers: list[_Layer], nugget: float, grid: GridLayout, period: tuple[int, ...]) -> Floats:
    torus = np.zeros(period[::-1])
    for layer in layers:
        _lay(layer, grid, torus)
    spectrum = scipy.fft.rfftn(torus, workers=thread_count())
    del torus
    eigenvalues = spectrum.real + nugget
    eigenvalues.flat[0] += math.prod(period) * sum(layer.plateau for layer in layers)
    return eigenvalues


def _lay(layer: _Layer, grid: GridLayout, torus: Floats) -> None:
    """Add a term at the slowest axis's lags >= 0, doubled: the FFT's real part restores the rest."""
    lags, weights = [], []
    for count, reach, period in zip(grid.shape[::-1], layer.reach[::-1], torus.shape, strict=True):
        wrapped = count + reach <= period
        last = int(reach) if wrapped else period // 2
        lags.append(np.arange(-last, last + 1))
        weights.append(np.where(wrapped | (2 * np.abs(lags[-1]) < period), 1.0, 0.5))
    weights[0] = (weights[0] * np.where(lags[0] > 0, 2.0, 1.0))[lags[0] >= 0]
    lags[0] = lags[0][lags[0] >= 0]
    halves = [
        ((slice(last, None), slice(0, last + 1)), (slice(0, last), slice(period - last, period)))
        for last, period in zip((int(axis[-1]) for axis in lags[1:]), torus.shape[1:], strict=True)
    ]
    plateau = layer.plateau

    def add(rows: slice) -> None:
        steps = np.ix_(lags[0][rows], *lags[1:])[::-1]
        values = layer.values([step * side for step, side in zip(steps, grid.cell, strict=True)]) - plateau
        values = values * reduce(np.multiply, np.ix_(weights[0][rows], *weights[1:]))
        for sides in itertools.product(*halves):
            torus[rows, *(side[1] for side in sides)] += values[:, *(side[0] for side in sides)]

    map_tasks(add, blocks(len(lags[0]), (1 << 17) // math.prod(map(len, lags[1:]))))
