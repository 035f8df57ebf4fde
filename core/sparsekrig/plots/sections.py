"""Which two axes a panel shows, and where it cuts a third."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.time import SECONDS, stamp_seconds
from sparsekrig.kriging.results import Map
from sparsekrig.plots.map_layout import axis_names
from sparsekrig.schema import Floats

_SLABS = 10  # across listed targets


@dataclass(frozen=True)
class Section:
    """By default, the first two axes, with all further ones projected onto them."""

    cut: int | None = None  # the axis
    position: float = 0.0
    thickness: float = 0.0
    level: int = 0  # on a grid, the index of the cells that it passes through

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.cut][:2]

    def holds(self, points: Floats) -> np.ndarray:
        if self.cut is None:
            return np.ones(len(points), bool)
        return np.abs(points[:, self.cut] - self.position) <= self.thickness / 2


def _through(grid: GridLayout, axis: int, level: int) -> Section:
    return Section(axis, float(grid.axes()[axis][level]), grid.cell[axis], level)


def section_named(text: str, result: Map, grid: GridLayout | None) -> Section | None:
    """Return the section of "z=-20", or None if there is no such axis or it misses the targets."""
    name, _, place = (part.strip() for part in text.rpartition("="))
    known = dict(zip("xyz", range(3), strict=True))
    known |= {own.lower(): axis for axis, own in enumerate(axis_names(result)[:3])}
    if result.coordinates.shape[1] < 3 or (axis := known.get(name.lower())) is None:
        return None
    position = np.nan
    with suppress(ValueError, InputError):
        dated = axis in result.time_units and "-" in place[1:]
        position = (
            stamp_seconds(np.array([place]))[0] / SECONDS[result.time_units[axis]] if dated else float(place)
        )
    if grid is not None:
        cells = (position - grid.origin[axis]) / grid.cell[axis]
        inside = 0 <= cells <= grid.shape[axis]
        return _through(grid, axis, min(int(cells), grid.shape[axis] - 1)) if inside else None
    along = result.coordinates[:, axis]
    section = Section(axis, position, float(np.nanmax(along) - np.nanmin(along)) / _SLABS)
    return section if section.holds(result.coordinates).any() else None


def sections_of(result: Map, grid: GridLayout | None, filled: np.ndarray | None) -> list[Section]:
    """Return those of the style; or else, on a grid, a plan and two upright sections, or three dates.

    `filled` tells which of the grid's cells have a value, shape (z, y, x).
    """
    if named := [found for text in result.style.sections if (found := section_named(text, result, grid))]:
        return named
    if grid is None or filled is None or len(grid.shape) < 3:
        return [Section()]
    if 2 in result.time_units:
        last = grid.shape[2] - 1
        return [_through(grid, 2, level) for level in sorted({0, (last + 1) // 2, last})]
    sections = []
    for axis in (2, 1, 0):
        if all(count > 1 for other, count in enumerate(grid.shape) if other != axis):
            counts = np.moveaxis(filled, 2 - axis, 0).sum(axis=(1, 2))
            fullest = np.flatnonzero(counts == counts.max())
            sections.append(_through(grid, axis, int(fullest[len(fullest) // 2])))
    return sections or [_through(grid, 1 if grid.shape[0] > 1 else 0, 0)]
