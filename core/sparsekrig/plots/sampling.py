"""A map's samples in its own coordinates, and how far its places are from them."""

from functools import cached_property
from typing import Any

import numpy as np

from sparsekrig.geometry.space import reproject
from sparsekrig.geometry.time import SECONDS
from sparsekrig.kriging.presentation import Samples
from sparsekrig.kriging.results import Map
from sparsekrig.problem.footprint import Footprint
from sparsekrig.schema import Floats


class Sampling:
    """Far is what the warning `extrapolation` takes for far."""

    def __init__(self, result: Map, samples: Samples) -> None:
        self._result, self._samples, first = result, samples, samples.data.first
        self._footprint, self._all = Footprint(first, samples.crs), samples.located()[0]
        self.reach, self.unit = self._footprint.reach(self._all, samples.rows), self._footprint.unit
        self._to_map_time = np.ones(self._all.shape[1])
        for axis, unit in result.time_units.items():
            self._to_map_time[axis] = SECONDS[first.time_unit] / SECONDS[unit]

    @property
    def far_words(self) -> str:
        return f"more than {self.reach:.10g}{self.unit} from every sample"

    def located(self, variable: str = "") -> tuple[Floats, Floats]:
        """Return the coordinates and the values."""
        coordinates, values = self._samples.located(variable)
        return _converted(coordinates, self._samples.crs, self._result.crs) * self._to_map_time, values

    def remoteness(self, places: Floats) -> Floats:
        """Return the distance to the nearest sample over the reach, up to 2; NaN for no place."""
        places = _converted(places / self._to_map_time, self._result.crs, self._samples.crs)
        if self._footprint.unit:  # cells may reach past a pole
            places[:, 1] = np.clip(places[:, 1], -90, 90)
        found, known = np.full(len(places), np.nan), np.isfinite(places).all(axis=1)
        if self.reach:
            chord = self._footprint.chord(self.reach)
            lengths = self._tree.query(self._footprint.points(places[known]), distance_upper_bound=2 * chord)[
                0
            ]
            found[known] = np.minimum(lengths / chord, 2)
        return found

    @cached_property
    def _tree(self) -> Any:
        return self._footprint.tree(self._footprint.points(self._all))


def _converted(points: Floats, source: str | None, target: str | None) -> Floats:
    return np.column_stack([reproject(points, source, target), points[:, 2:]])
