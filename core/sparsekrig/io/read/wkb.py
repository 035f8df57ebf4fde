"""Well-known binary (ISO 13249 and PostGIS's extension). GEOS's reader recurses without a limit."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.io.limits import require_room
from sparsekrig.schema import Floats

_POINT, _LINE, _POLYGON, _MULTI = 1, 2, 3, 3  # a collection's code is that of its parts plus `_MULTI`
_NAMES = {_POINT: "Point", _LINE: "LineString", _POLYGON: "Polygon"}
_HAS_Z, _HAS_M, _HAS_SRID = 1 << 31, 1 << 30, 1 << 29
BYTES_PER_WKB_BYTE = 6  # as Python's lists of floats


class _Cursor:
    def __init__(self, blob: bytes) -> None:
        self.blob, self.at = blob, 0

    def header(self) -> int:
        """Return the code of the geometry that begins here, and take on its byte order and its axes."""
        self.order, self.at = "><"[self.blob[self.at]], self.at + 1
        flags = self.count()
        extra, code = divmod(flags & 0xFFFF, 1000)
        self.axes = [0, 1] + [2] * bool(extra & 1 or flags & _HAS_Z) + [3] * bool(extra & 2 or flags & _HAS_M)
        self.at += 4 * bool(flags & _HAS_SRID)
        return code

    def count(self) -> int:
        self.at += 4
        return struct.unpack_from(f"{self.order}I", self.blob, self.at - 4)[0]

    def positions(self, count: int) -> Floats:
        numbers = np.frombuffer(self.blob, f"{self.order}f8", count * len(self.axes), self.at)
        self.at += numbers.nbytes
        return numbers.reshape(count, len(self.axes))

    def coordinates(self, code: int) -> list[Any]:
        if code == _POLYGON:
            return [self.positions(self.count())[:, :2].tolist() for _ in range(self.count())]
        if code == _LINE:
            return self.positions(self.count())[:, :2].tolist()
        if code != _POINT:
            raise NotImplementedError
        position = np.full(4, np.nan)
        position[self.axes] = self.positions(1)[0]
        return position.tolist()


def _geometry(blob: bytes, row: int) -> dict[str, Any]:
    cursor = _Cursor(blob)
    try:
        if (code := cursor.header()) in _NAMES:
            return {"type": _NAMES[code], "coordinates": cursor.coordinates(code)}
        if code - _MULTI not in _NAMES:
            raise NotImplementedError
        parts = [cursor.coordinates(cursor.header()) for _ in range(cursor.count())]
        return {"type": f"Multi{_NAMES[code - _MULTI]}", "coordinates": parts}
    except NotImplementedError:
        raise InputError(
            f"The geometry of row {row + 1} is a curve or a collection.",
            remedy="Convert it to points, or to lines or polygons with straight edges, as a GIS does.",
        ) from None
    except (IndexError, ValueError, struct.error):
        raise InputError(
            f"The geometry of row {row + 1} is damaged.", remedy="Export the file again."
        ) from None


def read_wkb(blobs: Sequence[bytes | None]) -> Floats | list[dict[str, Any]]:
    """Return GeoJSON geometries; or, for points that are all alike, x, y, z and m with shape (4, n)."""
    present = [blob for blob in blobs if blob]
    if len({(len(blob), blob[:5]) for blob in present}) == 1:
        first = _geometry(present[0], blobs.index(present[0]))
        if first["type"] == "Point":
            (cursor := _Cursor(present[0])).header()
            rows = np.array(present, f"S{len(present[0])}").view(np.uint8).reshape(len(present), -1)
            numbers = rows[:, cursor.at : cursor.at + 8 * len(cursor.axes)].copy().view(f"{cursor.order}f8")
            positions = np.full((4, len(blobs)), np.nan)
            positions[np.ix_(cursor.axes, [bool(blob) for blob in blobs])] = numbers.T
            return positions
    require_room(BYTES_PER_WKB_BYTE * sum(map(len, present)) + 100 * len(blobs))
    return [_geometry(blob, row) if blob else {} for row, blob in enumerate(blobs)]
