"""Points and polygons with attributes as a table, whichever format they came in."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import role
from sparsekrig.geometry.space import parse_crs
from sparsekrig.io.arrays import is_text, to_arrow, to_floats
from sparsekrig.io.cells.numbers import is_missing
from sparsekrig.io.limits import require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.wkb import read_wkb
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Floats

Shapes = Floats | list[dict[str, Any]]  # x, y, z and m of points, shape (4, n); or GeoJSON geometries

WKT = r"(?:SRID=(\d{1,9});)?((?:MULTI)?(?:POINT|POLYGON|LINESTRING)) ?(?:ZM?|M)? ?(?:\(|EMPTY)"
_HEX_WKB = r"(?:01[0-9A-F]{8}|00[0-9A-F]{8})(?:[0-9A-F]{2}){16,}$"
_LINES = ("LineString", "MultiLineString")
_BYTES_PER_GEOMETRY = 300  # beside its coordinates


def short_crs(text: str) -> str:
    """Return a crs by its code if it has one, as the long texts of files seldom spell it exactly alike."""
    code = parse_crs(text).to_authority(min_confidence=90)
    return text if code is None else ":".join(code).replace("OGC:CRS84", "EPSG:4326")


def axis_names(crs: str | None) -> tuple[str, str]:
    return ("lon", "lat") if crs and parse_crs(crs).is_geographic else ("x", "y")


def positions_of(shapes: list[dict[str, Any]]) -> Floats:
    """Return each point's x, y, z and m, shape (4, n), with NaN for what it lacks."""
    positions = np.full((4, len(shapes)), np.nan)
    for row, shape in enumerate(shapes):
        position = shape.get("coordinates") or []
        if shape.get("type") == "MultiPoint" and isinstance(position, list) and len(position) == 1:
            position = position[0]
        try:
            if not isinstance(position, list | tuple) or len(position) == 1:
                raise TypeError
            known = [*position[:2], *(np.nan if number is None else number for number in position[2:4])]
            positions[: len(known), row] = [float(number) for number in known]
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"The coordinates of feature {row + 1} are not those of one point: {quoted(position)}.",
                remedy="Give each point as a feature of its own, with [x, y].",
            ) from None
    return positions


def are_polygons(shapes: Shapes) -> bool:
    """Tell polygons and lines from points, and refuse anything else."""
    kinds = _kinds(shapes)
    if kinds <= {"Point", "MultiPoint"}:
        return False
    if kinds <= {"Polygon", "MultiPolygon", *_LINES}:
        return True
    raise _kinds_error(kinds)


def _kinds(shapes: Shapes) -> set[str]:
    return {str(shape.get("type")) for shape in shapes if shape} if isinstance(shapes, list) else set()


def _kinds_error(kinds: set[str]) -> InputError:
    return InputError(
        f"The features' geometries are {quoted(', '.join(sorted(kinds)))}.",
        remedy="Give only points; or, as targets or a mask, only polygons. Lines serve as barriers.",
    )


def _repeats(column: pa.ChunkedArray, values: Floats) -> bool:
    """Whether an attribute is this coordinate again, but for rounding."""
    if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        return False
    return np.allclose(to_floats(column), values, rtol=1e-7, atol=1e-6, equal_nan=True)


def feature_table(
    columns: list[tuple[str, pa.ChunkedArray]],
    shapes: Shapes,
    crs: str | None,
    detected: dict[str, Any],
    options: ReadOptions,
    axes: tuple[str, str] | None = None,
) -> Table:
    """Return polygons with their attributes, or points with their coordinates as the first columns."""
    axes, polygons = axes or axis_names(crs), None
    if are_polygons(shapes):
        polygons = list(shapes)
    else:
        x, y, z, m = positions_of(shapes) if isinstance(shapes, list) else shapes
        own = dict(zip(axes, (x, y), strict=True))
        columns = [
            (f"{name}_property" if name.lower() in own else name, column)
            for name, column in columns
            if name.lower() not in own or not _repeats(column, own[name.lower()])
        ]
        for letter, values in (("z", z), ("m", np.where(np.nan_to_num(m).any(), m, np.nan))):
            if np.isnan(values).all():
                continue
            copies = [name for name, column in columns if name.lower() == letter and _repeats(column, values)]
            label = copies[0] if copies else letter + " (geometry)" * (letter in dict(columns))
            own |= {} if copies else {label: values}
            if values is z and np.nanmin(z) < np.nanmax(z):
                detected = detected | {"z_column": label}
        columns = [(name, to_arrow(values)) for name, values in own.items()] + columns
    names, arrays = [name for name, _ in columns], [column for _, column in columns]
    if polygons and (kinds := _kinds(shapes)) & {*_LINES}:
        return unplaced(Table(names, arrays, detected, options, crs=crs, lines=polygons), _kinds_error(kinds))
    return Table(names, arrays, detected, options, axes, crs, polygons=polygons)


def _from_wkt(cells: list[str | None], name: str) -> tuple[list[bytes | None], set[str]]:
    """Return well-known texts as binary, and the codes of the systems that they state."""
    import shapely

    pattern = re.compile(WKT, re.I)
    found = [
        pattern.match(cell.replace("\xa0", " ")) if cell else None for cell in cells
    ]  # which also keeps collections out
    texts = np.array([match and match.string[match.start(2) :] for match in found], object)
    with np.errstate(all="ignore"):
        shapes = shapely.from_wkt(texts, on_invalid="ignore")
    for row in np.flatnonzero(shapely.is_missing(shapes)):
        if not is_missing(cells[row] or ""):
            raise InputError(
                f"Row {row + 1} of column {quoted(name)} holds {quoted(cells[row])}, which is no geometry.",
                remedy="Write it as POINT (x y) or POLYGON ((x y, ...)) with closed rings.",
            )
    blobs = shapely.to_wkb(shapes, flavor="iso", output_dimension=4)
    return blobs.tolist(), {match[1] for match in found if match and match[1]}


def _from_cells(column: pa.ChunkedArray, name: str) -> tuple[list[bytes | None], set[str]] | None:
    """Return a column's geometries and the codes that they state, or None if it holds something else."""
    if not is_text(column) and column.type not in (pa.binary(), pa.large_binary()):
        return None
    head = (column.drop_null() if column.null_count else column)[:20].to_pylist()
    texts = [cell if isinstance(cell, str) else cell[:100].hex() for cell in head]
    as_text = any(re.match(WKT, text, re.I) for text in texts) and is_text(column)
    # A long code may look like hexadecimal WKB, so that needs a telling name too.
    named = re.search("geom|geog|wkb|shape", name, re.I)
    if not as_text and not (named and any(re.match(_HEX_WKB, text, re.I) for text in texts)):
        return None
    require_room(4 * column.nbytes + _BYTES_PER_GEOMETRY * len(column))
    blobs = column.to_pylist()
    if as_text:
        return _from_wkt(blobs, name)
    if is_text(column):  # what is not hexadecimal will be reported as damaged
        blobs = [cell and (bytes.fromhex(cell) if re.match(_HEX_WKB, cell, re.I) else b"?") for cell in blobs]
    stating = (
        blob[5:9] for blob in blobs if blob and blob[0] == 1 and blob[4:5] >= b"\x20" and blob[4] & 0x20
    )
    return blobs, {str(int.from_bytes(code, "little")) for code in stating}


def _placed(table: Table, name: str, blobs: list[bytes | None], codes: set[str]) -> Table:
    """Return the table with coordinates after its own columns, whose numbers thus still name them."""
    if len(codes := codes - {"0"}) > 1:
        raise InputError(
            f"The geometries of column {quoted(name)} differ in their SRID.",
            remedy="Convert them to one coordinate system.",
        )
    crs, detected = f"EPSG:{codes.pop()}" if codes else table.crs, table.detected | {"geometry_column": name}
    features = feature_table([], read_wkb(blobs), crs, detected, table.options)
    taken = {other.lower() for other in table.names}
    added = {new: f"{new} (geometry)" if new in taken else new for new in features.names}
    return replace(
        features,
        names=table.names + list(added.values()),
        arrays=table.arrays + features.arrays,
        geometry=tuple(added.get(axis, axis) for axis in features.geometry),
        detected=features.detected | ({"z_column": added["z"]} if "z_column" in features.detected else {}),
        notices=table.notices,
    )


def unplaced(table: Table, error: InputError) -> Table:
    """Return the table with the reason why its rows have no places. A user may yet name columns."""
    return replace(table, detected=table.detected | {"no_places": [error.detail, error.remedy]})


def with_geometry_column(table: Table) -> Table:
    """Return a table without columns named like coordinates as features, if a column holds geometries."""
    roles = set(map(role, table.columns))
    if table.geometry or roles >= {"x", "y"} or roles >= {"lon", "lat"} or "no_places" in table.detected:
        return table
    try:
        for name, column in table.columns.items():
            if found := _from_cells(column, name):
                return _placed(table, name, *found)
    except InputError as error:
        return unplaced(table, error)
    return table
