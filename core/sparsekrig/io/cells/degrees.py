"""Longitudes and latitudes as people write them: with minutes and seconds, or a letter for the side."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import axis_of, folded, words_of
from sparsekrig.io.cells.numbers import is_missing
from sparsekrig.io.safe_names import quoted
from sparsekrig.schema import Floats

_PART = r"[0-9]{1,3}(?:[.,][0-9]+)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW]|[-+−])? ?(?P<degrees>{_PART})"
    rf"(?: ?[°º:d ] ?(?:(?P<minutes>{_PART})(?: ?['′’: ] ?(?:(?P<seconds>{_PART}) ?(?:[\"″”]|'')?)?)?)?)?"
    r" ?(?P<after>[NSEW])?",
    re.I,
)
_SIDES = {"lon": "EW", "lat": "NS"}
_SIGNS = {
    "lon": dict.fromkeys(["e", "east", "este", "est", "l", "leste", "ost", "ne", "se"], 1)
    | dict.fromkeys(["w", "west", "oeste", "ouest", "ovest", "nw", "sw"], -1),
    "lat": dict.fromkeys(["n", "north", "norte", "nord", "ne", "nw"], 1)
    | dict.fromkeys(["s", "south", "sur", "sul", "sud", "se", "sw"], -1),
}


def _angle(cell: str, sides: str) -> float | None:
    if len(cell) > 60 or not (match := _ANGLE.fullmatch(" ".join(cell.split()))):
        return None
    written = [part.replace(",", ".") for part in match.group("degrees", "minutes", "seconds") if part]
    side = ((match["before"] or "") + (match["after"] or "")).upper() or "+"
    if side not in (*sides, *"+-−") or "." in "".join(written[:-1]):
        return None
    if any(float(part) >= 60 for part in written[1:]):
        return None
    size = sum(float(part) / 60.0**power for power, part in enumerate(written))
    return size if side in ("+", sides[0]) else -size


def parse_degrees(column: pa.ChunkedArray, name: str) -> Floats:
    """Return the degrees east or north in a text column that is named like lon or lat."""
    cells, sides = column.to_pylist(), _SIDES[axis_of(name) or ""]
    angles = {cell: _angle(cell, sides) for cell in dict.fromkeys(cells) if cell and not is_missing(cell)}
    for cell, angle in angles.items():
        if angle is None:
            raise InputError(
                f"Row {cells.index(cell) + 1} of column {quoted(name)} holds {quoted(cell)}, which is not a "
                f"{'longitude' if sides == 'EW' else 'latitude'}.",
                remedy=f"Write it as -5.51, 5.51 {sides[1]} or 5°30'36\"{sides[1]}.",
            )
    return np.array([angles.get(cell, np.nan) for cell in cells], float)


def counted_towards(name: str) -> str | None:
    """Return "west" or "south" if a name such as "Longitude (°W)" says that degrees count that way."""
    side = {"lon": "west", "lat": "south"}.get(axis_of(name) or "")
    pattern = (
        side and rf"[(\[](?:°|o|deg\.?|degrees?|dd)?[ _]?(?:{side[0]}|{side})[)\]]|[ _](?:{side[0]}|{side})$"
    )
    return side if pattern and re.search(pattern, folded(name)) else None


def hemisphere_signs(labels: Sequence[str], axis: str) -> Floats | None:
    """Return 1 or -1 for each label if all name a side of this axis or are empty, as N and S do for "lat".

    O is Ost beside W, and else Oeste or Ouest.
    """
    words = ["".join(words_of(label)) for label in labels]
    signs = _SIGNS[axis] | {"": 1} | ({"o": 1 if "w" in words else -1} if axis == "lon" else {})
    return (
        np.array([signs[word] for word in words], float) if any(words) and set(words) <= set(signs) else None
    )
