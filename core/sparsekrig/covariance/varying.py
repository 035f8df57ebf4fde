"""Covariances whose terms vary over the map.

A varying sill multiplies a term by a(x) a(y), which keeps any term valid. With a varying range or direction
each point has its own matrix Σ of squared ranges, and two points use the mean M of theirs:

    C(x, y) = |Σx|^¼ |Σy|^¼ |M|^-½ φ(√(h' inv(M) h)).

That is valid if φ is valid in every dimension (Paciorek and Schervish 2006).
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from sparsekrig.geometry.interpolation import shepard_weights
from sparsekrig.geometry.sites import Sites
from sparsekrig.models import Family, Term
from sparsekrig.models.variation import Variation
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

# How two points' entries in a column of `local_columns` are combined.
DIFFERENCE, PRODUCT, SUM = -1.0, 0.0, 1.0


def variations_of(terms: Iterable[Term]) -> list[Variation]:
    return [f.family.varying for term in terms for f in term.factors if f.family.varying]


def reshaped(family: Family) -> bool:
    """Whether its range or direction varies."""
    return family.varying is not None and family.varying.reshapes


def stationary(term: Term) -> Term:
    """Return the term as it is where all factors are 1."""
    factors = (f._replace(family=f.family.stationary()) for f in term.factors)
    return term._replace(factors=tuple(factors))


def interpolate(variations: Sequence[Variation], sites: Sites) -> list[Floats]:
    """Return the `nodal` values of each variation at the sites, which keep them for the next call."""
    lacking = [each for each in variations if each not in sites.derived]
    while lacking:
        places = lacking[0].nodal.places
        weights = shepard_weights(places, sites.points[:, : places.shape[1]])
        alike = [each for each in lacking if np.array_equal(each.nodal.places, places)]
        sites.derived.update({each: weights @ each.nodal.values for each in alike})
        lacking = [each for each in lacking if each not in sites.derived]
    return [sites.derived[each] for each in variations]


def amplitudes(terms: Sequence[Term], sites: Sites) -> Floats:
    """Return the factor a on each term's standard deviation, shape (sites, terms)."""
    interpolate(variations_of(terms), sites)
    logarithms = np.zeros((len(sites), len(terms)))
    for column, term in zip(logarithms.T, terms, strict=True):
        for values in interpolate(variations_of([term]), sites):
            column += values[:, 0]
    return np.exp(logarithms / 2)


def local_columns(terms: Sequence[Term], sites: Sites) -> Floats:
    """Return what compiled code needs of each site: its point, and if any term varies, further columns.

    Those are each term's amplitude, and for each reshaped structure its own coordinates and the lower
    triangle of Σ / 2. The amplitude then includes |Σ|^¼.
    """
    if not variations_of(terms):
        return sites.points
    factors, further = amplitudes(terms, sites), []
    for column, term in zip(factors.T, terms, strict=True):
        for family in filter(reshaped, (factor.family for factor in term.factors)):
            axes = _axes(family, sites.dim)
            squares = _squared_ranges(family, sites, len(axes))
            column *= np.linalg.det(squares) ** 0.25
            further += [sites.points[:, axes] / family.range, squares[:, *np.tril_indices(len(axes))] / 2]
    return np.ascontiguousarray(np.hstack([sites.points, factors, *further]))


def column_layout(terms: Sequence[Term], dim: int) -> tuple[Floats, Indices]:
    """Return how each of the `local_columns` is combined, and each structure's first and its axes, or 0."""
    pairing, own = [DIFFERENCE] * dim + [PRODUCT] * len(terms) * bool(variations_of(terms)), []
    for family in (factor.family for term in terms for factor in term.factors):
        rank = len(_axes(family, dim)) * reshaped(family)
        own.append((len(pairing), rank))
        pairing += [DIFFERENCE] * rank + [SUM] * (rank * (rank + 1) // 2)
    return np.array(pairing), np.array(own, np.int64).reshape(-1, 2)


def largest_transform(family: Family, dim: int) -> Floats:
    """Return a map under which no lag is shorter than it is anywhere for a reshaped structure."""
    assert family.varying is not None
    stretch = np.linalg.norm(family.anisotropy.transform(), 2) if family.anisotropy else 1.0
    return np.eye(dim)[_axes(family, dim)] * (stretch / family.range / min(family.varying.range or (1.0,)))


def _axes(family: Family, dim: int) -> list[int]:
    return list(family.axes or range(dim))


def _squared_ranges(family: Family, sites: Sites, rank: int) -> Floats:
    """Return Σ at each site in units of the family's range, shape (sites, rank, rank)."""
    assert family.varying is not None
    (values,), anisotropy = interpolate([family.varying], sites), family.anisotropy
    if anisotropy is None:
        shape = np.eye(rank)
    elif not family.varying.turns:
        shape = np.linalg.inv(anisotropy.transform().T @ anisotropy.transform()).astype(float)
    else:
        assert anisotropy.ratios is not None
        major, last = values[:, 2:].reshape(-1, 2, 3, 3)[..., :rank, :rank].swapaxes(0, 1)
        across, up = anisotropy.ratios[0] ** 2, anisotropy.ratios[-1] ** 2
        shape = across * np.eye(rank) + (1 - across) * major + (up - across) * last
    return np.exp(2 * values[:, 1, None, None]) * shape


@compiled
def paired_lengths(pairs: Floats, first: int, rank: int, squares: Floats, product: Floats) -> None:
    """Write h' inv(M) h to `squares`, and divide `product` by √|M|.

    From the row `first` on, `pairs` holds h and then M, which a Cholesky factorisation overwrites.
    """
    count = squares.size
    squares[:] = 0.0
    for i in range(rank):
        row = first + rank + i * (i + 1) // 2
        for j in range(i + 1):
            other, entry = first + rank + j * (j + 1) // 2, pairs[row + j]
            for k in range(j):
                for p in range(count):
                    entry[p] -= pairs[row + k, p] * pairs[other + k, p]
            for p in range(count):
                entry[p] = entry[p] * pairs[other + j, p] if j < i else 1 / math.sqrt(entry[p])
        lag = pairs[first + i]
        for k in range(i):
            for p in range(count):
                lag[p] -= pairs[row + k, p] * pairs[first + k, p]
        for p in range(count):
            lag[p] *= pairs[row + i, p]
            squares[p] += lag[p] * lag[p]
            product[p] *= pairs[row + i, p]
