"""A model bound to a dimension, in the form that compiled code evaluates."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sparsekrig.covariance import varying
from sparsekrig.covariance.barrier_factor import BarrierFactor
from sparsekrig.covariance.varying import paired_lengths
from sparsekrig.errors import InputError
from sparsekrig.geometry.sites import Sites
from sparsekrig.models import Family, Model, Term
from sparsekrig.models.great_circle import OfArc
from sparsekrig.models.multivariate import Coupling, Multivariate
from sparsekrig.numerics.polynomial_table import PolynomialTable, look_up, tabulate
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

_FARTHEST = 2.0**200  # in ranges; the square must not overflow


class KernelTables(NamedTuple):
    """A sum of products of tabulated structures, as flat arrays. Structures are numbered across terms."""

    sills: Floats  # of each term
    first_structure: Indices  # of each term, and one past the last
    transforms: Floats  # (structures, dim, dim), padded with zero rows: t = |transform @ lag|
    bounds: Indices  # (structures + 1, 4): where each table starts in panels, edges, cells and powers
    limits: Floats  # (structures, 2): each table's origin and end
    panels: Floats
    edges: Floats
    cells: Indices
    powers: Floats
    pairing: Floats  # how two points' `local_columns` are combined
    reshaped: Indices  # (structures, 2): where a structure's own columns start, and its axes; 0 without any


@dataclass(frozen=True, eq=False)
class Kernel:
    """The covariance of a field in `dim` dimensions, without its nugget. It may have no terms.

    With several variables each term has a coupling, and nuggets stay among the terms: they are correlated.
    If it `varies`, whatever takes lags and no sites describes a typical place. With
    `barriers`, it describes open water.
    """

    terms: tuple[Term, ...]
    dim: int
    couplings: tuple[Coupling, ...] = ()
    barriers: BarrierFactor | None = None  # multiplies every term

    @classmethod
    def split(cls, model: Model, dim: int) -> tuple[Self, float]:
        """Return the kernel and the nugget: the sill of the terms that vanish at every lag but 0."""
        if isinstance(model, Multivariate):
            coupled = [
                (term, how) for part, how in model.coupled() if how.sills.any() for term in part.expand(dim)
            ]
            return cls(tuple(term for term, _ in coupled), dim, tuple(how for _, how in coupled)), 0.0
        return cls(model.expand(dim), dim)._without_nugget()

    def _without_nugget(self) -> tuple[Self, float]:
        nugget = math.fsum(term.sill for term in self.terms if self.is_nugget(term))
        return replace(self, terms=tuple(term for term in self.terms if not self.is_nugget(term))), nugget

    def is_nugget(self, term: Term) -> bool:
        jumps = [factor.transform for factor in term.factors if factor.family.reach == 0]
        return bool(jumps) and _rank(jumps) == self.dim

    def marginal(self, variable: int) -> tuple[Self, float]:
        """Return the kernel of one variable alone, and the nugget that was among its terms."""
        if self.univariate:
            return self, 0.0
        sills = [how.sills[variable, variable] for how in self.couplings]
        terms = (
            term._replace(sill=term.sill * sill) for term, sill in zip(self.terms, sills, strict=True) if sill
        )
        return replace(self, terms=tuple(terms), couplings=())._without_nugget()

    def pooled(self) -> Self:
        """Return one variable's kernel that is typical of all: each term has its mean share of the sills."""
        if self.univariate:
            return self
        sills = np.array([term.sill * how.sills.diagonal() for term, how in self.coupled()])
        shares = (sills / sills.sum(axis=0)).mean(axis=1)
        terms = (term._replace(sill=float(share)) for term, share in zip(self.terms, shares, strict=True))
        return replace(self, terms=tuple(terms), couplings=())._without_nugget()[0]

    def coupled(self) -> list[tuple[Term, Coupling]]:
        return list(zip(self.terms, self.couplings, strict=True))

    def only(self, kept: Sequence[bool]) -> Self:
        """Return the kernel of the terms that are marked."""
        return replace(
            self, terms=tuple(compress(self.terms, kept)), couplings=tuple(compress(self.couplings, kept))
        )

    def vanishing(self, spans: NDArray[np.bool_]) -> list[bool]:
        """Mark the terms that are nuggets along these axes, and so vanish in a mean along them."""
        return [
            any(f.family.reach == 0 and f.transform[:, spans].any() for f in term.factors)
            for term in self.terms
        ]

    def averaged(self, spans: NDArray[np.bool_]) -> Self:
        """Return the kernel without the terms that vanish in a mean along these axes."""
        return self.only([not vanishes for vanishes in self.vanishing(spans)])

    @property
    def univariate(self) -> bool:
        """Whether it is the covariance of one variable."""
        return not self.couplings

    @property
    def varies(self) -> bool:
        return bool(varying.variations_of(self.terms))

    @property
    def reshapes(self) -> bool:
        """Whether a range or a direction varies."""
        return any(each.reshapes for each in varying.variations_of(self.terms))

    def stationary(self) -> Self:
        """Return the kernel of a typical place."""
        return replace(self, terms=tuple(map(varying.stationary, self.terms))) if self.varies else self

    def in_open_water(self) -> Self:
        return replace(self, barriers=None) if self.barriers else self

    def amplitudes(self, sites: Sites) -> Floats:
        """Return the factor on each term's standard deviation at each site, shape (sites, terms)."""
        return varying.amplitudes(self.terms, sites)

    def local_columns(self, sites: Sites) -> Floats:
        """Return what compiled code needs of each site: its point, and what varies there."""
        return varying.local_columns(self.terms, sites)

    @property
    def on_sphere(self) -> bool:
        """Whether it measures arcs, and so is valid only among points on the sphere."""
        return any(isinstance(factor.family, OfArc) for term in self.terms for factor in term.factors)

    @property
    def variance(self) -> float:
        """That of a univariate kernel at a point."""
        return math.fsum(term.sill for term in self.terms)

    @property
    def compact(self) -> bool:
        """Whether every term vanishes past some lag along at least one direction."""
        return all(any(math.isfinite(f.family.reach) for f in term.factors) for term in self.terms)

    def metric(self) -> Floats:
        """Return M, shape (dim, dim), such that |M @ lag| ranks neighbours as the model does.

        It is the sill-weighted geometric compromise among the terms, in units of about one range.
        """
        shape, log_size = np.zeros((self.dim, self.dim)), 0.0
        for term in self.terms:
            stacked = np.vstack([factor.transform for factor in term.factors])
            size, share = np.linalg.norm(stacked, 2), term.sill / self.variance
            shape += share * (stacked / size).T @ (stacked / size)
            log_size += share * math.log(size)
        scales, axes = np.linalg.eigh(shape if self.terms else np.eye(self.dim))
        return math.exp(log_size) * np.sqrt(np.maximum(scales, 0))[:, None] * axes.T

    def supports(self) -> list[Floats]:
        """For a compact kernel, return maps B such that it vanishes unless |B @ lag| < 1 for one of them."""
        regions: list[Floats] = []
        for region in sorted(map(_support, self.terms), key=_tightness):
            if not any(_contains(other, region) for other in regions):
                regions.append(region)
        return regions

    def tables(self, *point_sets: Floats) -> KernelTables:
        """Return the arrays for `evaluate`, good for every lag among these points."""
        assert self.univariate
        corners = np.array(
            [
                [edge(axis) for axis in points.T]
                for points in point_sets
                if len(points)
                for edge in (np.min, np.max)
            ]
        )
        extent = np.ptp(corners, axis=0) if len(corners) else np.zeros(self.dim)
        transforms, tables = [], []
        for term in self.terms:
            for family, transform in term.factors:
                transforms.append(np.pad(transform, ((0, self.dim - len(transform)), (0, 0))))
                most = varying.largest_transform(family, self.dim) if varying.reshaped(family) else transform
                tables.append(_table(family.standard(), _end(family, most, extent)))
        pairing, reshaped = varying.column_layout(self.terms, self.dim)
        sizes = [(0, 0, 0, 0)] + [tuple(map(len, table[:4])) for table in tables]
        return KernelTables(
            sills=np.array([term.sill for term in self.terms], dtype=float),
            first_structure=np.cumsum([0] + [len(term.factors) for term in self.terms]),
            transforms=np.array(transforms, dtype=float).reshape(-1, self.dim, self.dim),
            bounds=np.cumsum(sizes, axis=0),
            limits=np.array([(table.origin, table.end) for table in tables], dtype=float).reshape(-1, 2),
            panels=np.concatenate([table.panels for table in tables] or [np.empty((0, 0))]),
            edges=np.concatenate([table.edges for table in tables] or [np.empty(0)]),
            cells=np.concatenate([table.cells for table in tables] or [np.empty(0, np.int64)]),
            powers=np.concatenate([table.powers for table in tables] or [np.empty(0)]),
            pairing=pairing,
            reshaped=reshaped,
        )

    def from_formulas(self, lags: Floats) -> Floats:
        """Return what `at` does, from the families' own formulas: slower, but nothing is compiled."""
        with np.errstate(over="ignore"):
            terms = [
                sill * np.prod([f.family.profile(f.scaled(lags)) for f in factors], axis=0)
                for sill, factors in self.terms
            ]
        return sum(terms, np.zeros(len(lags)))

    def at(self, lags: Floats) -> Floats:
        """Return the covariance at each lag vector, shape (m, dim) -> (m,)."""
        return _in_batches(self.tables(lags, np.zeros((1, self.dim))), lags)

    def between(self, one: Sites, other: Sites) -> Floats:
        """Return the covariance of the value at each point with that at its counterpart among the others."""
        assert self.barriers is None
        if not self.varies:
            return self.at(one.points - other.points)
        tables, here, there = self.tables(one.points, other.points), *map(self.local_columns, (one, other))
        return _in_batches(tables, np.where(tables.pairing, here + tables.pairing * there, here * there))


BATCH = 4096  # lags at a time: the work arrays then stay in cache


def _in_batches(tables: KernelTables, pairs: Floats) -> Floats:
    values, work = np.empty(len(pairs)), np.empty((3, BATCH))
    for start in range(0, len(pairs), BATCH):
        batch = np.array(pairs[start : start + BATCH].T, dtype=float, order="C")
        evaluate(tables, batch, values[start : start + BATCH], work)
    return values


@compiled
def structure_table(tables: KernelTables, structure: int) -> PolynomialTable:
    start, stop = tables.bounds[structure], tables.bounds[structure + 1]
    return PolynomialTable(
        tables.panels[start[0] : stop[0]],
        tables.edges[start[1] : stop[1]],
        tables.cells[start[2] : stop[2]],
        tables.powers[start[3] : stop[3]],
        tables.limits[structure, 0],
        tables.limits[structure, 1],
    )


@compiled
def squared_lengths(transform: Floats, lags: Floats, squares: Floats, work: Floats) -> None:
    """Write |transform @ lags[:, i]|² to squares[i]. `work` is at least as long as `squares`."""
    count = squares.size
    for i in range(count):
        squares[i] = 0.0
    for row in range(transform.shape[0]):
        for i in range(count):
            work[i] = 0.0
        for axis in range(transform.shape[1]):
            weight = transform[row, axis]
            if weight != 0.0:
                for i in range(count):
                    work[i] += weight * lags[axis, i]
        for i in range(count):
            squares[i] += work[i] * work[i]


@compiled
def evaluate(tables: KernelTables, lags: Floats, values: Floats, work: Floats) -> None:
    """Write the covariance at lags[:, i] to values[i], for i < values.size.

    `lags` has shape (dim, capacity) and `work` (3, capacity), both in C order. Further rows of `lags` hold
    the pairs' other `local_columns`, combined as `tables.pairing` says, and are overwritten.
    """
    count, dim = values.size, tables.transforms.shape[1]
    varies = len(lags) > dim
    squares, factor, product = work[0, :count], work[1, :count], work[2, :count]
    for i in range(count):
        values[i] = 0.0
    for term in range(tables.sills.size):
        for i in range(count):
            product[i] = tables.sills[term]
        for i in range(count if varies else 0):
            product[i] *= lags[dim + term, i]
        for structure in range(tables.first_structure[term], tables.first_structure[term + 1]):
            first, rank = tables.reshaped[structure, 0], tables.reshaped[structure, 1]
            if varies and rank:
                paired_lengths(lags, first, rank, squares, product)
            else:
                squared_lengths(tables.transforms[structure], lags, squares, factor)
            look_up(structure_table(tables, structure), squares, factor, factor[:0])
            for i in range(count):
                product[i] *= factor[i]
        for i in range(count):
            values[i] += product[i]


@lru_cache(maxsize=64)
def _table(family: Family, end: float) -> PolynomialTable:
    return tabulate(family.profile, end, tuple(family.breaks), family.accuracy)


def _end(family: Family, transform: Floats, extent: Floats) -> float:
    """Return how far a table must go: a power of 4 past the longest lag, so that it can be used again."""
    longest = math.hypot(
        *(sum(abs(w) * e for w, e in zip(row, extent.tolist(), strict=True)) for row in transform.tolist())
    )
    if not longest < _FARTHEST:
        raise InputError(
            f"The coordinates span {longest:.3g} times the model's range.",
            remedy="Give the range in the units of the coordinates.",
        )
    return (
        family.reach if math.isfinite(family.reach) else 4.0 ** math.ceil(math.log(max(longest, 2) * 1.01, 4))
    )


def _rank(transforms: Iterable[Floats]) -> int:
    """Return the rank of the stacked rows, whatever the unit of each."""
    rows = np.vstack(list(transforms))
    lengths = np.abs(rows).max(axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(rows / np.where(lengths > 0, lengths, 1)))


def _tightness(region: Floats) -> tuple[int, float]:
    """Order regions from wide to narrow: by the directions that they bound, then by volume."""
    rank = _rank([region])
    return rank, float(np.log(np.linalg.svd(region, compute_uv=False)[:rank] + np.finfo(float).tiny).sum())


def _support(term: Term) -> Floats:
    """Return the smallest of a few ellipsoids around the intersection of the factors' supports."""
    # A nugget on some axes only is a support of width 0 there; a narrow one holds it.
    maps = [f.transform / max(f.family.reach, 1e-9) for f in term.factors if math.isfinite(f.family.reach)]
    return max([*maps, np.vstack(maps) / math.sqrt(len(maps))], key=_tightness)


def _contains(outer: Floats, inner: Floats) -> bool:
    """Whether |inner @ lag| < 1 implies |outer @ lag| < 1."""
    inverse = np.linalg.pinv(inner)
    return _rank([inner, outer]) == _rank([inner]) and bool(np.linalg.norm(outer @ inverse, 2) <= 1 + 1e-12)
