"""Signs that the columns taken for coordinates are not all, or not alike, what the user meant."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import role, stem, unit_in
from sparsekrig.io.arrays import decoded, to_floats
from sparsekrig.io.read.find_columns import HEIGHT, count_places
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Floats, Notice

_LIKE_AN_AXIS = re.compile(
    rf"{HEIGHT.pattern}|.*(depth|tiefe|date|datum|time).*|from|to|top|year|month|day|doy|hour|yyyy.*"
)
_HOLE = re.compile(r"(drill|bore)?hole(id|no|name)?|[bd]hid")
_METRES = {"km": 1000, "m": 1, "metres": 1, "meters": 1, "cm": 0.01, "ft": 0.3048, "feet": 0.3048}


def _parts_repeats(table: Table, points: Floats, name: str) -> bool:
    """Whether places occur twice on average, and this column tells them apart."""
    if 2 * (places := count_places(points)) > table.rows:
        return False
    codes = decoded(table.columns[name]).combine_chunks().dictionary_encode().indices
    labels = np.nan_to_num(to_floats(pa.chunked_array([codes])), nan=-1)
    return count_places(np.column_stack([points, labels])) > places


def unused_axes(table: Table, names: list[str], points: Floats, taken: Collection[str]) -> list[Notice]:
    """Warn of a depth or a time that was not chosen as a coordinate, but looks like one."""
    if table.grid or len(names) > 2:
        return []
    free = [name for name in table.columns if name not in names and name not in taken]
    free = [name for name in free if role(name) == "z" or _LIKE_AN_AXIS.fullmatch(stem(name))]
    free = [name for name in free if not pa.types.is_nested(table.columns[name].type)][:8]
    if found := [
        name for name in free if table.kind(name) != "empty" and _parts_repeats(table, points, name)
    ]:
        cause = f"Rows at one place differ in {table.listing(found)}"
    elif any(_HOLE.fullmatch(stem(name)) and _is_repeated(table, name) for name in table.columns) and (
        found := [name for name in free if HEIGHT.fullmatch(stem(name))]
    ):
        cause = f"The rows are samples along holes, with heights in {table.listing(found)}"
    elif found := [name for name in free if name == table.detected.get("z_column")]:
        cause = f"The points have heights, in {table.listing(found)}"
    else:
        return []
    example = ",".join([*names, found[0] if len(found) == 1 else "COLUMN"])
    message = (
        f"{cause}, but only {table.listing(names)} were taken for coordinates. If there is a further axis, "
        f"name all, as in --coordinates {example}; a time must be one column of dates or numbers."
    )
    return [Notice(code="axis-unused", message=message)]


def _is_repeated(table: Table, name: str) -> bool:
    labels = table.columns[name][:1000].to_pylist()
    return 2 * len(set(map(str, labels))) <= len(labels)


def require_same_units(axes: list[str], names: list[str]) -> None:
    """Refuse the `names` of a target file if they state another unit of length than the data's `axes`."""
    for axis, name in zip(axes, names, strict=False):
        if len({_METRES.get(unit_in(text) or "") for text in (axis, name)} - {None}) > 1:
            raise InputError(
                f"Column {quoted(name)} is in another unit than the data's {quoted(axis)}.",
                remedy="Convert one of them, or state the crs of each.",
            )
