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


@dataclass(frozen=True, eq=False)
class Knots:
    coordinates: Floats  # as the user gives them
    weights: "scipy.sparse.csr_array"  # of each knot at each datum
    differences: "scipy.sparse.csr_array"  # (links, knots): across each link from a knot to a near one
    strengths: Floats  # of the links
    lags: Floats  # from each knot to the nearest other, in the model's space

    @classmethod
    def of(cls, sample: FitData) -> Self | None:
        """Spread knots evenly over the data's places. Return None if there are too few of those."""
        from scipy.spatial import KDTree

        coordinates = sample.variables[0].observations.coordinates
        dates = sample.formulation.data.first.time_axes  # nothing varies along one that follows the places
        axes = min(dates, default=0) or coordinates.shape[1]
        points = np.ascontiguousarray(sample.points[:, : axes + sample.space.on_sphere])
        order = Ordering.of(points)
        count = min(len(points) // _ROWS_EACH, _MOST, int(np.count_nonzero(order.gaps)))
        if count <= 2 * _LINKS:
            return None
        rows = np.sort(order.rows[order.sequence[:count]])
        distances, linked = (each[:, 1:] for each in KDTree(points[rows]).query(points[rows], 1 + _LINKS))
        strengths = np.minimum(np.median(distances) / distances, 1) ** 2  # links across gaps are weaker
        knots = scipy.sparse.eye_array(count, format="csr")
        differences = knots[np.repeat(np.arange(count), _LINKS)] - knots[linked.ravel()]
        lags = np.pad(
            points[rows] - points[rows[linked[:, 0]]], ((0, 0), (0, len(sample.spans) - points.shape[1]))
        )
        weights = shepard_weights(points[rows], points)
        return cls(coordinates[rows, :axes], weights, differences, strengths.ravel() / 2, lags)

    def __len__(self) -> int:
        return len(self.coordinates)
