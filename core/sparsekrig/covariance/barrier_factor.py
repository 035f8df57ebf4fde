"""The factor by which barriers multiply a covariance: C(x, y) a(x)·a(y), with a unit vector a at each place.

It is the covariance of Σ aₖ(x) Zₖ(x) for independent fields Zₖ of the covariance C. So it is valid whenever C
is, and keeps C's variance and its support.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparsekrig.geometry.sites import Sites
from sparsekrig.geometry.space import Space
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import blocks
from sparsekrig.schema import Floats, Indices

if TYPE_CHECKING:
    from sparsekrig.geometry.waters import Waters

_POINTS_AT_A_TIME = 65_536


@dataclass(frozen=True, eq=False)
class BarrierFactor:
    waters: "Waters"
    at_nodes: Floats  # the vectors at the nodes of the waters' grid
    space: Space

    @property
    def axes(self) -> int:
        return self.at_nodes.shape[1]

    def vectors(self, sites: Sites) -> Floats:
        """Return a at the sites' points, shape (sites, axes). The sites keep it for the next call."""
        if (vectors := sites.derived.get(self)) is None:
            vectors = np.empty((len(sites), self.axes))
            for part in blocks(len(sites), _POINTS_AT_A_TIME):
                places = self.waters.on_grid(self.space.plan_view(sites.points[part]))
                nodes, weights = self.waters.grid.interpolation(places)
                vectors[part] = np.einsum("ij,ijk->ik", weights, self.at_nodes[nodes])
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
            sites.derived[self] = vectors
        return vectors

    def paired(self, one: Sites, other: Sites) -> Floats:
        """Return the factor between each site and its counterpart among the others."""
        return np.einsum("ij,ij->i", self.vectors(one), self.vectors(other))

    def dense(self, rows: Sites, columns: Sites) -> Floats:
        return np.einsum("ik,jk->ij", self.vectors(rows), self.vectors(columns))

    def among(self, sites: Sites, one: np.ndarray, other: np.ndarray) -> Floats:
        """Return the factor between pairs of these sites, in the shape of `one` and `other`."""
        vectors, pairs = self.vectors(sites), (np.ravel(each).astype(np.int64) for each in (one, other))
        return _products(vectors, *pairs).reshape(one.shape)


@compiled
def _products(vectors: Floats, one: Indices, other: Indices) -> Floats:
    products = np.zeros(len(one))
    for pair in range(len(one)):
        for axis in range(vectors.shape[1]):
            products[pair] += vectors[one[pair], axis] * vectors[other[pair], axis]
    return products


@compiled
def scale_rows(rows: Rows, vectors: Floats, of_columns: Floats) -> None:
    """Multiply the stored entries by the factor between their row and their column."""
    starts, columns, values = rows
    for row in range(len(vectors)):
        for entry in range(starts[row], starts[row + 1]):
            product = 0.0
            for axis in range(vectors.shape[1]):
                product += vectors[row, axis] * of_columns[columns[entry], axis]
            values[entry] *= product
