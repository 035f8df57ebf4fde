"""What spectral sampling and turning bands share: a field as a sum of plane waves."""

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.random_fields.base import Sampler
from sparsekrig.random_fields.line_process import Line, line_for
from sparsekrig.schema import Floats


class PlaneWaves(Sampler):
    """The covariance is the model's across realisations, but a field is Gaussian only in the limit."""

    def __init__(self, method: str, kernel: Kernel, points: Floats, waves: int) -> None:
        super().__init__(method, len(points))
        low, extent = points.min(axis=0), np.ptp(points, axis=0)
        self._terms, self._waves = kernel.terms, waves
        self._points = np.ascontiguousarray((points - low).T)
        self._lines = [[line_for(factor, extent) for factor in term.factors] for term in kernel.terms]
        self.exact = False
        self.covariance_error = sum(
            term.sill * line.error
            for term, lines in zip(kernel.terms, self._lines, strict=True)
            for line in lines
        )
        self.work = max(self.size, 4 * waves)
        self.sizes["waves"] = waves * len(kernel.terms)

    def _wave_vectors(self, line: Line, transform: Floats, generator: np.random.Generator) -> Floats:
        """Return vectors w such that w·x is the position along each line, in periods."""
        return line.directions(self._waves, generator)[:, : len(transform)] @ transform / line.period
