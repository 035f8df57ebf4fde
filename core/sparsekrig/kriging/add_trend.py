"""From an engine's estimate to the kriging mean and variance, on the engine's scale.

The engine kriges the columns [y, F] to [ŷ, F̂] with variance v. With u = F₀ - F̂ and coefficients β of
covariance R R', the mean is ŷ + u β and the variance v + |u R|².
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparsekrig.engines.protocol import Estimate
from sparsekrig.kriging import diagnostics
from sparsekrig.problem.nugget import NuggetShares
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.schema import Floats


@dataclass(frozen=True)
class Kriged:
    """What is known of each target before the trend's coefficients are."""

    values: Floats  # ŷ, the nugget included; NaN where the engine has no result
    unexplained: Floats  # u, shape (m, terms)
    variance: Floats | None  # v, the nugget included
    isolated: NDArray[np.bool_]

    @classmethod
    def of(
        cls, estimate: Estimate, blend: NuggetShares, data: Floats, trend: Floats, sill: float | Floats
    ) -> Self:
        """`data` holds the columns that were kriged, `trend` is F₀, and `sill` the variance without data."""
        columns, smooth = blend.columns(estimate.columns, data), estimate.variance
        return cls(
            values=columns[:, 0],
            unexplained=trend - columns[:, 1:],
            variance=None if smooth is None else blend.variance(diagnostics.non_negative(smooth, sill)),
            isolated=estimate.isolated & (blend.share == 1) & ~np.isnan(columns[:, 0]),
        )


def combine(kriged: Kriged, regression: Regression) -> tuple[Floats, Floats | None]:
    """Return the mean, less the trend's offset, and the variance."""
    mean, variance = kriged.values + np.einsum("ij,j->i", kriged.unexplained, regression.coefficients), None
    if kriged.variance is not None:
        spread = np.einsum("ij,jk->ik", kriged.unexplained, regression.root)
        variance = kriged.variance + np.einsum("ij,ij->i", spread, spread)
    diagnostics.require_finite(mean, variance, answered=~np.isnan(kriged.values))
    return mean, variance
