"""Where the data are: inside their hull, or near one of them. Dates count only if no other axis does."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.hull import Hull
from sparsekrig.geometry.space import Space
from sparsekrig.problem.inputs import Data
from sparsekrig.schema import Floats

Covers: TypeAlias = Callable[[Floats], NDArray[np.bool_]]  # takes coordinates in the data's system

MOST_HULL_AXES = 4  # the facets grow steeply in number with them

_LEAST_REACH = 0.05  # of the data's diameter
_ROWS_OF_A_BOX = 2000


class Footprint:
    """Measures on the axes of these data. On lon, lat, distance is in km along the surface."""

    def __init__(self, data: Data, crs: str | None) -> None:
        every = list(range(data.coordinates.shape[1]))
        self._space, self._axes = (
            Space.of(crs),
            [axis for axis in every if axis not in data.time_axes] or every,
        )
        self.unit = " km" if self._space.geographic else ""

    def points(self, coordinates: Floats) -> Floats:
        """Return the points between which `chord` is measured."""
        if self._space.geographic:
            return self._space.embed(coordinates[:, :2], "target")
        return coordinates[:, self._axes]

    def chord(self, distance: float) -> float:
        """Return the straight line for a distance, widened by rounding so that the distance itself counts."""
        if self._space.geographic:
            distance = 2 * self._space.radius * np.sin(min(distance / (2 * self._space.radius), np.pi / 2))
        return distance * (1 + 1e-9)

    def require(self, within: Literal["hull"] | float) -> None:
        if within == "hull" and len(self._axes) > MOST_HULL_AXES:
            raise UnsupportedError(
                f"A hull may have {MOST_HULL_AXES} axes besides dates, and the data have {len(self._axes)}.",
                remedy="Give `within` a distance.",
            )

    def covering(self, within: Literal["hull"] | float, coordinates: Sequence[Floats]) -> Covers:
        """Return the test for data that are in memory."""
        if within == "hull":
            return self.hull(lambda: coordinates)
        data = np.vstack([self.points(each) for each in coordinates])
        return lambda targets: self.near(data, self.points(targets), within)

    def hull(self, batches: Callable[[], Iterable[Floats]]) -> Covers:
        """On lon, lat it is the hull on the sphere, times that of any further axes."""
        flat = self._axes[2:] if self._space.geographic else self._axes
        sphere = Hull.of_directions(map(self.points, batches())) if self._space.geographic else None
        plane = Hull.of(batch[:, flat] for batch in batches()) if flat else None

        def covers(targets: Floats) -> NDArray[np.bool_]:
            inside = plane.holds(targets[:, flat]) if plane else np.ones(len(targets), bool)
            return inside & sphere.holds(self.points(targets) / self._space.radius) if sphere else inside

        return covers

    def near(self, data: Floats, targets: Floats, distance: float) -> NDArray[np.bool_]:
        """Return which targets have a datum within the distance. Both are `points`."""
        return np.isfinite(self.tree(data).query(targets, distance_upper_bound=self.chord(distance))[0])

    def tree(self, data: Floats) -> Any:
        """Return SciPy's KD-tree of these `points`, for the distance to the nearest."""
        from scipy.spatial import KDTree

        return KDTree(_without_most_copies(data), balanced_tree=False, compact_nodes=False)

    def reach(self, coordinates: Floats, rows: int) -> float:
        """Return what counts as far: more than the spacing of so many data, spread evenly over their box."""
        points = self.points(spread_sample(coordinates, _ROWS_OF_A_BOX))
        axes = 2 if self.unit else max(int(np.count_nonzero(np.ptp(points, axis=0))), 2)
        share = max(rows ** (-1 / axes), _LEAST_REACH)
        return float(f"{share * math.hypot(*np.ptp(points, axis=0)):.2g}")


def spread_sample(rows: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count`, evenly spread but with no period that a grid could share."""
    if len(rows) <= count:
        return rows
    return rows[(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1 * len(rows)).astype(np.int64)]


def _without_most_copies(points: Floats) -> Floats:
    """A tree cannot split the rows of one station, and would search through them all."""
    ordered = points[np.argsort(points @ np.sqrt(np.arange(2, 2 + points.shape[1])))]
    return ordered[np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))]
