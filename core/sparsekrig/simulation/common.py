"""What conditional and unconditional simulation share: targets, their noise, and the sampler at them."""

from abc import ABC, abstractmethod

import numpy as np
import scipy

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.protocol import Engine, ErrorSampler
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.results import FieldReport
from sparsekrig.problem.targets import Places
from sparsekrig.problem.transforms import Transformation
from sparsekrig.random_fields.base import Sampler
from sparsekrig.random_fields.choice import DrawRequest
from sparsekrig.random_fields.combine import Weighted
from sparsekrig.random_fields.noise import Stream
from sparsekrig.random_fields.on_grid import distinct
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Indices, Notice
from sparsekrig.simulation.options import Method

BYTES_PER_TARGET = 72  # coordinates, and one field with its noise
TASK_VALUES = 1 << 17


class Scatter:
    """Independent noise with a variance for each target. Given `sites`, equal ones share theirs."""

    def __init__(self, name: str, variance: Floats, sites: Sites | None = None) -> None:
        self._name, self._deviations = name, np.sqrt(variance) if variance.any() else None
        self._places: Indices | slice = slice(None)
        if self._deviations is not None and sites is not None and sites.grid is None:
            self._places = distinct(sites.points)[1]

    def add_to(self, fields: Floats, seed: int, indices: range) -> None:
        if (deviations := self._deviations) is None:
            return

        def add(rows: slice) -> None:
            noise = Stream(seed).branch(self._name).normals(indices[rows], fields.shape[1])
            fields[rows] += deviations * noise[:, self._places]

        map_tasks(add, blocks(len(fields), TASK_VALUES // fields.shape[1]))


class Source(ABC):
    """Realisations at fixed targets."""

    places: Places
    report: FieldReport
    notices: list[Notice]
    drawer: Sampler | ErrorSampler
    transformation: Transformation
    error: Scatter  # of a new observation
    rows: int = 0  # of data

    def draw(self, seed: int, indices: range) -> Floats:
        """Return the realisations with these indices on the model's scale, shape (len(indices), targets)."""
        fields = self._draw(seed, indices)
        if np.any(self.places.scale != 1):
            fields *= self.places.scale
        if self.places.offset:
            fields += self.places.offset
        self.error.add_to(fields, seed, indices)
        return fields

    @abstractmethod
    def _draw(self, seed: int, indices: range) -> Floats:
        """Return them on the engine's scale."""


def job_at(kernel: Kernel, nugget: float, targets: Sites, data: Floats, engine: Engine | str) -> DrawRequest:
    """Return the field to be drawn: at the targets, or at the nodes that they average, and at the data."""
    if not kernel.univariate:
        raise UnsupportedError("Simulation takes a model of one variable.", remedy="Simulate each alone.")
    if (support := targets.support) is not None:
        count = float(support.counts.sum())
        require_memory(
            3 * BYTES_PER_TARGET * count, f"Drawing at {count:,.0f} nodes", remedy="Use fewer `points`."
        )
        if len(data) and len(kernel.averaged(support.spans).terms) < len(kernel.terms):
            raise UnsupportedError(
                "Blocks and polygons cannot be simulated from data with a nugget on some axes only.",
                remedy="Simulate at points, and average those.",
            )
        kernel, nugget, targets = kernel.averaged(support.spans), 0.0, targets.nodes()[0]
    return DrawRequest(kernel, nugget, targets, data, getattr(engine, "solver", "auto"))


def sampler_of(job: DrawRequest, targets: Sites, method: Method) -> Sampler:
    """Return draws at the targets, averaged over any supports, and then at the job's data."""
    require_lattice(method != "lattice")
    sampler = job.sampler(method)  # type: ignore[arg-type]
    if targets.support is None:
        return sampler
    _, weights, owners = targets.nodes()
    means = scipy.sparse.csr_array((weights, (owners, np.arange(len(owners)))))
    return Weighted(
        sampler,
        scipy.sparse.csr_array(scipy.sparse.block_diag([means, scipy.sparse.eye_array(len(job.data))])),
    )


def require_lattice(consistent: bool) -> None:
    if not consistent:
        raise UnsupportedError(
            'The lattice engine draws by the method "lattice" alone, and no other engine has that method.',
            remedy='Leave the method at "auto".',
        )
