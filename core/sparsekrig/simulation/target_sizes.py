"""What each target adds to the amount above a threshold: a grid's cell its size, a listed target 1."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Literal, Self

import numpy as np

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.space import Space, parse_crs
from sparsekrig.schema import Floats

Measure = Literal["count", "length", "area", "volume"]

_OF_CELLS: tuple[Measure, ...] = ("length", "area", "volume")
_POWERS = ("", "²", "³")


@dataclass(frozen=True, eq=False)
class TargetSizes:
    each: Floats
    measure: Measure
    unit: str

    @classmethod
    def counted(cls, count: int, support: str) -> Self:
        return cls(np.broadcast_to(1.0, count), "count", f"{support}s")

    @classmethod
    def of_cells(cls, grid: GridLayout, crs: str | None, time_units: Mapping[int, str]) -> Self:
        """Return the length, area or volume of each cell; along lon and lat in km."""
        sides = [np.full(count, side) for count, side in zip(grid.shape, grid.cell, strict=True)]
        known: dict[int, str] = {}
        if (space := Space.of(crs)).geographic:
            edges = np.clip(grid.origin[1] + grid.cell[1] * np.arange(grid.shape[1] + 1), -90, 90)
            sides[:2] = space.radius * np.radians(sides[0]), space.radius * np.diff(np.sin(np.radians(edges)))
            known = {0: "km", 1: "km"}
        elif crs and crs.lower() != "none":
            names = (axis.unit_name for axis in parse_crs(crs).axis_info)
            known = {axis: "m" if name == "metre" else name for axis, name in enumerate(names)}
        units = Counter(time_units.get(axis) or known.get(axis, "units") for axis in range(len(sides)))
        return cls(
            reduce(np.multiply.outer, sides[::-1]).ravel(),
            _OF_CELLS[len(sides) - 1],
            " × ".join(unit + _POWERS[power - 1] for unit, power in units.items()),
        )
