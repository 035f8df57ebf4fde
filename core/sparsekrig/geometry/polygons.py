"""GeoJSON polygons, and their nodes: the centroids of the pieces that a lattice cuts, weighted by area."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from sparsekrig.errors import InputError
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Floats, Indices, as_floats

Geometry = dict[str, Any]

_BYTES_PER_NODE = 200
_REMEDY = "Give GeoJSON Polygon or MultiPolygon geometries, or features that have them."


def _geometries(value: Any) -> Any:
    """Return the geometries of a collection, a feature, a geometry, or a list of those two."""
    value = getattr(value, "__geo_interface__", value)
    if isinstance(value, Mapping):
        value = value.get("features") if value.get("type") == "FeatureCollection" else [value]
    if not isinstance(value, list | tuple):
        raise InputError("The polygons are not GeoJSON.", remedy=_REMEDY)
    items = (getattr(item, "__geo_interface__", item) for item in value)
    return [item.get("geometry", item) if isinstance(item, Mapping) else item for item in items]


Polygons = Annotated[
    list[Geometry],
    BeforeValidator(_geometries, json_schema_input_type=list[Geometry] | Geometry),
    Field(description="GeoJSON polygons: a list of geometries or features, or a FeatureCollection."),
]


def _ring(positions: Any) -> Floats:
    ring = as_floats(positions)
    if ring.ndim != 2 or ring.shape[1] < 2 or not (np.abs(ring[:, :2]) <= 1e100).all():
        raise ValueError
    return ring[:, :2]


def to_shapes(geometries: list[Geometry]) -> np.ndarray:
    """Return shapely's geometries, and refuse one whose inside is not defined."""
    import shapely

    shapes = np.empty(len(geometries), object)
    for index, geometry in enumerate(geometries):
        try:
            positions = geometry["coordinates"]
            parts = {"Polygon": [positions], "MultiPolygon": positions}[geometry["type"]]
            rings = [[_ring(ring) for ring in part] for part in parts]
            shapes[index] = shape = shapely.MultiPolygon([(part[0], part[1:]) for part in rings])
        except (KeyError, IndexError, TypeError, ValueError, shapely.errors.ShapelyError):
            raise InputError(f"Polygon {index + 1} is not made of rings of [x, y].", remedy=_REMEDY) from None
        if not shape.is_valid or not shape.area > 0:
            raise InputError(
                f"Polygon {index + 1} has no well-defined inside: "
                f"{'its area is 0' if shape.is_valid else shapely.is_valid_reason(shape)}.",
                remedy="Repair it, as a GIS does with 'fix geometries' or 'make valid'.",
            )
    return shapes


def centroids(geometries: list[Geometry]) -> Floats:
    import shapely

    return shapely.get_coordinates(shapely.centroid(to_shapes(geometries)))


def discretise(shapes: np.ndarray, spacing: Floats) -> tuple[Floats, Floats, Indices]:
    """Return the nodes of each shape in turn, their areas, and how many each shape has.

    A shape's box is cut into whole cells of at most its `spacing`, shape (n, 2). Boxes of cells are halved
    until one is full or a single cell, so that only pieces on the boundary are ever clipped.
    """
    import shapely

    bounds = shapely.bounds(shapes)
    origin, extent = bounds[:, :2], bounds[:, 2:] - bounds[:, :2]
    with np.errstate(over="ignore", divide="ignore"):
        expected = shapely.area(shapes) / spacing.prod(axis=1) + shapely.length(shapes) / spacing.min(axis=1)
    subject = f"Cutting {len(shapes):,} polygons into about {expected.sum():,.0f} nodes"
    require_memory(_BYTES_PER_NODE * expected.sum(), subject, remedy="Give the targets a wider `spacing`.")
    cells = np.ceil(np.clip(extent / spacing * (1 - 1e-9), 1, 1e15)).astype(np.int64)
    cell, owners, low = extent / cells, np.arange(len(shapes)), np.zeros_like(cells)
    found, pieces = [], shapes
    while len(pieces):
        areas, counts, whole = (
            shapely.area(pieces),
            cells.prod(axis=1, dtype=float),
            cell[owners].prod(axis=1),
        )
        full = areas >= counts * whole * (1 - 1e-9)
        last = ~full & (counts == 1) & (areas > 0)
        found.append((shapely.get_coordinates(shapely.centroid(pieces[last])), areas[last], owners[last]))
        sizes = counts[full].astype(np.int64)
        box = np.repeat(np.flatnonzero(full), sizes)
        within = np.column_stack(
            np.divmod(np.arange(len(box)) - np.repeat(sizes.cumsum() - sizes, sizes), cells[box, 1])
        )
        found.append(
            (origin[owners[box]] + (low[box] + within + 0.5) * cell[owners[box]], whole[box], owners[box])
        )

        cut = ~full & (counts > 1) & (areas > 0)
        low, cells, owners = low[cut], cells[cut], np.tile(owners[cut], 2)
        half = np.eye(2, dtype=np.int64)[cells.argmax(axis=1)] * (cells // 2)
        low, cells = np.vstack([low, low + half]), np.vstack([np.where(half, half, cells), cells - half])
        corners = [origin[owners] + corner * cell[owners] for corner in (low, low + cells)]
        pieces = _areal(shapely.intersection(np.tile(pieces[cut], 2), shapely.box(*np.hstack(corners).T)))
    nodes, areas, owners = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(owners, kind="stable")
    return nodes[order], areas[order], np.bincount(owners)


def _areal(pieces: np.ndarray) -> np.ndarray:
    """Drop the lines and points that clipping leaves beside areas: older GEOS cannot clip such a mixture."""
    import shapely

    for index in np.flatnonzero(shapely.get_type_id(pieces) == shapely.GeometryType.GEOMETRYCOLLECTION):
        pieces[index] = shapely.MultiPolygon([part for part in pieces[index].geoms if part.area > 0])
    return pieces
