"""What is computed on one tile with its halo: units of work that any thread or worker can do."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sparsekrig.engines.exact import ExactEngine, ExactSolver
from sparsekrig.engines.protocol import Columns
from sparsekrig.engines.tiled.tiling import Box
from sparsekrig.errors import SingularSitesError
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.cholesky import Backend
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.problem.problem import Problem
from sparsekrig.runtime.checkpoints import Arrays
from sparsekrig.schema import Indices

# In supports. Both sides of a seam krige the data sites near it, moved off the data by a shift.
_SEAM, _SHIFT = 0.25, 0.23


@dataclass(frozen=True)
class Tile:
    """The data in a core and its halo."""

    problem: Problem
    backend: Backend
    core: Box
    rows: Indices  # among all data

    def factor(self, chosen: slice | NDArray[np.bool_] = slice(None)) -> ExactSolver:
        try:
            return ExactEngine(solver=self.backend).condition(self.problem[chosen])
        except SingularSitesError as error:
            raise SingularSitesError.at(self.rows[chosen][list(error.sites)]) from None

    @property
    def own(self) -> NDArray[np.bool_]:
        """Which sites lie in the core."""
        return self.core.holds(self.problem.sites.points)

    def seam(self, solver: ExactSolver, columns: Columns) -> Arrays:
        """Krige near the core's edge, in standard deviations, for comparison with the tiles next to it."""
        reach = self.problem.covariance.reach
        points = self.problem.sites.points + np.where(np.isfinite(reach), _SHIFT * reach, 0)
        margin = np.where(np.isfinite(reach), _SEAM * reach, 0)
        near = np.flatnonzero(
            self.core.widened(margin).holds(points) & ~self.core.widened(-margin).holds(points)
        )
        checks = replace(self.problem.sites[near], points=points[near])
        kriged = columns.values[:0]
        if len(near):
            deviations = np.sqrt(self.problem.covariance.diagonal(checks))[:, None]
            kriged = solver.predict(columns, checks, kriged, variance=False).columns / np.where(
                deviations > 0, deviations, 1
            )
        return {
            "seam_rows": self.rows[near],
            "seam_owned": self.core.holds(points[near]),
            "seam_values": kriged,
            "weak_rows": self.rows[solver.weak_sites],
            "digits": np.array(solver.digits),
            "entries": np.array(solver.factor.entries),
        }


def solve_tile(tile: Tile) -> Arrays:
    """Return the core's rows of inv(S) @ values, and the seam."""
    solver = tile.factor()
    columns, own = solver.prepare(tile.problem.columns), tile.own
    assert columns.solved is not None
    return {"rows": tile.rows[own], "solved": columns.solved[own], **tile.seam(solver, columns)}


def invert_tile(tile: Tile) -> Arrays:
    return {"rows": tile.rows[tile.own], "diagonal": tile.factor().inverse_diagonal()[tile.own]}


def tile_forms(tile: Tile, vectors: Rows) -> Arrays:
    return {"forms": tile.factor().inverse_forms(vectors.to_scipy(len(tile.rows)))}


def tile_logdet(tile: Tile, earlier: NDArray[np.bool_]) -> Arrays:
    """Return the log determinant of the core's covariance given the halo's sites in `earlier` tiles."""
    given = tile.factor(earlier).logdet() if earlier.any() else 0.0
    return {"logdet": np.array(tile.factor(earlier | tile.own).logdet() - given)}


def krige_tile(tile: Tile, targets: Sites, variance: bool) -> Arrays:
    solver = tile.factor()
    columns = solver.prepare(tile.problem.columns)
    estimate = solver.predict(columns, targets, np.empty((len(targets), 0)), variance=variance)
    arrays = {"columns": estimate.columns, "isolated": estimate.isolated}
    return arrays if estimate.variance is None else arrays | {"variance": estimate.variance}
