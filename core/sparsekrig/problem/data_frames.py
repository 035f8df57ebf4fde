"""Coordinates and columns as Python users hold them: pandas and Arrow tables, and rows with time stamps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sparsekrig.checks.places import northing_first
from sparsekrig.checks.units import require_same_units
from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import (
    are_lon_lat,
    axis_of,
    lon_lat_crs,
    require_lon_lat_first,
    role,
    stem,
)
from sparsekrig.geometry.space import is_geographic
from sparsekrig.geometry.time import holds_stamps, stamp_seconds
from sparsekrig.schema import Floats, Notice, as_floats


def column_names(table: Any) -> list[Any] | None:
    """Return the labels of an Arrow table's or a data frame's columns, or None for anything else."""
    names = getattr(table, "column_names", None) or getattr(table, "columns", None)
    return None if names is None else list(names)


def named_columns(table: Any) -> dict[str, Any] | None:
    """Return a mapping or a table as a dictionary of columns, or None for anything else."""
    names = list(table) if isinstance(table, Mapping) else column_names(table)
    return None if names is None else {str(name): table[name] for name in names}


def read_coordinates(given: Any, seconds_a_unit: float) -> tuple[Any, tuple[int, ...]]:
    """Return the coordinates with time stamps as numbers, and the axes that held stamps."""
    if (names := column_names(given)) is not None:
        columns = [np.asarray(given[name]) for name in names]
    else:
        try:
            array = np.asanyarray(given)
            if array.dtype.kind not in "MOU" or array.ndim not in (1, 2) or not array.size:
                return array, ()
            array = array if array.dtype.kind == "M" else np.array(given, dtype=object)
        except ValueError:
            return given, ()  # ragged: the field's own check says so
        columns = list(array.reshape(len(array), -1).T)
    axes = tuple(axis for axis, column in enumerate(columns) if holds_stamps(column))
    try:
        numbers = [
            stamp_seconds(column) / seconds_a_unit if axis in axes else as_floats(column)
            for axis, column in enumerate(columns)
        ]
        return np.column_stack(numbers), axes
    except InputError:
        raise
    except ValueError:
        raise InputError(
            "The coordinates must be real numbers or time stamps.",
            remedy="Give numbers without quotes, and times as 2024-01-31 or 2024-01-31T12:00:00Z.",
        ) from None


def without_words(cells: Any, words: list[str]) -> Any:
    """Return a column with NaN for these lower-case words, and its other texts as numbers."""

    def number(cell: Any) -> Any:
        return cell if not isinstance(cell, str) else np.nan if cell.strip().lower() in words else float(cell)

    try:
        is_text = np.asarray(cells).dtype.kind in "OU" and np.ndim(cells)
        return np.vectorize(number, otypes=[object])(np.array(cells, dtype=object)) if is_text else cells
    except ValueError:
        return cells  # the field's own check says what is wrong


def in_unit(coordinates: Floats, axes: tuple[int, ...], seconds_a_unit: float) -> Floats:
    """Return the coordinates with the seconds on `axes` in another unit."""
    if not axes:
        return coordinates
    return coordinates / np.where(np.isin(np.arange(coordinates.shape[1]), axes), seconds_a_unit, 1.0)


def select(table: Any, names: list[Any]) -> Any:
    return table.select(names) if hasattr(table, "column_names") else table[names]


def _are_lon_lat(table: Any) -> bool:
    return are_lon_lat(column_names(table) or [])


def settle_lon_lat(points: Any, crs: str | None) -> tuple[Any, str | None, list[Notice]]:
    """Take a table's columns named lon and lat for degrees, longitude first, unless a crs says otherwise."""
    crs = None if crs is None else str(crs)
    require_lon_lat_first(column_names(points) or [], crs)
    if not _are_lon_lat(points):
        return points, crs, northing_first([str(name) for name in column_names(points) or []], crs)
    first, second, *others = column_names(points) or []
    crs, notices = lon_lat_crs(f"The columns {first!r} and {second!r}", crs)
    if is_geographic(crs) and axis_of(str(first)) == "lat":
        points = select(points, [second, first, *others])
    return points, crs, notices


def _alike(name: Any, columns: list[Any]) -> list[Any]:
    """Return the columns that mean what this name does, as "X" and "Este" do. Plain names come first."""
    meaning = axis_of(str(name)) or stem(str(name))
    found = [column for column in columns if (axis_of(str(column)) or stem(str(column))) == meaning]
    return [column for column in found if role(str(column))] or found


@dataclass(frozen=True)
class Labels:
    """The names of the data's coordinates, if they came as a table. Other tables are matched to them."""

    names: tuple[Any, ...] = ()

    @classmethod
    def of(cls, points: Any) -> Self:
        return cls(tuple(column_names(points) or ()))

    @property
    def texts(self) -> tuple[str, ...] | None:
        return self.names if all(isinstance(name, str) for name in self.names) else None

    def _found_in(self, table: Any) -> list[Any]:
        """Return the table's column for each name: the same, or the one that means the same. Or else none."""
        columns, found = column_names(table) or [], []
        for name in self.names:
            alike = [name] if name in columns else _alike(name, columns)
            if len(alike) != 1 or alike[0] in found:
                return []
            found += alike
        return found

    def ordered(self, table: Any) -> Any:
        """Return a table's columns for these names if it has them all, or else what was given."""
        return select(table, found) if (found := self._found_in(table)) else table

    def match(
        self, targets: Any, crs: str | None, data_crs: str | None
    ) -> tuple[Any, str | None, list[Notice]]:
        """Return targets with the data's axes, their crs, and what had to be assumed."""
        if hasattr(targets, "__geo_interface__"):
            own = getattr(targets, "crs", None)
            return targets, crs or (own.to_wkt() if own is not None and data_crs else None), []
        if not crs:
            require_same_units(zip(map(str, self.names), map(str, self._found_in(targets)), strict=False))
        if self._found_in(targets) or not _are_lon_lat(targets):
            return self.ordered(targets), crs, []
        stated = crs or (data_crs if is_geographic(data_crs) else None if data_crs else "none")
        return settle_lon_lat(targets, stated)
