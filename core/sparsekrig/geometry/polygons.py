"""GeoJSON polygons as shapes with a well-defined inside."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from sparsekrig.errors import InputError, name_rows
from sparsekrig.geometry.polygon_validity import are_valid
from sparsekrig.schema import Floats, Notice, as_floats

Geometry = dict[str, Any]

_REMEDY = "Give GeoJSON Polygon or MultiPolygon geometries, or features that have them."


def geometries_in(value: Any, noun: str = "polygons", remedy: str = _REMEDY) -> Any:
    """Return the geometries of a collection, a feature, a geometry, or a list of those two."""
    value = getattr(value, "__geo_interface__", value)
    if isinstance(value, Mapping):
        value = value.get("features") if value.get("type") == "FeatureCollection" else [value]
    if not isinstance(value, list | tuple):
        raise InputError(f"The {noun} are not GeoJSON.", remedy=remedy)
    items = (getattr(item, "__geo_interface__", item) for item in value)
    return [_geometry(item) if isinstance(item, Mapping) else item for item in items]


def _geometry(item: Mapping[str, Any]) -> Any:
    """Return a feature's geometry with the feature's `id` in it, so that a result can carry that."""
    geometry = item.get("geometry", item)
    return {**geometry, "id": item["id"]} if "id" in item and isinstance(geometry, Mapping) else geometry


Polygons = Annotated[
    list[Geometry],
    BeforeValidator(lambda value: geometries_in(value), json_schema_input_type=list[Geometry] | Geometry),
    Field(description="GeoJSON polygons: a list of geometries or features, or a FeatureCollection."),
]


def _ring(positions: Any) -> Floats:
    ring = as_floats(positions)
    if ring.ndim != 2 or ring.shape[1] < 2 or not (np.abs(ring[:, :2]) <= 1e100).all():
        raise ValueError
    return ring[:, :2]


def to_shapes(geometries: list[Geometry], notices: list[Notice] | None = None) -> np.ndarray:
    """Return shapely's geometries, with outer rings anticlockwise and holes clockwise.

    One whose rings cross becomes all that its outer rings enclose, less its holes; `notices` are told.
    """
    import shapely

    shapes = np.empty(len(geometries), object)
    for index, geometry in enumerate(geometries):
        try:
            positions = geometry["coordinates"]
            parts = {"Polygon": [positions], "MultiPolygon": positions}[geometry["type"]]
            rings = [[_ring(ring) for ring in part] for part in parts]
            shapes[index] = shapely.MultiPolygon([(part[0], part[1:]) for part in rings])
        except (KeyError, IndexError, TypeError, ValueError, shapely.errors.ShapelyError):
            raise InputError(f"Polygon {index + 1} is not made of rings of [x, y].", remedy=_REMEDY) from None
    shapes = shapely.orient_polygons(shapes)
    if (invalid := np.flatnonzero(~are_valid(shapes))).size:
        if notices is not None:
            message = (
                f"The rings of {name_rows(invalid, 'polygon')} cross or overlap "
                f"({shapely.is_valid_reason(shapes[invalid[0]])}), and were repaired: the inside is all that "
                "the outer rings enclose, less the holes. Check the order of the vertices."
            )
            notices.append(Notice(code="polygon-repaired", message=message))
        repaired = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
        shapes[invalid] = shapely.orient_polygons(repaired)
    if (flat := np.flatnonzero(~(shapely.area(shapes) > 0))).size:
        raise InputError(
            f"The area of {name_rows(flat, 'polygon')} is 0.",
            remedy="Leave it out, or give it three corners that are not on one line.",
        )
    return shapes


def centroids(geometries: list[Geometry]) -> Floats:
    import shapely

    return shapely.get_coordinates(shapely.centroid(to_shapes(geometries)))


def covered(shapes: np.ndarray, points: Floats, *, boundary: bool = True) -> NDArray[np.bool_]:
    """Return which points, shape (n, 2), lie in some shape, of which the `boundary` is a part or not."""
    import shapely

    holds = shapely.intersects_xy if boundary else shapely.contains_xy
    order = np.argsort(points[:, 0])
    x, y = points[order, 0], points[order, 1]
    inside = np.zeros(len(points), bool)
    shapely.prepare(parts := shapely.get_parts(shapes))
    for part, (west, south, east, north) in zip(parts, shapely.bounds(parts), strict=True):
        start, stop = np.searchsorted(x, west), np.searchsorted(x, east, "right")
        near = start + np.flatnonzero((south <= y[start:stop]) & (y[start:stop] <= north))
        inside[order[near]] |= holds(part, x[near], y[near])
    return inside


def rings_of(polygon: dict[str, Any]) -> list[Floats]:
    """Return a GeoJSON geometry's rings, outer ones anticlockwise and holes clockwise, as filling needs."""
    rings = []
    for part in [polygon["coordinates"]] if polygon["type"] == "Polygon" else polygon["coordinates"]:
        for index, ring in enumerate(part):
            x, y = (points := np.array([point[:2] for point in ring], float)).T - points[0][:, None]
            anticlockwise = x @ np.roll(y, -1) > y @ np.roll(x, -1)
            rings.append(points if anticlockwise == (index == 0) else points[::-1])
    return rings
