"""Maps as GeoJSON (RFC 7946)."""

import math
from collections.abc import Iterator
from itertools import chain, starmap
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pydantic_core import to_json

from sparsekrig.checks.places import ballpark_shift
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.column_roles import LON_LAT
from sparsekrig.geometry.polygon_validity import edges_of
from sparsekrig.geometry.polygons import to_shapes
from sparsekrig.geometry.space import is_geographic, parse_crs, reproject
from sparsekrig.io.write.parts import Parts
from sparsekrig.io.write.tables import block_tables, json_text
from sparsekrig.kriging.results import Map
from sparsekrig.plots.map_layout import input_detail
from sparsekrig.schema import Notice

_FEATURES_AT_ONCE = 20_000
_STEPS = 360  # along an outline that is followed across the antimeridian


def _cut_at_antimeridian(shape: Any) -> Any:
    """Return a shape whose longitudes pass ±180 as parts that lie between them."""
    import shapely.affinity

    west, _, east, _ = shape.bounds
    pieces = []
    for turn in range(360 * math.floor((west + 180) / 360), math.ceil(east + 180), 360):
        piece = shapely.make_valid(shape) & shapely.box(turn - 180, -90, turn + 180, 90)
        pieces += [shapely.affinity.translate(part, -turn) for part in shapely.get_parts(piece) if part.area]
    return shapely.union_all(pieces)


def _followed(shape: Any, crs: str) -> Any:
    """Return in lon, lat a projected shape that lies across the antimeridian or around a pole."""
    import shapely

    def inside(ring: Any) -> Any:
        lon, lat = reproject(shapely.get_coordinates(ring.segmentize(ring.length / _STEPS)), crs, LON_LAT).T
        outline = np.column_stack([lon := np.unwrap(lon, period=360), lat])
        if abs(lon[-1] - lon[0]) > 180:
            pole = math.copysign(90, lat.mean())
            outline = np.vstack([outline, [lon[-1], pole], [lon[0], pole]])
        return _cut_at_antimeridian(shapely.Polygon(outline))

    parts = shapely.get_parts(shape)
    return shapely.union_all(
        [inside(part.exterior) - shapely.union_all(list(map(inside, part.interiors))) for part in parts]
    )


def _in_degrees(shapes: np.ndarray, crs: str) -> np.ndarray:
    """Return shapes in WGS 84, cut at the antimeridian; None for one that cannot be transformed."""
    import shapely

    own, owners = shapely.get_coordinates(shapes, return_index=True)
    places = reproject(own, crs, LON_LAT).copy()
    if as_drawn := is_geographic(crs) and not parse_crs(crs).is_derived:
        places[:, 0] += 360 * np.round((own[:, 0] - places[:, 0]) / 360)
    moved = shapely.set_coordinates(shapes.copy(), np.nan_to_num(places))
    start, end, shape_of_edge = edges_of(moved)
    lost = np.unique(owners[np.isnan(places).any(axis=1)])
    across = (
        owners[np.abs(places[:, 0]) > 180] if as_drawn else shape_of_edge[np.abs(end - start)[:, 0] > 180]
    )
    for index in np.setdiff1d(across, lost):
        moved[index] = _cut_at_antimeridian(moved[index]) if as_drawn else _followed(shapes[index], crs)
    moved[lost] = None
    return shapely.orient_polygons(moved)


def _polygons(polygons: list[dict[str, Any]], crs: str | None) -> list[dict[str, Any] | None]:
    shapes = to_shapes(polygons)
    geometries = [
        shape and shape.__geo_interface__ for shape in (_in_degrees(shapes, crs) if crs else shapes)
    ]
    for given, geometry in zip(polygons, geometries, strict=True):
        if geometry and geometry["type"] != given["type"] == "Polygon" and len(geometry["coordinates"]) == 1:
            geometry.update(type="Polygon", coordinates=geometry["coordinates"][0])
    return [geometry or None for geometry in geometries]


def _features(block: Map, table: pa.Table) -> Iterator[list[dict[str, Any]]]:
    points = block.coordinates
    positions = reproject(points[:, :2], block.crs, LON_LAT).copy()
    if not block.polygons and np.array_equal(positions, points[:, :2], equal_nan=True):
        table = table.select(range(2, table.num_columns))  # the geometry has them
    if block.crs:
        positions[:, 0] -= 360 * np.round(positions[:, 0] / 360)
    labels = block.carried.get(input_detail(block, "targets", "id_column"))
    for start in range(0, len(points), _FEATURES_AT_ONCE):
        part = slice(start, start + _FEATURES_AT_ONCE)
        shapes = [
            None if math.isnan(sum(position)) else {"type": "Point", "coordinates": position}
            for position in positions[part].tolist()
        ]
        ids = [None] * len(shapes)
        if block.polygons:
            shapes, ids = (
                _polygons(block.polygons[part], block.crs),
                [each.get("id") for each in block.polygons[part]],
            )
        ids = ids if labels is None else labels[part].to_pylist()
        yield [
            {
                "type": "Feature",
                **({} if label is None else {"id": label}),
                "geometry": shape,
                "properties": record,
            }
            for label, shape, record in zip(ids, shapes, table[part].to_pylist(), strict=True)
        ]


def write_geojson(parts: Parts, stream: IO[bytes]) -> list[Notice]:
    """Write a feature for each target. With a crs, geometries are in WGS 84."""
    if parts.first.coordinates.shape[1] < 2:
        raise UnsupportedError("GeoJSON needs two coordinates.", remedy="Ask for csv.")
    stream.write(to_json({"type": "FeatureCollection"} | parts.about())[:-1] + b',"features":[')
    for index, features in enumerate(chain.from_iterable(starmap(_features, block_tables(parts)))):
        text = to_json(features, inf_nan_mode="null", bytes_mode="hex", fallback=json_text)
        stream.write((b"," if index else b"") + text[1:-1])
    stream.write(b"]}\n")
    return ballpark_shift(parts.first.coordinates, parts.first.crs, LON_LAT, "The features")
