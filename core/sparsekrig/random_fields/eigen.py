"""Eigen-decomposition: exact fields at few points, also where the matrix is singular to working precision."""

import numpy as np
import scipy

from sparsekrig.covariance.assembly import dense_covariance
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.errors import InvalidModelError
from sparsekrig.geometry.sites import Sites
from sparsekrig.random_fields.base import ROUNDING, LinearSampler
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.threads import serial_blas
from sparsekrig.schema import Floats


class Eigen(LinearSampler):
    """Applies the symmetric root V √Λ V', which no choice of signs or of equal eigenvectors changes."""

    def __init__(self, kernel: Kernel, nugget: float, points: Floats) -> None:
        super().__init__("eigen", len(points), len(points))
        require_memory(
            32.0 * len(points) ** 2,
            f"The eigen-decomposition for {len(points):,} points",
            remedy='Use fewer points, or the method "auto".',
        )
        sites = Sites(points)
        matrix = dense_covariance(kernel, sites, sites)
        with serial_blas:  # the root of an eigenvalue near 0 magnifies rounding, which threads would change
            values, vectors = scipy.linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
        values += nugget
        kept = values > 0
        self.covariance_error = float((vectors[:, ~kept] ** 2 @ np.abs(values[~kept])).max())
        if self.covariance_error > ROUNDING * (kernel.variance + nugget):
            raise InvalidModelError(
                f"The covariance matrix of these points has the eigenvalue {values[0]:.3g}, "
                "which is more than rounding explains.",
                remedy="Check the model's validity in this dimension, or add a nugget.",
            )
        self._vectors, self._roots = vectors[:, kept], np.sqrt(values[kept])

    def colour(self, noise: Floats) -> Floats:
        return (noise @ self._vectors * self._roots) @ self._vectors.T
