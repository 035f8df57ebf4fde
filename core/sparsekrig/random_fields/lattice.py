"""The Spartan model on a lattice, where its precision is sparse (after Hristopulos and Elogne 2007).

With L the graph Laplacian, each axis weighted by (range / cell)², the nodes X have the precision
Q ∝ I + η₁ L + L², scaled so that their variance is the sill. Between nodes the field is the multilinear
interpolation a'X, plus independent noise that makes up the variance which interpolation loses.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
import scipy

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.errors import UnsupportedError
from sparsekrig.linalg.cholesky import Factor
from sparsekrig.models import Spartan
from sparsekrig.random_fields.base import LinearSampler
from sparsekrig.random_fields.on_grid import distinct, grid_through
from sparsekrig.random_fields.reach import fading_distance
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Floats, Indices, Notice

_NODES_PER_RANGE = {1: 32, 2: 8, 3: 2}
_MIRRORED = {1: 1e-6, 2: 1e-4, 3: 1e-3}  # the correlation of a point with its image in the free boundary
_ON_NODE = 1e-9  # cells


@dataclass(frozen=True)
class Mesh:
    """An unbounded lattice and the model on it. A point x lies at (frame @ x - anchor) / cell."""

    family: Spartan
    sill: float
    frame: Floats  # the identity, unless the anisotropy is oblique: the lattice then follows its axes
    anchor: Floats
    cell: Floats
    resolution: Floats  # range / cell along each axis
    notices: list[Notice]

    @classmethod
    def of(cls, kernel: Kernel, points: Floats, cell: float | tuple[float, ...] | None) -> Self:
        """Lay a lattice through the lowest corner of the points, and through them all if they form a grid."""
        family, transform = _spartan_structure(kernel)
        gram = transform.T @ transform
        ranges = np.diag(gram) ** -0.5
        frame = np.eye(kernel.dim)
        if not np.allclose(gram * np.outer(ranges, ranges), frame, atol=1e-12):
            frame, ranges = transform * family.range, np.full(kernel.dim, family.range)
        points = points @ frame.T
        if isinstance(cell, tuple) and len(cell) not in (1, kernel.dim):
            raise UnsupportedError(
                f"The lattice has {kernel.dim} axes but {len(cell)} cell sizes.",
                remedy="Give one size, or one for each axis.",
            )
        sides = _default_cell(points, ranges) if cell is None else np.broadcast_to(cell, kernel.dim)
        message = "The lattice engine takes no notice of the model's cutoff: its cells set the band limit."
        notices = [Notice(code="cutoff-ignored", message=message)] if family.cutoff is not None else []
        unlimited = family.standard().replace(cutoff=None)
        return cls(unlimited, kernel.variance, frame, points.min(axis=0), sides, ranges / sides, notices)

    def positions(self, points: Floats) -> Floats:
        position = (points @ self.frame.T - self.anchor) / self.cell
        return np.where(np.abs(position - np.rint(position)) < _ON_NODE, np.rint(position), position)

    def cells_until(self, correlation: float) -> Floats:
        """Return the cells along each axis over which the correlation falls to this."""
        return np.maximum(fading_distance(self.family, correlation) * self.resolution, -math.log(correlation))

    @cached_property
    def near_covariance(self) -> Floats:
        """The covariance of (I + η₁ L + L²)⁻¹ at 0 and 1 cells along each axis, far from any boundary."""
        period = 2 * np.ceil(self.cells_until(1e-9) / 2)
        _require_nodes(period / 2, 32)
        covariance = periodic_covariance(self.family.eta1, self.resolution, tuple(period.astype(int)))
        return covariance[(slice(2),) * len(period)] / self.resolution.prod()


class Lattice:
    """A box of a mesh that holds some positions, padded so that its free boundary hardly shows there."""

    def __init__(self, mesh: Mesh, positions: Floats, padding: float | None) -> None:
        self.mesh, dim = mesh, len(mesh.cell)
        margin = mesh.cells_until(_MIRRORED[dim]) / 2 if padding is None else padding * mesh.resolution
        self.inner = np.floor(positions.min(axis=0)), np.floor(positions.max(axis=0)) + 1
        self._first = self.inner[0] - np.ceil(margin)
        sides = self.inner[1] + np.ceil(margin) + 1 - self._first
        _require_nodes(sides, self.bytes_per_node(sides))
        self.shape = tuple(int(side) for side in sides)
        self.size = math.prod(self.shape)

    @staticmethod
    def bytes_per_node(sides: Floats) -> float:
        """Estimate the memory of the precision and its factor, whose separators are two nodes thick."""
        separator = 2 * math.prod(sorted(sides.tolist())[:-1])
        entries = (4, 16 * math.log2(separator + 1), 14 * math.sqrt(separator))[len(sides) - 1]
        return 600 + 8 * entries

    def nodes(self) -> Floats:
        """Return each node's position in cells from the first, shape (size, dim), the last axis fastest."""
        return np.indices(self.shape, dtype=float).reshape(len(self.shape), -1).T.copy()

    def precision(self) -> scipy.sparse.csr_array:
        paths = []
        for count, resolution in zip(self.shape, self.mesh.resolution, strict=True):
            slopes = resolution * scipy.sparse.diags_array(
                [-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count)
            )
            paths.append(slopes.T @ slopes)
        laplacian = scipy.sparse.csr_array(reduce(scipy.sparse.kronsum, paths[::-1]))
        energy = scipy.sparse.eye_array(self.size) + self.mesh.family.eta1 * laplacian + laplacian @ laplacian
        return scipy.sparse.csr_array(energy * self._scale)

    def logdet(self) -> float:
        """Return log det Q, from the eigenvalues 4 sin²(π j / 2n) of a path's Laplacian."""
        angles = [np.pi * np.arange(count) / count for count in self.shape]
        return float(np.log(self._scale * _energy(self.mesh.family.eta1, self.mesh.resolution, angles)).sum())

    def interpolation(self, positions: Floats) -> tuple[scipy.sparse.csr_array, Floats]:
        """Return the rows a' at these positions, and the variance that each a'X falls short of the sill."""
        corners = np.array(list(itertools.product((0, 1), repeat=len(self.shape))))
        low = np.floor(positions)
        share = (positions - low)[:, None, :]
        weights = np.where(corners, share, 1 - share).prod(axis=2)
        nodes = ((low - self._first).astype(np.int64)[:, None, :] + corners).reshape(-1, len(self.shape))
        columns: Indices = np.ravel_multi_index(tuple(nodes.T), self.shape)
        starts = np.arange(len(positions) + 1) * len(corners)
        rows = scipy.sparse.csr_array((weights.flatten(), columns, starts), (len(positions), self.size))
        rows.eliminate_zeros()
        near = self.mesh.near_covariance
        variogram = 1 - near[tuple(np.abs(corners[:, None] - corners).transpose(2, 0, 1))] / near.flat[0]
        return rows, self.mesh.sill * np.einsum("ij,jk,ik->i", weights, variogram, weights)

    @property
    def _scale(self) -> float:
        return float(self.mesh.near_covariance.flat[0]) / self.mesh.sill


class LatticeSampler(LinearSampler):
    """Draws of rows @ X, where `factor` is that of X's precision, plus noise that equal points share."""

    def __init__(
        self, factor: Factor, rows: scipy.sparse.csr_array, variance: Floats, points: Floats
    ) -> None:
        different, self._places = distinct(points)
        super().__init__("lattice", len(points), rows.shape[1] + len(different))
        self._factor, self._rows, self._deviations = factor, rows, np.sqrt(np.maximum(variance, 0))
        self.exact, self.backend = False, factor.backend
        self.sizes |= {"lattice_nodes": rows.shape[1], "factor_entries": factor.entries}

    def colour(self, noise: Floats) -> Floats:
        nodes = self._rows.shape[1]
        smooth = self._rows @ self._factor.solve_transposed(noise[:, :nodes].T)
        return self._deviations * noise[:, nodes + self._places] + smooth.T


def periodic_covariance(eta1: float, resolution: Floats, period: tuple[int, ...]) -> Floats:
    """Return the covariance for η₀ = 1 on a torus of even periods, at 0 to period / 2 cells along each axis.

    The precision is (I + η₁ L + L²) / (η₀ Π resolution), with `resolution` = range / cell.
    """
    angles = [np.linspace(0, np.pi, count // 2 + 1) for count in period]
    return scipy.fft.idctn(math.prod(resolution) / _energy(eta1, resolution, angles), type=1)


def _energy(eta1: float, resolution: Floats, angles: list[Floats]) -> Floats:
    axes = [(2 * r * np.sin(angle / 2)) ** 2 for r, angle in zip(resolution, angles, strict=True)]
    laplacian = reduce(np.add.outer, axes)
    return 1 + eta1 * laplacian + laplacian**2


def _spartan_structure(kernel: Kernel) -> tuple[Spartan, Floats]:
    structures = [factor for term in kernel.terms for factor in term.factors]
    if len(structures) != 1 or not isinstance(family := structures[0].family, Spartan):
        raise UnsupportedError(
            "The lattice engine serves one spartan structure, with or without a nugget.",
            remedy='Use such a model, or the engine "auto".',
        )
    if not family.dim == kernel.dim == len(structures[0].transform) <= 3 or family.eta1 <= -2:
        raise UnsupportedError(
            f"The lattice engine needs eta1 > -2, and a spartan model on all axes of 1-D to 3-D whose `dim` "
            f"is that of the space, here {kernel.dim}.",
            remedy='Change the model, project lon, lat to a plane, or use the engine "auto".',
        )
    return family, structures[0].transform


def _default_cell(points: Floats, ranges: Floats) -> Floats:
    """Return a cell that resolves the range, and that divides or is the points' own if they form a grid."""
    wanted = ranges / _NODES_PER_RANGE[len(ranges)]
    grid = grid_through(points)
    if grid is None:
        return wanted
    own = np.where(np.array(grid.shape) > 1, grid.cell, wanted)
    usable = (own >= wanted / 2) | (grid.size <= 2 * len(points))
    return np.where(usable & (own >= wanted / 4), own / np.maximum(np.round(own / wanted), 1), wanted)


def _require_nodes(sides: Floats, bytes_per_node: float) -> None:
    require_memory(
        math.prod(sides.tolist()) * bytes_per_node,
        f"A lattice of {' x '.join(f'{side:,.0f}' for side in sides)} nodes",
        remedy="Give the lattice engine a larger `cell`, or use another engine.",
    )
