"""Lines and polygons that the field does not cross. Whatever is not inside a polygon is called water."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from sparsekrig.errors import InputError, TooLargeError, name_rows
from sparsekrig.geometry.polygons import Geometry, covered, geometries_in, to_shapes
from sparsekrig.geometry.space import crs_text, reproject, same_crs, stated_crs
from sparsekrig.schema import Floats, Notice, Schema, as_floats

MOST_BARRIERS = 10_000  # lines and rings
MOST_VERTICES = 1_000_000
ABOUT_BARRIERS = (
    "Shores and faults that the field does not cross: GeoJSON lines or polygons, or a file's. Polygons are "
    "land, where a grid's cells have no result."
)

# How many lists stand around each path. shapely calls a polygon's ring a LinearRing.
_DEPTHS = {"LineString": 0, "LinearRing": 0, "MultiLineString": 1, "Polygon": 1, "MultiPolygon": 2}
_PIECES = 200  # of the barriers' extent: the longest edge that is taken to be straight in another crs
_REMEDY = "Give GeoJSON lines or polygons, such as shores and faults, or features that have them."


class Barriers(Schema):
    """Barriers as GeoJSON geometries."""

    geometries: list[Geometry]
    crs: str | None = Field(None, description="By default the data's.")

    @model_validator(mode="before")
    @classmethod
    def _from_geojson(cls, value: Any) -> Any:
        if isinstance(value, Mapping) and "geometries" in value and "type" not in value:
            return value
        crs = stated_crs(value) if isinstance(value, Mapping) else crs_text(getattr(value, "crs", None))
        found = geometries_in(list(value) if isinstance(value, np.ndarray) else value, "barriers", _REMEDY)
        parts = [each.get("geometries", [each]) if isinstance(each, Mapping) else [each] for each in found]
        members = (part for own in parts for part in (own if isinstance(own, list | tuple) else [own]))
        return {"geometries": [each for each in members if each is not None], "crs": crs}

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """What others have computed from these barriers."""
        return {}

    def shapes(self, crs: str | None, notices: list[Notice]) -> np.ndarray:
        """Return shapely's single lines and polygons in `crs`. `notices` are told of repairs."""
        import shapely

        paths = [list(_paths(geometry, number)) for number, geometry in enumerate(self.geometries, 1)]
        _require_few([path for own in paths for path in own])
        kinds = [str(geometry["type"]) for geometry in self.geometries]
        lines = [
            shapely.linestrings(path)
            for kind, own in zip(kinds, paths, strict=True)
            for path in own
            if "Line" in kind
        ]
        polygons = [each for kind, each in zip(kinds, self.geometries, strict=True) if "Polygon" in kind]
        shapes = shapely.get_parts([*lines, *to_shapes(polygons, notices)])
        if not (self.crs and crs) or same_crs(self.crs, crs):
            return shapes

        def moved(points: Floats) -> Floats:
            if np.isnan(points := reproject(points, self.crs, crs)).any():
                raise InputError(
                    "A part of the barriers lies outside what the data's coordinate system covers.",
                    remedy="Check the crs of both, or clip the barriers to the region of the data.",
                )
            return points

        longest = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max() / _PIECES
        return shapely.transform(shapely.segmentize(shapes, longest), moved)


def on_land(shapes: np.ndarray, points: Floats) -> NDArray[np.bool_]:
    """Return which points lie inside a polygon among the shapes. The shore itself is water."""
    import shapely

    return covered(shapes[shapely.get_dimensions(shapes) == 2], points, boundary=False)


def _paths(geometry: Geometry, number: int) -> Iterator[Floats]:
    """Yield the lines or rings of a geometry, shape (vertices, 2) each."""
    barrier = name_rows([number - 1], "barrier").capitalize()
    if not isinstance(kind := geometry.get("type"), str) or kind not in _DEPTHS:
        raise InputError(f"{barrier} is neither a line nor a polygon.", remedy=_REMEDY)
    try:
        paths = [geometry["coordinates"]]
        for _ in range(_DEPTHS[kind]):
            paths = [path for part in paths for path in part]
        for path in paths:
            points = as_floats(path)[:, :2]
            if points.shape[1] < 2 or not (np.abs(points) <= 1e100).all() or not np.ptp(points, axis=0).any():
                raise ValueError
            yield points
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(f"{barrier} is not made of two or more different [x, y].", remedy=_REMEDY) from None


def _require_few(paths: list[Floats]) -> None:
    if not paths:
        raise InputError("The barriers hold no line or polygon.", remedy="Give one, or leave `barriers` out.")
    if len(paths) > MOST_BARRIERS:
        raise TooLargeError(
            f"The barriers have {len(paths):,} lines and rings, and the limit is {MOST_BARRIERS:,}.",
            remedy="Clip them to the region of the data, join lines, and leave out the smallest islands.",
        )
    if (vertices := sum(map(len, paths))) > MOST_VERTICES:
        raise TooLargeError(
            f"The barriers have {vertices:,} vertices, and the limit is {MOST_VERTICES:,}.",
            remedy="Clip them to the region of the data, or simplify them, as shapely.simplify does.",
        )
