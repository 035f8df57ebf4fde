"""Points and weights whose variance is negative.

The points form a grid, so the variance is a sum over grid lags of the covariance times the weights'
autocorrelation, and no matrix is needed. For a windowed wave, one cosine transform gives that sum at
every wave vector at once; what remains to search is the grid's spacing and size.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np
import scipy

from sparsekrig.models import CounterExample, Structure, Term
from sparsekrig.models.properties.curve import extreme
from sparsekrig.models.validity.decomposition import Component, is_radial, restricted
from sparsekrig.numerics.work_budget import Allowance, spend, spend_on_profile
from sparsekrig.schema import Floats

MAX_POINTS = 16_000
_MAX_COORDINATES = 500_000  # points times dimensions
_MAX_EIGEN_POINTS = 260
_MAX_RANK = 8
_CLEARLY_NEGATIVE = -1e-10  # as a share of the sill, for weights of unit length

Candidate = tuple[float, Floats]  # the spacing, and weights of shape (n,) * rank


def _grid(steps: Sequence[int] | Floats, rank: int) -> Floats:
    return np.stack(np.meshgrid(*[np.asarray(steps, dtype=float)] * rank, indexing="ij"), axis=-1)


def _combined(terms: Sequence[Term], value: Callable[[Structure], Floats]) -> Floats:
    return np.sum(
        [sill * np.prod([value(part) for part in factors], axis=0) for sill, factors in terms], axis=0
    )


def _correlation(terms: Sequence[Term], lags: Floats) -> Floats:
    def profile(part: Structure) -> Floats:
        spend_on_profile(lags.size // lags.shape[-1], part.family.cost + lags.shape[-1])
        return part.family.profile(part.scaled(lags))

    return _combined(terms, profile)


def grid_variance(terms: Sequence[Term], spacing: float, weights: Floats) -> tuple[float, float]:
    """Return the variance of a weighted sum over a grid, and how far it may be from the true one."""
    n, rank = len(weights), weights.ndim
    shape = (2 * n - 1,) * rank
    overlap = scipy.fft.fftshift(
        scipy.fft.irfftn(np.abs(scipy.fft.rfftn(weights, shape)) ** 2, shape)
    ).ravel()
    lags = spacing * _grid(range(1 - n, n), rank).reshape(-1, rank)
    if is_radial(terms):
        squares, index = np.unique(np.rint(((lags / spacing) ** 2).sum(axis=1)), return_inverse=True)
        lags = spacing * np.sqrt(squares)[:, None] * np.eye(rank)[0]
        overlap = np.bincount(index, overlap)
    doubt = sum(
        sill * part.family.uncertainty(part.scaled(lags)) for sill, factors in terms for part in factors
    )
    return float(_correlation(terms, lags) @ overlap), float(np.abs(overlap) @ doubt)


def _orthants(terms: Sequence[Term], n: int, rank: int) -> Callable[[float], Floats]:
    """Return a function of the spacing: C at the lags 0 … n - 1 of each axis, averaged over reflections."""
    steps = _grid(range(n), rank)
    if is_radial(terms):
        squares, index = np.unique((steps**2).sum(axis=-1).ravel(), return_inverse=True)
        line = np.sqrt(squares)[:, None] * np.eye(rank)[0]
        return lambda spacing: _correlation(terms, spacing * line)[index].reshape(steps.shape[:-1])
    signs = [(1, *rest) for rest in itertools.product((1, -1), repeat=rank - 1)]
    return lambda spacing: np.mean([_correlation(terms, spacing * steps * sign) for sign in signs], axis=0)


def _folded(weights: Floats) -> Floats:
    """Return the autocorrelation at the lags 0 … n - 1."""
    return scipy.fft.irfft(np.abs(scipy.fft.rfft(weights, 2 * len(weights))) ** 2)[: len(weights)]


def _waves(
    terms: Sequence[Term], n: int, rank: int, spacings: Floats, allowance: Allowance
) -> Iterator[Candidate]:
    """Yield windowed waves of negative variance, the most negative first."""
    window = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    taper = reduce(np.multiply.outer, [_folded(window) / (window @ window)] * rank)
    size = scipy.fft.next_fast_len(2 * n if rank < 3 else n) + 1
    orthant, found = _orthants(terms, n, rank), []
    for spacing in spacings:
        variances = scipy.fft.dctn(orthant(spacing) * taper, type=1, s=(size,) * rank)
        spend(12 * rank * variances.size)
        if variances.min() < _CLEARLY_NEGATIVE:
            found.append((variances.min(), spacing, np.unravel_index(variances.argmin(), variances.shape)))
        if allowance.used_up:
            break
    twice = np.where(np.arange(n) > 0, 2.0, 1.0)
    for _, spacing, wave in sorted(found)[:4]:
        # That variance is the mean over a cosine and a sine on each axis; take the better one in turn.
        phases = [np.pi * index / (size - 1) * (np.arange(n) - (n - 1) / 2) for index in wave]
        pairs = [[window * np.cos(phase), window * np.sin(phase)] for phase in phases]
        table = orthant(spacing)
        for pair in pairs:
            table = np.tensordot(table, [twice * _folded(option) for option in pair], axes=(0, 1))
        choice = np.unravel_index(table.argmin(), table.shape)
        yield (
            spacing,
            reduce(np.multiply.outer, [pair[side] for pair, side in zip(pairs, choice, strict=True)]),
        )


def _eigenvectors(
    terms: Sequence[Term], n: int, rank: int, spacings: Floats, allowance: Allowance
) -> Iterator[Candidate]:
    """Yield the lowest eigenvectors of a small grid. They find lobes too faint for a windowed wave."""
    nodes = _grid(range(n), rank).reshape(-1, rank).astype(int)
    index = tuple(np.moveaxis(nodes[:, None] - nodes + n - 1, -1, 0))
    lags, found = _grid(range(1 - n, n), rank), []
    for spacing in spacings:
        matrix = _correlation(terms, spacing * lags)[index]
        spend(80 * matrix.size)
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < _CLEARLY_NEGATIVE:
            found.append((lowest, spacing))
        if allowance.used_up:
            break
    for _, spacing in sorted(found)[:4]:
        yield (
            spacing,
            np.linalg.eigh(_correlation(terms, spacing * lags)[index])[1][:, 0].reshape((n,) * rank),
        )


def _spacings(component: Component, lobes: Sequence[Floats]) -> Floats:
    """Return grid spacings: first those that put a lobe, or an extreme of the curve, on the grid."""
    line = component.line
    shortest, longest = line.scales
    aimed = [lag for sign in (1, -1) if (lag := extreme(line, sign)[0]) > 0]
    for lobe in lobes[:3]:
        if frequency := np.linalg.norm(lobe):
            axes = np.arange(min(component.rank, 4), 0, -1)
            aimed += list(np.outer(np.pi * np.sqrt(axes) / frequency, 1 / np.array([1, 1.5, 2, 3])).ravel())
    low = min(shortest, 3 / line.wavenumber if line.wavenumber else math.inf)
    near = [longest, *line.breaks[-2:]] if line.reach < math.inf else [4 * longest, *line.breaks[-2:]]
    aimed += [length * share for length in dict.fromkeys(near) for share in np.linspace(0.95, 0.2, 26)]
    return np.array([*aimed, *np.geomspace(longest, low / 200, 30)])


def _grids(component: Component, lowest_rank: int, most: int) -> list[tuple[int, int]]:
    """Return sizes and ranks, the fewest points first. A defect may show in fewer dimensions already."""
    highest = min(component.rank, _MAX_RANK)
    ranks = {min(lowest_rank, highest), min(lowest_rank + 1, highest), min(highest, 4), highest}
    grids = []
    for rank in (rank for rank in ranks if rank >= min(lowest_rank, highest)):
        largest = min(int(most ** (1 / rank) + 1e-9), int((1e6 ** (1 / rank) + 1) / 2))
        sizes = np.geomspace(2, max(largest, 2), 9).round().astype(int)
        grids += [(n, rank) for n in np.unique(sizes).tolist()]
    return sorted(grids, key=lambda grid: (grid[0] ** grid[1], grid[1]))


def find(
    terms: Sequence[Term], component: Component, lobes: Sequence[Floats], seconds: float
) -> CounterExample | None:
    """Search grids in the component's directions for a counter-example to the whole model, `terms`."""
    allowance = Allowance(seconds)
    total = sum(term.sill for term in terms)
    line, spacings = component.line, _spacings(component, lobes)
    most = min(MAX_POINTS, _MAX_COORDINATES // component.embedding.shape[1], int(3e7 / line.cost))
    grids = _grids(component, int(min(line.max_dim, _MAX_RANK)) + 1, most)
    small = {rank: n for n, rank in grids if n**rank <= _MAX_EIGEN_POINTS}
    searches = [(_waves, n, rank, spacings) for n, rank in grids]
    searches += [(_eigenvectors, n, rank, spacings[::2]) for rank, n in small.items()]
    for search, n, rank, tried in sorted(
        searches, key=lambda one: one[1] ** one[2] * (20 if one[0] is _eigenvectors else 1)
    ):
        embedding = component.embedding[:rank]
        local = restricted((Term(sill / total, factors) for sill, factors in terms), embedding)
        for spacing, weights in search(local, n, rank, tried, allowance):
            weights = weights / np.linalg.norm(weights)
            variance, doubt = grid_variance(local, spacing, weights)
            if variance + doubt < _CLEARLY_NEGATIVE and math.isfinite(variance * total):
                coordinates = spacing * _grid(range(n), rank).reshape(-1, rank) @ embedding
                return CounterExample(
                    coordinates=coordinates, weights=weights.ravel(), variance=variance * total
                )
        if allowance.used_up:
            break
    return None
