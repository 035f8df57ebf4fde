"""GeoJSON points and polygons, and plain JSON tables."""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from sparsekrig.errors import InputError
from sparsekrig.geometry.space import stated_crs
from sparsekrig.io.arrays import as_text, from_cells
from sparsekrig.io.limits import require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.features import are_polygons, feature_table, positions_of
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
    except RecursionError:
        raise InputError("The file's JSON is nested too deeply to be read.", remedy=_REMEDY) from None
    except ValueError as error:
        raise InputError(
            f"The file is not valid JSON: {error}.", remedy="Correct it, or export it again."
        ) from None


def _columns(records: list[dict[str, Any]]) -> tuple[list[str], list[pa.ChunkedArray]]:
    names = list(dict.fromkeys(name for record in records for name in record))
    require_room(8 * len(names) * len(records), len(names))
    return [as_text(name).strip() for name in names], [
        from_cells([record.get(name) for record in records]) for name in names
    ]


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
    return from_document(_parse(content), options)


def from_document(document: Any, options: ReadOptions) -> Table:
    if _is_by_column(document):
        require_room(0, len(document))
        lists = [list(cells.values()) if isinstance(cells, dict) else cells for cells in document.values()]
        return Table(
            [as_text(name).strip() for name in document],
            list(map(from_cells, lists)),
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
    if not all(shape.get("type") for shape in shapes if shape) and any(
        "attributes" in item for item in items
    ):
        raise InputError("The file is Esri's JSON, and not GeoJSON.", remedy=_REMEDY)
    detected, crs = {"format": "geojson"}, stated_crs(document)
    if any("id" in item for item in items):
        pairs = list(zip(items, records, strict=True))
        clash = any(record.get("id", item.get("id")) != item.get("id") for item, record in pairs)
        detected["id_column"] = name = "feature_id" if clash else "id"
        records = [{name: item.get("id")} | record for item, record in pairs]
    if polygons := are_polygons(shapes):
        corner = next(filter(None, shapes)).get("coordinates")
        while isinstance(corner, list | tuple) and corner and isinstance(corner[0], list | tuple):
            corner = corner[0]
    positions = positions_of([{"coordinates": corner}] if polygons else shapes)
    positions[3] = np.nan  # RFC 7946 gives a fourth number no meaning
    names, arrays = _columns(records)
    columns = list(zip(names, arrays, strict=True))
    axes = _axis_names(positions[0], positions[1], crs)
    return feature_table(columns, shapes if polygons else positions, crs, detected, options, axes)
