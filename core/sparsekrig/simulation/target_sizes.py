"""What each target adds to the amount above a threshold: a grid's cell its size, a listed target 1."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.space import Space, parse_crs
from sparsekrig.schema import Floats

Measure = Literal["count", "length", "area", "volume"]

MEASURES: tuple[Measure, ...] = ("length", "area", "volume")
POWERS = ("", "²", "³")


def axis_units(crs: str | None) -> dict[int, tuple[str, float]]:
    """Return the name and the metres of the unit in which sizes are measured, for the axes of a crs."""
    if crs is None or crs.lower() == "none":
        return {}
    units = {
        axis: ("m" if each.unit_name == "metre" else each.unit_name, each.unit_conversion_factor)
        for axis, each in enumerate(parse_crs(crs).axis_info)
    }
    return units | dict.fromkeys((0, 1), ("km", 1000.0)) if Space.of(crs).geographic else units


def box_sizes(centres: Floats, sides: Sequence[float], crs: str | None) -> Floats:
    """Return the length, area or volume of a box around each centre; along lon and lat in km."""
    if not (space := Space.of(crs)).geographic:
        return np.full(len(centres), np.prod(sides))
    south, north = np.radians(np.clip(centres[:, 1] + np.array([[-0.5], [0.5]]) * sides[1], -90, 90))
    return space.radius**2 * np.radians(sides[0]) * (np.sin(north) - np.sin(south)) * np.prod(sides[2:])


def polygon_sizes(shapes: np.ndarray, crs: str | None) -> Floats:
    """Return the areas of shapely's polygons; on lon, lat in km²."""
    import shapely

    if not (space := Space.of(crs)).geographic:
        return shapely.area(shapes)

    def equal_area(points: Floats) -> Floats:
        return space.radius * np.column_stack([np.radians(points[:, 0]), np.sin(np.radians(points[:, 1]))])

    return shapely.area(shapely.transform(shapely.segmentize(shapes, 0.1), equal_area))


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
        known = {axis: name for axis, (name, _) in axis_units(crs).items()} | dict(time_units)
        units = Counter(known.get(axis, "units") for axis in range(len(grid.shape)))
        return cls(
            box_sizes(grid.centres(), grid.cell, crs),
            MEASURES[len(grid.shape) - 1],
            " × ".join(unit + POWERS[power - 1] for unit, power in units.items()),
        )
