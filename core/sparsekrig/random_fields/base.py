"""What every method of drawing fields offers."""

from abc import ABC, abstractmethod

import numpy as np

from sparsekrig.random_fields.noise import Stream
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Notice

ROUNDING = 1e-10  # a covariance that is off by less than this share of the sill counts as exact
TOLERANCE = 0.01  # an approximate method keeps its covariance within this share of the sill

_TASK_VALUES = 1 << 18  # small realisations are drawn in groups of about so many values


class Sampler(ABC):
    """Draws of a zero-mean field at `size` fixed places."""

    def __init__(self, method: str, size: int) -> None:
        self.method = method
        self.size = size
        self.exact = True
        self.covariance_error = 0.0  # the largest that was measured or bounded, in the units of the sill
        self.work = size  # the values that one realisation holds while it is drawn
        self.backend: str | None = None  # what factorised a matrix
        self.sizes: dict[str, int | float] = {}
        self.notices: list[Notice] = []

    def draw(self, stream: Stream, indices: range) -> Floats:
        """Return the realisations with these indices, shape (len(indices), size)."""
        groups = blocks(len(indices), _TASK_VALUES // max(self.work, 1))
        if len(groups) == 1:
            return self._draw(stream, indices)
        fields = np.empty((len(indices), self.size))

        def fill(rows: slice) -> None:
            fields[rows] = self._draw(stream, indices[rows])

        map_tasks(fill, groups)
        return fields

    @abstractmethod
    def _draw(self, stream: Stream, indices: range) -> Floats:
        """Do `draw` for a few realisations."""

    def _inherit(self, part: "Sampler") -> None:
        """Take over what is to be reported about a sampler that this one draws from."""
        self.exact &= part.exact
        self.covariance_error += part.covariance_error
        self.work = max(self.work, part.work)
        self.backend = self.backend or part.backend
        self.sizes = part.sizes | self.sizes
        self.notices += part.notices


class LinearSampler(Sampler):
    """A field that is a fixed linear map of `inputs` independent standard normal numbers."""

    def __init__(self, method: str, size: int, inputs: int) -> None:
        super().__init__(method, size)
        self.inputs = inputs
        self.work = max(size, inputs)

    @abstractmethod
    def colour(self, noise: Floats) -> Floats:
        """Apply the map, shape (k, inputs) -> (k, size). It may overwrite `noise`."""

    def _draw(self, stream: Stream, indices: range) -> Floats:
        return self.colour(stream.normals(indices, self.inputs))
