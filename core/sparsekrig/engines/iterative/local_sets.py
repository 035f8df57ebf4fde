"""Exact kriging from a few hundred of the data, which the variances and the checks of the means rest on.

Both serve any linear functional of the data: for a vector k it is k' inv(S) y. A target's k holds its
covariances with the data, and leave-one-out takes unit vectors.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from sparsekrig.covariance.point_blocks import BlockAssembler
from sparsekrig.covariance.products.product import WeightedSum
from sparsekrig.errors import SingularSitesError
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.blas import LEFT, LOWER, NON_UNIT, PLAIN, potrf, trsm
from sparsekrig.neighbourhoods.across_scales import ScaleSearch
from sparsekrig.neighbourhoods.inverse_factor import OrderedData
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

Writer = Callable[[slice, Indices, Floats], None]  # for a run of functionals, as rows, their k at some data


@dataclass(frozen=True, eq=False)
class LocalSets:
    data: OrderedData

    @cached_property
    def search(self) -> ScaleSearch:
        return ScaleSearch(self.data.order)

    @cached_property
    def assembler(self) -> BlockAssembler:
        return self.data.covariance.in_blocks(self.data.sites, self.data.noise)

    def factorise(self, members: Indices, factor: Floats) -> None:
        """Write U, with U'U the members' covariance, to the upper triangle of `factor`."""
        self.assembler.among(members, factor)
        if failed := _cholesky(factor):
            raise SingularSitesError.at(self.data.order.rows[members[failed - 1 : failed]])

    def weights(self, functional: "Functionals", size: int) -> tuple[Indices, Floats, Floats]:
        """Return one functional's members from near to far, their U, and inv(U') k."""
        (point,), (radius,) = functional.places(self.data)
        box = point + np.array([[-1], [1]]) * radius / np.sqrt(len(point))
        (members,) = self.search.members(box[None], size)
        distances = np.square(self.data.scaled(self.data.sites.points[members]) - point).sum(axis=1)
        members = members[np.argsort(distances, kind="stable")]
        factor, whitened = np.zeros((len(members), len(members))), np.empty((1, len(members)))
        self.factorise(members, factor)
        functional.writer(self)(slice(0, 1), members, whitened)
        whiten(factor, whitened)
        return members, factor, whitened[0]


class Functionals(ABC):
    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, rows: Indices) -> Self: ...

    @abstractmethod
    def places(self, data: OrderedData) -> tuple[Floats, Floats]:
        """Return where each lies in the coordinates of the ordering, and how far it reaches from there."""

    @abstractmethod
    def writer(self, sets: LocalSets) -> Writer: ...

    def entry_seconds(self, data: OrderedData) -> float:
        """Return the core-seconds for one entry of a k."""
        return 1e-9

    @abstractmethod
    def vectors(self, data: OrderedData) -> Floats:
        """Return every k in full, shape (n, m)."""

    @abstractmethod
    def applied(self, weights: WeightedSum) -> Floats:
        """Return k' times the weights' columns, shape (m, columns)."""

    @abstractmethod
    def scales(self, explained: Floats) -> Floats:
        """Return the variance against which errors count, given k' inv(S) k."""


@dataclass(frozen=True, eq=False)
class AtTargets(Functionals):
    sites: Sites
    variances: Floats  # before any data, with the nugget

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: Indices) -> Self:
        return replace(self, sites=self.sites[rows], variances=self.variances[rows])

    def places(self, data: OrderedData) -> tuple[Floats, Floats]:
        return data.scaled(self.sites.points), self.sites.radii(data.metric)

    def writer(self, sets: LocalSets) -> Writer:
        return sets.assembler.across(self.sites)

    def entry_seconds(self, data: OrderedData) -> float:
        return max(data.covariance.entry_seconds(each) for each in (self.sites, data.sites))

    def vectors(self, data: OrderedData) -> Floats:
        return data.covariance.dense(self.sites, data.sites).T

    def applied(self, weights: WeightedSum) -> Floats:
        return weights.at(self.sites)

    def scales(self, explained: Floats) -> Floats:
        return self.variances - explained


@dataclass(frozen=True, eq=False)
class OfData(Functionals):
    """Vectors that each combine a few data at one place."""

    rows: "scipy.sparse.csr_array"
    of_trend: Floats  # the part of each k' inv(S) k that does not count, as the trend takes it

    def __len__(self) -> int:
        return int(self.rows.shape[0])

    def __getitem__(self, rows: Indices) -> Self:
        return replace(self, rows=self.rows[rows], of_trend=self.of_trend[rows])

    def places(self, data: OrderedData) -> tuple[Floats, Floats]:
        return data.scaled(data.sites.points[self.rows.indices[self.rows.indptr[:-1]]]), np.zeros(len(self))

    def writer(self, sets: LocalSets) -> Writer:
        owners = np.repeat(np.arange(len(self)), np.diff(self.rows.indptr))

        def write(part: slice, members: Indices, out: Floats) -> None:
            entries = slice(self.rows.indptr[part.start], self.rows.indptr[part.stop])
            at, entry = np.nonzero(members[:, None] == self.rows.indices[entries])
            out[: part.stop - part.start] = 0
            out[owners[entries][entry] - part.start, at] = self.rows.data[entries][entry]

        return write

    def vectors(self, data: OrderedData) -> Floats:
        return self.rows.toarray().T

    def applied(self, weights: WeightedSum) -> Floats:
        return self.rows @ weights.columns

    def scales(self, explained: Floats) -> Floats:
        return np.maximum(explained - self.of_trend, 1e-3 * explained)


@compiled
def _cholesky(matrix: Floats) -> int:
    return potrf(LOWER, len(matrix), matrix, len(matrix))


@compiled
def whiten(factor: Floats, rows: Floats) -> None:
    """Overwrite each row k, of as many entries as there are members, with inv(U') k."""
    count, size = rows.shape
    trsm(LEFT, LOWER, PLAIN, NON_UNIT, size, count, 1.0, factor, size, rows, size)
