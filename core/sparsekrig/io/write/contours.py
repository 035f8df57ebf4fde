"""The contour lines of a grid as GeoJSON (RFC 7946)."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from pydantic_core import to_json

from sparsekrig.checks.places import ballpark_shift
from sparsekrig.errors import TooLargeError, UnsupportedError
from sparsekrig.geometry.column_roles import LON_LAT
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.space import is_geographic, reproject
from sparsekrig.groups.results import maps_in
from sparsekrig.io.write.parts import Parts
from sparsekrig.kriging.results import Map
from sparsekrig.plots.colours import levels_of
from sparsekrig.plots.layers import Layer, layers_of
from sparsekrig.plots.map_layout import axis_names, find_grid, level_name, on_grid
from sparsekrig.plots.maps import unmet_style
from sparsekrig.plots.sections import section_named
from sparsekrig.schema import Floats, Indices, Notice

MOST_VERTICES = 50_000_000


def contour_grid(grid: GridLayout | None, points: Floats | None) -> tuple[GridLayout, Indices | slice]:
    """Return the targets' grid and the cell of each, or refuse targets that have no contours."""
    found = find_grid(grid, points)
    if found is None or len(found[0].shape) < 2 or min(found[0].shape[:2]) < 2:
        raise UnsupportedError(
            "Contours need targets on a grid, with at least two cells along x and along y.",
            remedy="Krige on a grid (--cell SIZE), or ask for geojson.",
        )
    return found


def _cut_at_antimeridian(line: Floats) -> Iterator[Floats]:
    """Yield the pieces of a line in lon, lat, each between -180 and 180."""
    line = np.column_stack([np.unwrap(line[:, 0], period=360), line[:, 1]])
    turns, start, entry = np.floor((line[:, 0] + 180) / 360), 0, np.empty((0, 2))
    for last in [*np.flatnonzero(np.diff(turns)), len(line) - 1]:
        leaving = np.empty((0, 2))
        if last + 1 < len(line):
            step, border = line[last + 1] - line[last], 360 * turns[last : last + 2].max() - 180
            leaving = np.array([[border, line[last, 1] + step[1] * (border - line[last, 0]) / step[0]]])
        yield np.vstack([entry, line[start : last + 1], leaving]) - [360 * turns[last], 0]
        start, entry = last + 1, leaving


def _in_degrees(lines: list[Floats], crs: str) -> Iterator[Floats]:
    """Yield lines in WGS 84. They end where a vertex cannot be transformed."""
    gap = np.full((1, 2), np.nan)
    moved = reproject(np.vstack([part for line in lines for part in (gap, line)]), crs, LON_LAT)
    for run in np.split(moved, np.flatnonzero(np.isnan(moved).any(axis=1))):
        if len(run) > 2:
            yield from _cut_at_antimeridian(run[1:])


def _lines(grid: GridLayout, image: Floats, levels: list[float], crs: str | None) -> Iterator[list[Floats]]:
    """Yield those of each level. They join cell centres, and pass through no square that lacks a corner."""
    from contourpy import contour_generator

    x, y = grid.axes()[:2]
    if is_geographic(crs):
        y = np.clip(y, -90, 90)
        if math.isclose(
            grid.cell[0] * grid.shape[0], 360
        ):  # around the globe, the last column has a neighbour
            x, image = np.append(x, x[0] + 360), np.column_stack([image, image[:, 0]])
    tracer = contour_generator(x, y, np.ma.masked_invalid(image), line_type="Separate", corner_mask=False)
    for level in levels:
        lines: Any = tracer.lines(level)
        yield [
            line
            for line in (_in_degrees(lines, crs) if crs and lines else lines)
            if np.ptp(line, axis=0).any()
        ]


def _planes(result: Map, grid: GridLayout, values: Floats) -> Iterator[tuple[dict[str, Any], Floats]]:
    """Yield each level of a third axis, or those that the style's sections name, with its properties."""
    if values.ndim == 2:
        yield {}, values
        return
    sections = [section_named(text, result, grid) for text in result.style.sections]
    for level in sorted({each.level for each in sections if each and each.cut == 2}) or range(len(values)):
        position = float(grid.axes()[2][level])
        name = axis_names(result)[2]
        name += "_2" * (name in ("level", "column", "variable"))
        yield {name: level_name(result, position) if 2 in result.time_units else position}, values[level]


def _layers(result: Map) -> Iterator[tuple[dict[str, Any], Layer]]:
    """Yield the layers that get contours, those of each group in turn, with their properties."""
    for label, own in maps_in(result).items():
        for layer in [layer for layer in layers_of(own) if not layer.classes][: len(result.style.show) or 1]:
            about = {"column": layer.column} | ({"variable": layer.variable} if layer.variable else {})
            yield about | ({} if label is None else {"group": label}), layer


def _features(result: Map, gridded: tuple[GridLayout, Any]) -> Iterator[dict[str, Any]]:
    vertices = 0
    for about, layer in _layers(result):
        levels = levels_of([layer], result.style)
        for place, image in _planes(result, gridded[0], on_grid(layer.values, *gridded)):
            for level, lines in zip(levels, _lines(gridded[0], image, levels, result.crs), strict=True):
                if (vertices := vertices + sum(map(len, lines))) > MOST_VERTICES:
                    raise TooLargeError(
                        f"The contours have more than {MOST_VERTICES:,} vertices.",
                        remedy="Ask for fewer levels, or use larger cells.",
                    )
                if lines:
                    geometry = {"type": "MultiLineString", "coordinates": [line.tolist() for line in lines]}
                    yield {
                        "type": "Feature",
                        "geometry": geometry,
                        "properties": {"level": level} | about | place,
                    }


def write_contours(parts: Parts, stream: IO[bytes]) -> list[Notice]:
    """Write a feature for each level of the columns shown, by default the first. With a crs, in WGS 84."""
    result, count = parts.first, 0
    gridded = contour_grid(result.grid, result.coordinates)
    stream.write(to_json({"type": "FeatureCollection"} | parts.about())[:-1] + b',"features":[')
    for count, feature in enumerate(_features(result, gridded), 1):
        stream.write(b"," * (count > 1) + to_json(feature))
    stream.write(b"]}\n")
    notices = unmet_style(result) + ballpark_shift(result.coordinates, result.crs, LON_LAT, "The contours")
    message = "There is no contour: the values are constant, are classes, or cross none of the levels."
    return notices + [Notice(code="no-contours", message=message)] * (not count)
