"""Convex hulls, also of points that lie on a line or in a plane, and of directions on the sphere."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparsekrig.errors import TooLargeError
from sparsekrig.runtime.threads import blocks
from sparsekrig.schema import Floats

MOST_FACETS = 100_000

_FIRST_SAMPLE = 256
_TOLERANCE = 1e-9  # of the points' span along each axis
_ROUNDING = 1e-14  # of their largest coordinate
_NUMBERS_AT_A_TIME = 1 << 20


@dataclass(frozen=True, eq=False)
class Hull:
    """The points x for which normals @ (x - centre) / units <= offsets. The boundary belongs to it."""

    corners: Floats
    centre: Floats
    units: Floats
    normals: Floats  # of length 1
    offsets: Floats

    @classmethod
    def of(cls, batches: Iterable[Floats]) -> Self:
        """Return the hull of all points, of which only one batch and the corners are held at a time.

        Points on a curve can give facets in the square of their number. So each batch is taken in fair
        samples that double, and such a hull is refused while it is still small.
        """
        hull = None
        for points in batches:
            ends = _FIRST_SAMPLE << np.arange(((len(points) - 1) // _FIRST_SAMPLE).bit_length())
            for rows in np.split(np.random.default_rng(0).permutation(len(points)), ends):
                hull = cls._around(np.vstack([hull.corners, points[rows]]) if hull else points[rows])
                if len(hull.offsets) > MOST_FACETS:
                    raise TooLargeError(
                        f"The hull of the data has more than {MOST_FACETS:,} facets.",
                        remedy="Give `within` a distance.",
                    )
        assert hull is not None
        return hull

    @classmethod
    def of_directions(cls, batches: Iterable[Floats]) -> Self:
        """Return the cone that these vectors span: on a sphere, the hull whose edges are great circles.

        It is the whole sphere unless they lie in one hemisphere.
        """
        # Every point of a sphere would be a corner. Scaled onto a cube, they span the same cone with few.
        hull = cls.of(
            np.vstack([np.zeros(3), vectors / np.abs(vectors).max(axis=1, keepdims=True)])
            for vectors in batches
        )
        sides = np.abs(hull.offsets + hull.normals @ (hull.centre / hull.units)) <= _TOLERANCE
        return cls(hull.corners, np.zeros(3), hull.units, hull.normals[sides], np.zeros(sides.sum()))

    @classmethod
    def _around(cls, points: Floats) -> Self:
        """Qhull refuses flat point sets, so it sees only the principal axes along which they spread."""
        centre, size = points.mean(axis=0), float(np.abs(points).max()) or 1.0
        units = np.maximum(np.ptp(points, axis=0), _ROUNDING / _TOLERANCE * size)
        scaled = (points - centre) / units
        axes = np.linalg.svd(np.linalg.qr(scaled - scaled[0], mode="r"))[2]
        along = scaled @ axes.T
        low, high = along.min(axis=0), along.max(axis=0)
        wide = high - low > _TOLERANCE
        normals, offsets = np.vstack([axes, -axes]), np.append(high, -low)
        corners = np.append(along.argmin(axis=0), along.argmax(axis=0))
        if wide.sum() > 1:
            from scipy.spatial import ConvexHull

            spans = (high - low)[wide]
            found = ConvexHull(along[:, wide] / spans, qhull_options="Q12")
            planes = np.unique(found.equations, axis=0)
            facets = planes[:, :-1] / spans @ axes[wide]
            lengths, flat = np.linalg.norm(facets, axis=1), np.tile(~wide, 2)
            normals = np.vstack([normals[flat], facets / lengths[:, None]])
            offsets, corners = np.append(offsets[flat], -planes[:, -1] / lengths), found.vertices
        return cls(points[np.unique(corners)], centre, units, normals, offsets)

    def holds(self, points: Floats) -> NDArray[np.bool_]:
        inside = np.empty(len(points), bool)
        for part in blocks(len(points), _NUMBERS_AT_A_TIME // max(len(self.offsets), 1)):
            scaled = (points[part] - self.centre) / self.units
            inside[part] = (scaled @ self.normals.T <= self.offsets + 2 * _TOLERANCE).all(axis=1)
        return inside
