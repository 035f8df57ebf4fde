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

    def __init__(self, kernel: Kernel, nugget: float, sites: Sites) -> None:
        super().__init__("eigen", len(sites), len(sites))
        require_memory(
            32.0 * len(sites) ** 2,
            f"The eigen-decomposition for {len(sites):,} points",
            remedy='Use fewer points, or the method "auto".',
        )
        matrix = dense_covariance(kernel, sites, sites)
        # Variables and derivatives have units of their own, which must not decide what is lost to rounding.
        self._units = (
            np.ones(1) if sites.are_points else np.sqrt(np.where(matrix.diagonal(), matrix.diagonal(), 1))
        )
        matrix /= self._units
        matrix /= self._units[:, None]
        sill = float(matrix.diagonal().max()) + nugget
        with serial_blas:  # the root of an eigenvalue near 0 magnifies rounding, which threads would change
            values, vectors = scipy.linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
        values += nugget
        kept = values > 0
        self.covariance_error = float((vectors[:, ~kept] ** 2 @ np.abs(values[~kept])).max())
        if self.covariance_error > ROUNDING * sill:
            raise InvalidModelError(
                f"The covariance matrix of these points has the eigenvalue {values[0]:.3g}, "
                "which is more than rounding explains.",
                remedy="Check the model's validity in this dimension, or add a nugget.",
            )
        self._vectors, self._roots = vectors[:, kept], np.sqrt(values[kept])

    def colour(self, noise: Floats) -> Floats:
        return (noise @ self._vectors * self._roots) @ self._vectors.T * self._units
