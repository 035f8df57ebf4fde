"""GeoJSON points and polygons, and plain JSON tables."""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from sparsekrig.errors import InputError
from sparsekrig.io.arrays import to_arrow
from sparsekrig.io.limits import require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Floats

_BYTES_PER_ITEM = 80  # of a Python object that a comma or a bracket stands for
_REMEDY = "Give a GeoJSON FeatureCollection of points, or of polygons as targets."


def _parse(content: bytes) -> Any:
    require_room(len(content) + _BYTES_PER_ITEM * sum(map(content.count, (b",", b"[", b"{"))))
    try:
        try:
            return json.loads(content, strict=False)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line.strip(b"\x1e")) for line in content.splitlines() if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The file is not valid JSON: {error}.", remedy="Correct it, or export it again."
        ) from None


def _columns(records: list[dict[str, Any]]) -> tuple[list[str], list[pa.ChunkedArray]]:
    names = list(dict.fromkeys(name for record in records for name in record))
    require_room(8 * len(names) * len(records), len(names))
    return [_text(name).strip() for name in names], [
        _column([record.get(name) for record in records]) for name in names
    ]


def _text(cell: Any) -> str:
    text = cell if isinstance(cell, str) else json.dumps(cell, ensure_ascii=False)
    return text.encode(errors="replace").decode()  # JSON can spell half a surrogate pair


def _column(cells: list[Any]) -> pa.ChunkedArray:
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {int, float} or kinds == {bool}:
        try:
            return pa.chunked_array([pa.array(cells)])
        except (pa.ArrowInvalid, OverflowError):
            pass
    return pa.chunked_array(
        [pa.array([None if cell is None else _text(cell) for cell in cells], pa.string())]
    )


def _positions(shapes: list[dict[str, Any]]) -> Floats:
    """Return each point's coordinates, shape (3, n), with NaN for what it lacks."""
    positions = np.full((3, len(shapes)), np.nan)
    for row, shape in enumerate(shapes):
        position = shape.get("coordinates") or []
        if shape.get("type") == "MultiPoint" and isinstance(position, list) and len(position) == 1:
            position = position[0]
        try:
            if not isinstance(position, list) or len(position) == 1:
                raise TypeError
            positions[: len(position[:3]), row] = [float(number) for number in position[:3]]
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"The coordinates of feature {row + 1} are not those of one point: {quoted(position)}.",
                remedy="Give each point as a feature of its own, with [x, y].",
            ) from None
    return positions


def _stated_crs(document: Any) -> str | None:
    """Return the `crs` member of GeoJSON's 2008 edition, which GIS programs still write."""
    member = document.get("crs") if isinstance(document, dict) else None
    properties = member.get("properties") if isinstance(member, dict) else None
    if not isinstance(properties, dict):
        return None
    name = properties.get("name") or (properties.get("code") and f"EPSG:{properties['code']}")
    if not isinstance(name, str):
        raise InputError(
            "The file's crs is a link, which is not followed.", remedy="Name it by its EPSG code."
        )
    return "EPSG:4326" if name.endswith("CRS84") else name.replace("urn:ogc:def:crs:EPSG::", "EPSG:")


def _axis_names(x: Floats, y: Floats, crs: str | None) -> tuple[str, str]:
    # Without a crs GeoJSON is in degrees by its standard, yet many programs write projected coordinates.
    beyond = (np.abs(x) > 360).any() or (np.abs(y) > 180).any()
    return ("lon", "lat") if crs == "EPSG:4326" or (crs is None and not beyond) else ("x", "y")


def _is_by_column(document: Any) -> bool:
    """Whether it maps names to lists of one length, or to cells by the same row labels, as pandas writes."""
    if not isinstance(document, dict) or len(document) < 2 or {"features", "coordinates"} & set(document):
        return False
    rows = [
        len(cells) if isinstance(cells, list) else isinstance(cells, dict) and list(cells)
        for cells in document.values()
    ]
    return bool(rows[0]) and all(other == rows[0] for other in rows)


def read_json(content: bytes, options: ReadOptions) -> Table:
    document = _parse(content)
    if _is_by_column(document):
        require_room(0, len(document))
        columns = [list(cells.values()) if isinstance(cells, dict) else cells for cells in document.values()]
        return Table(
            [_text(name).strip() for name in document],
            list(map(_column, columns)),
            {"format": "json"},
            options,
        )
    items = document.get("features", [document]) if isinstance(document, dict) else document
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InputError("The JSON holds neither features nor a list of records.", remedy=_REMEDY)
    if not any("geometry" in item or "coordinates" in item for item in items):
        return Table(*_columns(items), {"format": "json"}, options)
    shapes = [item.get("geometry", item if "coordinates" in item else None) or {} for item in items]
    records = [item.get("properties") or {} for item in items]
    if not all(isinstance(part, dict) for part in shapes + records):
        raise InputError("A feature's geometry or properties are not an object.", remedy=_REMEDY)
    names, arrays = _columns(
        [
            ({"id": item["id"]} if "id" in item else {}) | record
            for item, record in zip(items, records, strict=True)
        ]
    )
    kinds, crs = {str(shape.get("type")) for shape in shapes if shape}, _stated_crs(document)
    if "None" in kinds and any("attributes" in item for item in items):
        raise InputError("The file is Esri's JSON, and not GeoJSON.", remedy=_REMEDY)
    if kinds and kinds <= {"Polygon", "MultiPolygon"}:
        corner = shapes[0].get("coordinates")
        while isinstance(corner, list) and corner and isinstance(corner[0], list):
            corner = corner[0]
        x, y, _ = _positions([{"coordinates": corner}])
        return Table(
            names, arrays, {"format": "geojson"}, options, _axis_names(x, y, crs), crs, polygons=shapes
        )
    if not kinds <= {"Point", "MultiPoint"}:
        raise InputError(f"The features' geometries are {quoted(', '.join(sorted(kinds)))}.", remedy=_REMEDY)
    x, y, z = _positions(shapes)
    geometry = _axis_names(x, y, crs)
    axes = dict(zip(geometry, (x, y), strict=True))
    if not np.isnan(z).all() and "z" not in names:
        axes["z"] = z
    names = [f"{name}_property" if name.lower() in geometry else name for name in names]
    return Table(
        [*axes, *names],
        [*map(to_arrow, axes.values()), *arrays],
        {"format": "geojson"},
        options,
        geometry,
        crs,
    )
