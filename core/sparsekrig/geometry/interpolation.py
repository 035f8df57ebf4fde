"""Continuous interpolation between scattered places, which never leaves the range of their values."""

from typing import TYPE_CHECKING

import numpy as np

from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NEIGHBOURS = 8
_POINTS_A_TASK = 16_384


def shepard_weights(places: Floats, points: Floats) -> "csr_array":
    """Return the weight of each place at each point, shape (points, places). Each row sums to 1.

    A place at the distance d weighs (1 / d - 1 / R)², where R is the distance of the first place that is not
    among the nearest. So its weight has fallen to 0 when it leaves them (Franke and Nielson 1980).
    """
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    tree, count = KDTree(places), min(_NEIGHBOURS, len(places))
    weights, columns = np.empty((len(points), count)), np.empty((len(points), count), np.int32)

    def fill(part: slice) -> None:
        distances, found = tree.query(points[part], count + 1)  # a place that is lacking lies at infinity
        closeness = (distances[:, :1] + 1e-300) / (distances + 1e-300)
        own = np.square(closeness[:, :-1] - closeness[:, -1:])
        own[~own.any(axis=1)] = 1.0  # all are equally far
        weights[part], columns[part] = own / own.sum(axis=1, keepdims=True), found[:, :-1]

    map_tasks(fill, blocks(len(points), _POINTS_A_TASK))
    starts = np.arange(len(points) + 1) * count
    return csr_array((weights.ravel(), columns.ravel(), starts), (len(points), len(places)))
