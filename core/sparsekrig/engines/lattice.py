"""The lattice engine: kriging through the Spartan model's sparse precision Q.

The data are y = A X + noise, with A the interpolation from the nodes X and R the inverse covariance of
the noise, which includes what varies between nodes. Given y, the nodes have the sparse precision
P = Q + A'RA, and inv(S) = R - R A inv(P) A'R. The cost follows the nodes, not the data or the range.
"""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field, PositiveFloat

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.costs import CORE_FLOPS, Cost, CostModel
from sparsekrig.engines.features import Feature
from sparsekrig.engines.protocol import Columns, Engine, Estimate, Solver
from sparsekrig.errors import IllConditionedError, SingularSitesError
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.cholesky import Backend, SparseFactor, factorise
from sparsekrig.problem.problem import Problem
from sparsekrig.random_fields.base import Sampler
from sparsekrig.random_fields.lattice import Lattice, LatticeSampler, Mesh
from sparsekrig.random_fields.on_grid import distinct
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Floats

_LEAST_SUBCELL = 1e-8  # of the sill: what a datum on a node still differs from it, which keeps R finite
_UNCORRELATED = 1e-4


class LatticeEngine(Engine):
    """The Spartan model on a padded lattice: exact for the lattice model, which nears the continuous one."""

    features: ClassVar[frozenset[Feature]] = frozenset({Feature.LONG_RANGES, Feature.LIKELIHOOD})

    type: Literal["lattice"] = "lattice"
    cell: PositiveFloat | Annotated[tuple[PositiveFloat, ...], Field(min_length=1, max_length=3)] | None = (
        Field(
            None,
            description="The spacing of the nodes. By default about 1/32, 1/8 or 1/2 range in 1-D, 2-D, 3-D.",
        )
    )
    padding: float | None = Field(
        None, ge=0, description="In ranges. By default, enough to hide the lattice's boundary."
    )
    solver: Backend = Field("auto", description="What factorises the precision.")

    def forecast(self, problem: Problem) -> CostModel:
        lattice = self._around(problem)
        separator = 2 * math.prod(sorted(lattice.shape)[:-1])
        factoring = 24 * lattice.size * separator ** (1 if problem.sites.dim < 3 else 1.5) / CORE_FLOPS
        memory = lattice.size * lattice.bytes_per_node(np.array(lattice.shape)) + 400 * len(problem)
        return CostModel(
            Cost(memory, factoring + 1e-5 * lattice.size),
            kept_bytes=memory,
            per_node=2e-6,
            bytes_per_target=400,
            variance_setup=2 * factoring,
            setup_targets=1,
        )

    def condition(self, problem: Problem) -> LatticeSolver:
        return LatticeSolver(self, self._around(problem), problem)

    def sampler(self, kernel: Kernel, targets: Sites) -> LatticeSampler:
        """Return draws of the field without data."""
        mesh = Mesh.of(kernel, targets.points, self.cell)
        positions = mesh.positions(targets.points)
        lattice = Lattice(mesh, positions, self.padding)
        factor = _factorise(lattice.precision(), lattice, self.solver)
        sampler = LatticeSampler(factor, *lattice.interpolation(positions), targets.points)
        sampler.notices += mesh.notices
        return sampler

    def _around(self, problem: Problem) -> Lattice:
        """Return a lattice for the data and for targets up to a range beyond them."""
        mesh = Mesh.of(problem.covariance.kernel, problem.sites.points, self.cell)
        positions = mesh.positions(problem.sites.points)
        corners = [positions.min(axis=0) - mesh.resolution, positions.max(axis=0) + mesh.resolution]
        return Lattice(mesh, np.array(corners), self.padding)


class LatticeSolver(Solver):
    def __init__(self, options: LatticeEngine, lattice: Lattice, problem: Problem) -> None:
        super().__init__(problem)
        self._options, self._lattice = options, lattice
        mesh, sites, noise = lattice.mesh, problem.sites, problem.noise
        with self.timed("assembly"):
            self._rows, subcell = lattice.interpolation(mesh.positions(sites.points))
            self._subcell = np.maximum(subcell, _LEAST_SUBCELL * mesh.sill)
            self._weights, self._noise_logdet = _invert_noise(sites, noise, self._subcell)
            self._weighted_rows = self._weights @ self._rows
            precision = lattice.precision() + self._rows.T @ self._weighted_rows
        with self.timed("factor"):
            self._factor = _factorise(precision, lattice, options.solver)
        self.backend = self._factor.backend
        self.notices += mesh.notices
        self.sizes |= {
            "lattice_nodes": lattice.size,
            "nodes_per_range": float(mesh.resolution.min()),
            "factor_entries": self._factor.entries,
        }

    @property
    def memory_bytes(self) -> int:
        return self._factor.memory_bytes + 16 * (2 * self._weighted_rows.nnz + self._weights.nnz)

    def solve(self, columns: Floats) -> Floats:
        return self._weights @ (columns - self._rows @ self._nodes(columns))

    def logdet(self) -> float:
        return self._factor.logdet() - self._lattice.logdet() + self._noise_logdet

    def inverse_forms(self, vectors: scipy.sparse.csr_array) -> Floats:
        direct = (vectors @ self._weights * vectors).sum(axis=1)
        return direct - self._factor.inverse_forms(vectors @ self._weighted_rows)

    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        """An average is that of the lattice model at its nodes. Far from all data, nothing is solved."""
        mesh, (low, high), count = self._lattice.mesh, self._lattice.inner, len(targets)
        points, means = _averaging(targets)
        positions, reach = mesh.positions(points.points), mesh.cells_until(_UNCORRELATED**2)
        near = means @ ((positions > low - reach) & (positions < high + reach)).all(axis=1) > 0
        estimate = Estimate(
            columns=np.zeros((count, data.values.shape[1])),
            variance=np.empty(count) if variance else None,
            isolated=means @ ~self._isolated(positions) == 0,
        )
        if estimate.variance is not None:
            estimate.variance[~near] = self.problem.covariance.diagonal(targets[~near])
        if near.any():
            points, means = _averaging(targets[near])
            solver = self._covering(mesh.positions(points.points))
            with estimate.timed("mean"):
                on_nodes, on_data, own = solver._express(points)
                on_nodes = means @ on_nodes
                estimate.columns[near] = on_nodes @ solver._nodes(data.values) + means @ (
                    on_data @ data.values
                )
            if estimate.variance is not None:
                with estimate.timed("variance"):
                    estimate.variance[near] = solver._factor.inverse_forms(on_nodes) + means**2 @ own
        return estimate

    def error_sampler(self, targets: Sites) -> Sampler:
        solver = self._covering(self._lattice.mesh.positions(targets.points))
        on_nodes, _, own = solver._express(targets)
        return LatticeSampler(solver._factor, on_nodes, own, targets.points)

    def _nodes(self, columns: Floats) -> Floats:
        """Return the kriging of each column at the nodes."""
        return self._factor.solve(self._weighted_rows.T @ columns)

    def _express(self, targets: Sites) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array, Floats]:
        """Return B, C and v such that, given the data, the targets are B X + C y + noise of variance v.

        C is 0 except for a target on data, with which it shares what varies between the nodes.
        """
        rows, subcell = self._lattice.interpolation(self._lattice.mesh.positions(targets.points))
        different, places = distinct(np.vstack([self.problem.sites.points, targets.points]))
        count, total = len(self.problem.sites), len(places)
        at_place = scipy.sparse.csr_array(
            (np.ones(total), places, np.arange(total + 1)), (total, len(different))
        )
        shared = at_place[count:] @ at_place[:count].T @ scipy.sparse.diags_array(self._subcell)
        on_data = shared @ self._weights
        prior = np.maximum(subcell, shared.max(axis=1).toarray().ravel())
        return rows - on_data @ self._rows, on_data, prior - (on_data * shared).sum(axis=1)

    def _covering(self, positions: Floats) -> LatticeSolver:
        """Return this solver, or the same on a lattice that is wide enough for these positions."""
        low, high = self._lattice.inner
        if ((positions >= low) & (positions < high)).all():
            return self
        wider = Lattice(self._lattice.mesh, np.vstack([positions, low, high - 1]), self._options.padding)
        return LatticeSolver(self._options, wider, self.problem)

    def _isolated(self, positions: Floats) -> np.ndarray:
        from scipy.spatial import cKDTree

        reach = self._lattice.mesh.cells_until(_UNCORRELATED)
        tree = cKDTree(self._lattice.mesh.positions(self.problem.sites.points) / reach)
        return np.isinf(tree.query(positions / reach, distance_upper_bound=1.0)[0])


def _averaging(targets: Sites) -> tuple[Sites, scipy.sparse.csr_array]:
    if targets.support is None:
        return targets, scipy.sparse.eye_array(len(targets), format="csr")
    count = float(targets.support.counts.sum())
    require_memory(400 * count, f"Interpolating at {count:,.0f} nodes", remedy="Use fewer `points`.")
    return targets.averaging()


def _factorise(precision: scipy.sparse.csr_array, lattice: Lattice, solver: Backend) -> SparseFactor:
    # The precision's condition number grows as the fourth power of the nodes in a range.
    if (4 * (lattice.mesh.resolution**2).sum()) ** 2 > 1e12:
        raise IllConditionedError(
            f"With {lattice.mesh.resolution.max():,.0f} nodes in a range, rounding would decide the result.",
            remedy="Give the lattice engine a larger `cell`.",
        )
    return factorise(scipy.sparse.csr_array(precision), lattice.nodes(), solver)


def _invert_noise(sites: Sites, noise: Floats, subcell: Floats) -> tuple[scipy.sparse.csr_array, float]:
    """Return the inverse and log determinant of diag(noise) + subcell, which rows at one place share."""
    places = distinct(sites.points)[1]
    order, sizes = np.argsort(places, kind="stable"), np.bincount(places)
    require_memory(48.0 * (sizes**2).sum(), "Pairing the rows at each place", remedy="Average them first.")
    starts, entries, logdet = np.cumsum(sizes) - sizes, [], 0.0
    for size in np.unique(sizes):
        members = order[starts[sizes == size, None] + np.arange(size)]
        if (repeated := (noise[members] == 0).sum(axis=1) > 1).any():
            raise SingularSitesError.at(members[repeated][0])
        blocks = subcell[members[:, :1, None]] + noise[members][:, :, None] * np.eye(size)
        logdet += float(np.linalg.slogdet(blocks)[1].sum())
        entries.append((np.linalg.inv(blocks), members.repeat(size, axis=1), np.tile(members, size)))
    values, rows, columns = (
        np.concatenate([part.ravel() for part in kind]) for kind in zip(*entries, strict=True)
    )
    return scipy.sparse.csr_array((values, (rows, columns)), (len(sites), len(sites))), logdet
