"""What is computed on one tile with its halo: units of work that any thread or worker can do."""

from dataclasses import dataclass, replace

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.exact import ExactEngine, ExactSolver
from sparsekrig.engines.protocol import Columns
from sparsekrig.engines.tiled.tiling import Box, reach_of
from sparsekrig.errors import SingularSitesError
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.cholesky import Backend
from sparsekrig.runtime.checkpoints import Arrays
from sparsekrig.schema import Floats, Indices

# In supports. Both sides of a seam krige the data sites near it, moved off the data by a shift.
_SEAM, _SHIFT = 0.25, 0.23


@dataclass(frozen=True)
class Tile:
    """The data in a core and its halo."""

    kernel: Kernel
    backend: Backend
    core: Box
    rows: Indices  # among all data
    sites: Sites
    noise: Floats
    values: Floats

    def factor(self) -> ExactSolver:
        try:
            return ExactEngine(solver=self.backend).factor(self.kernel, self.sites, self.noise)
        except SingularSitesError as error:
            raise SingularSitesError.at(self.rows[list(error.sites)]) from None

    def seam(self, solver: ExactSolver, columns: Columns) -> Arrays:
        """Krige near the core's edge, in standard deviations, for comparison with the tiles next to it."""
        reach = reach_of(self.kernel)
        points = self.sites.points + np.where(np.isfinite(reach), _SHIFT * reach, 0)
        margin = np.where(np.isfinite(reach), _SEAM * reach, 0)
        near = np.flatnonzero(
            self.core.widened(margin).holds(points) & ~self.core.widened(-margin).holds(points)
        )
        checks = replace(self.sites[near], points=points[near])
        kriged = columns.values[:0]
        if len(near):
            deviations = np.sqrt(self.kernel.variances(checks))[:, None]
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
    columns, own = solver.prepare(tile.values), tile.core.holds(tile.sites.points)
    assert columns.solved is not None
    return {"rows": tile.rows[own], "solved": columns.solved[own], **tile.seam(solver, columns)}


def invert_tile(tile: Tile) -> Arrays:
    own = tile.core.holds(tile.sites.points)
    return {"rows": tile.rows[own], "diagonal": tile.factor().inverse_diagonal()[own]}


def krige_tile(tile: Tile, targets: Sites, variance: bool) -> Arrays:
    solver = tile.factor()
    estimate = solver.predict(solver.prepare(tile.values), targets, tile.values[:0], variance=variance)
    arrays = {"columns": estimate.columns, "isolated": estimate.isolated}
    return arrays if estimate.variance is None else arrays | {"variance": estimate.variance}
