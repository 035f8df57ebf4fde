"""The places at which sills are estimated, and what ties neighbouring ones together."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from sparsekrig.fitting.fit_data import FitData
from sparsekrig.geometry.interpolation import shepard_weights
from sparsekrig.neighbourhoods.ordering import Ordering
from sparsekrig.schema import Floats

_MOST, _ROWS_EACH = 1500, 12
_LINKS = 6  # of each knot
_ANCHOR = 1e-3  # of a link's weight: what holds a knot to the common level


@dataclass(frozen=True, eq=False)
class Knots:
    coordinates: Floats  # as the user gives them
    weights: "scipy.sparse.csr_array"  # of each knot at each datum
    laplacian: "scipy.sparse.csr_array"  # x' L x sums the squared differences between linked knots
    lags: Floats  # from each knot to the nearest other, in the model's space

    @classmethod
    def of(cls, sample: FitData) -> Self | None:
        """Spread knots evenly over the data's places. Return None if there are too few of those."""
        from scipy.spatial import KDTree

        coordinates, dates = (
            sample.variables[0].observations.coordinates,
            sample.formulation.data.first.time_axes,
        )
        axes = (
            min(dates, default=0) or coordinates.shape[1]
        )  # nothing varies along a date that follows places
        points = np.ascontiguousarray(sample.points[:, : axes + sample.space.on_sphere])
        order = Ordering.of(points)
        count = min(len(points) // _ROWS_EACH, _MOST, int(np.count_nonzero(order.gaps)))
        if count <= 2 * _LINKS:
            return None
        rows = np.sort(order.rows[order.sequence[:count]])
        distances, linked = (each[:, 1:] for each in KDTree(points[rows]).query(points[rows], 1 + _LINKS))
        strengths = np.minimum(np.median(distances) / distances, 1) ** 2  # links across gaps are weaker
        starts = np.arange(count + 1) * _LINKS
        links = scipy.sparse.csr_array((strengths.ravel(), linked.ravel(), starts), (count, count))
        links = (links + links.T) / 2
        laplacian = scipy.sparse.diags_array(links.sum(axis=1) + _ANCHOR) - links
        lags = np.pad(
            points[rows] - points[rows[linked[:, 0]]], ((0, 0), (0, len(sample.spans) - points.shape[1]))
        )
        return cls(coordinates[rows, :axes], shepard_weights(points[rows], points), laplacian.tocsr(), lags)

    def __len__(self) -> int:
        return len(self.coordinates)
