"""Results for ParaView and other VTK readers: a grid as the cells of an image, other targets as vertices."""

import base64
from collections.abc import Mapping
from typing import IO
from xml.sax.saxutils import quoteattr

import numpy as np
import pyarrow as pa

from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.io.arrays import to_floats
from sparsekrig.io.safe_names import distinct
from sparsekrig.io.write.labels import as_numbers
from sparsekrig.io.write.parts import Parts
from sparsekrig.kriging.results import Map
from sparsekrig.plots.map_layout import axis_names, find_grid, on_grid
from sparsekrig.schema import Floats, Indices, Notice

_TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}
_VERTEX = 1
_BYTES_AT_A_TIME = 3 << 20  # base64 turns three bytes into four letters


def image_grid(grid: GridLayout | None, points: Floats | None) -> tuple[GridLayout, Indices | slice]:
    """Return the grid that the targets form and the cell of each, or refuse them."""
    if (found := find_grid(grid, points)) is None:
        raise UnsupportedError(
            "A .vti file holds a grid, and these targets form none.", remedy="Write .vtu, which holds points."
        )
    return found


def write_vtk(parts: Parts, stream: IO[bytes]) -> list[Notice]:
    return write_image(parts, stream) if parts.grid else write_points(parts, stream)


def write_image(parts: Parts, stream: IO[bytes]) -> list[Notice]:
    result = parts.first
    grid, cells = image_grid(result.grid, result.coordinates)
    lacking = 3 - len(grid.shape)
    extent = " ".join(f"0 {count}" for count in grid.shape + (0,) * lacking)
    origin, spacing = (
        " ".join(map(repr, each)) for each in (grid.origin + (0.0,) * lacking, grid.cell + (1.0,) * lacking)
    )
    _begin(
        stream,
        "ImageData",
        f' WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}"',
        f'Extent="{extent}"',
    )
    columns = {name: on_grid(values, grid, cells) for name, values in _columns(result).items()}
    _section(stream, "CellData", columns, shown=True)
    stream.write(b"</Piece>\n</ImageData>\n</VTKFile>\n")
    return []


def write_points(parts: Parts, stream: IO[bytes]) -> list[Notice]:
    """Axes after the third become values. Rows of data without a place are left out."""
    result, notices = parts.first, []
    placed = np.isfinite(result.coordinates[:, :3]).all(axis=1)
    points, numbers = np.zeros((placed.sum(), 3)), np.arange(placed.sum(), dtype=np.int64)
    points[:, : result.coordinates.shape[1]] = result.coordinates[placed, :3]
    _begin(stream, "UnstructuredGrid", "", f'NumberOfPoints="{len(points)}" NumberOfCells="{len(points)}"')
    _section(stream, "PointData", {name: each[placed] for name, each in _columns(result).items()}, shown=True)
    _section(stream, "Points", {"points": points}, components=3)
    kinds = np.full(len(points), _VERTEX, np.uint8)
    _section(stream, "Cells", {"connectivity": numbers, "offsets": numbers + 1, "types": kinds})
    stream.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
    if result.polygons:
        notices.append(Notice(code="polygons-as-points", message="In VTK each polygon is its centroid."))
    if not placed.all():
        message = (
            f"The VTK file leaves out the rows without coordinates, {np.count_nonzero(~placed):,} in all."
        )
        notices.append(Notice(code="rows-not-written", message=message))
    return notices


def _columns(result: Map) -> dict[str, Floats]:
    """Return the result's numbers, then further axes and the numbers of a target file."""
    named = [
        (name, as_numbers(np.asarray(each), result.class_names)) for name, each in result.columns().items()
    ]
    named += zip(axis_names(result)[3:], result.coordinates.T[3:], strict=True)
    numeric = {
        name: column
        for name, column in result.carried.items()
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    }
    named += [(name, to_floats(column)) for name, column in numeric.items()]
    names = distinct("".join(c if c.isprintable() else " " for c in name) for name, _ in named)
    pairs = zip(names, (column for _, column in named), strict=True)
    return {name: column.astype(float, copy=False) for name, column in pairs if column.dtype.kind in "biuf"}


def _begin(stream: IO[bytes], kind: str, whole: str, piece: str) -> None:
    stream.write(
        f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{kind}" version="1.0" '
        f'byte_order="LittleEndian" header_type="UInt64">\n<{kind}{whole}>\n<Piece {piece}>\n'.encode()
    )


def _section(
    stream: IO[bytes], tag: str, arrays: Mapping[str, np.ndarray], components: int = 1, *, shown: bool = False
) -> None:
    """Write each array as its length in bytes and then those, in base64. A viewer shows the first."""
    scalars = f" Scalars={_attribute(next(iter(arrays)))}" if shown and arrays else ""
    stream.write(f"<{tag}{scalars}>\n".encode())
    for name, array in arrays.items():
        kind = array.dtype.newbyteorder("<")
        stream.write(
            f'<DataArray type="{_TYPES[kind.str]}" Name={_attribute(name)} '
            f'NumberOfComponents="{components}" format="binary">'.encode()
        )
        content = array.nbytes.to_bytes(8, "little") + array.astype(kind, copy=False).tobytes()
        for start in range(0, len(content), _BYTES_AT_A_TIME):
            stream.write(base64.b64encode(content[start : start + _BYTES_AT_A_TIME]))
        stream.write(b"</DataArray>\n")
    stream.write(f"</{tag}>\n".encode())


def _attribute(text: str) -> str:
    return quoteattr(text, {'"': "&quot;"})
