"""Which columns are the coordinates and the variable, where the user has not said."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import product

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import HEIGHT, axis_of, role, stem
from sparsekrig.geometry.places import number_places
from sparsekrig.io.arrays import decoded
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Floats

_NAME_THEM = "Name them with --coordinates, or `coordinates` in a request."
_AXIS_LETTER = re.compile(r"x|y")
_AXIS_WORD = re.compile(r"east|north|rechts|hoch|l?este?|norte|nord|ost|^utm[en]$")
_USUAL = ("value", "values", "v")
# Beside one of these, v is a component of the wind, or vanadium.
_BESIDE_V = re.compile(r"u|a[glsu]|ba|c[doru]|fe|m[no]|ni|pb|ti|zn")


def with_role(
    table: Table, wanted: str, taken: Collection[str] = (), meaning: Callable[[str], str | None] = role
) -> str | None:
    """Return the column that is named like this axis. The plainest name wins: x over x_utm."""
    found = [name for name in table.columns if name not in taken and meaning(name) == wanted]
    found = [name for name in found if table.kind(name) != "empty"] or found
    found = [name for name in found if stem(name) == wanted] or found
    if len(found) > 1:
        raise InputError(
            f"Each of {table.listing(found)} could be the coordinate {wanted}.", remedy=_NAME_THEM
        )
    return table.find(found[0]) if found else None


def is_headless(table: Table) -> bool:
    return table.detected.get("header_line", 0) is None


def horizontal(table: Table, *, geographic: bool, taken: Collection[str] = ()) -> list[str]:
    """Return x and y, or lon and lat, or nothing. A file with both gives those that suit the crs."""
    if table.geometry:
        return list(table.geometry)
    pairs = (("x", "y"), ("lon", "lat"))[:: -1 if geographic else 1]
    meanings: list[Callable[[str], str | None]] = [role, axis_of]
    for meaning, pair in product(meanings, pairs):
        first, second = ([n for n in table.columns if n not in taken and meaning(n) == axis] for axis in pair)
        if first and second:
            # Beside Easting and Northing, Y is yttrium, and X the row number that R leaves.
            paired = set(map(_pattern, first)) & set(map(_pattern, second))
            strays = [name for name in first + second if paired and _pattern(name) not in paired]
            return [with_role(table, axis, [*taken, *strays], meaning) or "" for axis in pair]
    return []


def _pattern(name: str) -> str:
    """Return what the name of an axis has in common with that of its partner."""
    text, found = _AXIS_WORD.subn("*", stem(name))
    return text if found else _AXIS_LETTER.sub("?", text)


def _vertical(table: Table, taken: Collection[str] = ()) -> str | None:
    """Return the column z, or else a mine's reduced level."""
    levels = [name for name in table.columns if name not in taken and stem(name) == "rl"]
    # The z of a collar is the height of the ground, and no third axis.
    collars = [name for name in table.columns if "collar" in stem(name)]
    return (
        with_role(table, "z", taken)
        or next(iter(levels), None)
        or (None if "x" in map(role, table.columns) else with_role(table, "z", [*taken, *collars], axis_of))
    )


def _is_nitric_oxide(table: Table, name: str) -> bool:
    """Whether a column called NO holds measurements, and no running number."""
    if stem(name) != "no":
        return False
    cells = decoded(table.columns[name])[:100].to_pylist()
    return any(re.search(r"\d[.,]\d*[1-9]", str(cell)) for cell in cells) or "no2" in map(stem, table.columns)


def variables(table: Table, taken: Collection[str]) -> list[str]:
    """Return the columns of numbers that are not taken, nor named like an id or a horizontal axis."""
    free = [name for name in table.columns if name not in taken and name not in table.geometry]
    free = [name for name in free if role(name) in (None, "z") or _is_nitric_oxide(table, name)]
    return [name for name in free if table.kind(name) == "number"]


def _is_running_number(table: Table, name: str) -> bool:
    """Whether a column holds distinct whole numbers that leave few out, in whatever order."""
    numbers = _whole_numbers(table, name)
    return len(numbers) > 0 and len(np.unique(numbers)) == len(numbers) > 0.8 * float(np.ptp(numbers))


def _whole_numbers(table: Table, name: str) -> Floats:
    """Return the numbers of a column if all are whole and they are enough to show an order; or else none."""
    with suppress(InputError):
        if table.rows >= 8 and ((numbers := table.numbers(name)) == np.round(numbers)).all():
            return numbers[np.isfinite(numbers)]
    return np.empty(0)


def _without_heights(table: Table, found: list[str]) -> list[str]:
    """Return the candidates for the variable. A z is one only if nothing else is likely to be."""
    others = [name for name in found if axis_of(name) != "z" and stem(name) != "rl"]
    if len(found) < 2 or any(stem(name) in _USUAL for name in others):
        return others or found
    if not (measured := [name for name in others if not _is_running_number(table, name)]):
        return [name for name in found if name not in others] or found
    numbers = _whole_numbers(table, measured[0]) if len(measured) == 1 else np.empty(0)
    return found if len(numbers) and (np.diff(numbers) >= 0).all() else measured  # as lines or years do


def choose_value(table: Table, taken: Collection[str]) -> str:
    found = variables(table, taken)
    if is_headless(table):
        found = found[-1:] if len(table.columns) <= 3 else found
    found = _without_heights(table, found)
    stems = {stem(name): name for name in found}
    usual = [stems[name] for name in _USUAL if name in stems]
    usual = [name for name in usual if stem(name) != "v" or not any(map(_BESIDE_V.fullmatch, stems))]
    if len(found) == 1 or (usual and len(stems) == len(found)):
        return table.find((usual or found)[0])
    others = [name for name in table.columns if name not in taken and role(name) is None]
    if not found and len(others) == 1 and table.kind(others[0]) == "text":
        return others[0]  # reading it names the cell that is no number, such as 3%
    raise InputError(
        f"Each of {table.listing(found)} could be the variable."
        if found
        else f"No column of numbers is left for the variable; the columns are {table.listing()}.",
        remedy="Name it with --value, or `value` in a request.",
    )


def choose_coordinates(table: Table, *, geographic: bool, taken: Collection[str]) -> list[str]:
    """Return the usual horizontal pair, then z if it is not `taken`, then dates if places are revisited."""
    names = horizontal(table, geographic=geographic, taken=taken)
    free = [name for name in table.columns if name not in taken]
    if is_headless(table) and 0 < len(free) <= 2:
        return free
    dates = [name for name in free if table.kind(name) == "time"]
    if not names:
        lone = [name for name in free if role(name) in ("x", "y", "lon", "lat")]
        if len(table.columns) == 2 and len(free) == 1 and (dates or role(free[0]) in ("x", "z")):
            return free
        if len(dates) == 1 and not lone and not variables(table, taken):
            return dates
        table.require_places()
        raise InputError(
            f"No columns have the usual names of coordinates, such as x and y, or lon and lat; "
            f"the columns are {table.listing()}.",
            remedy=_NAME_THEM,
        )
    depth = _vertical(table, taken) if axis_of(names[0]) == "x" and not table.geometry else None
    if depth and table.kind(depth) == "number":
        names.append(depth)
    if len(dates) == 1 and 2 * (places := _count_places(table, names)) <= table.rows:
        names += dates if _count_places(table, names + dates) > places else []
    return names


def _count_places(table: Table, names: list[str]) -> int:
    return int(number_places(table.coordinates(names)).max()) + 1


def match_coordinates(table: Table, axes: list[str], *, geographic: bool) -> list[str]:
    """Return the columns of a target file that answer to the data's `axes`: by name, or else by role."""
    if is_headless(table) and len(table.columns) == len(axes):
        return list(table.columns)
    found = [table.lookup(axis) for axis in axes]
    if len(axes) > 1 and (table.geometry or None in found[:2]):
        pair = horizontal(table, geographic=geographic)[:2]
        # A name such as Northing says that the data's axes are swapped. In some countries Y is the easting.
        swapped = axis_of(axes[0]) in ("y", "lat") and stem(axes[0]) != "y" and not table.geometry
        found[:2] = pair[:: -1 if swapped else 1] or found[:2]
    dates = [name for name in table.columns if table.kind(name) == "time"] if None in found else []
    for at, axis in enumerate(axes):
        if found[at] is None and role(axis) == "x":
            found[at] = with_role(table, "x")
        elif found[at] is None and (axis_of(axis) == "z" or HEIGHT.fullmatch(stem(axis))):
            found[at] = _vertical(table)
        elif found[at] is None and len(dates) == 1 and at == len(axes) - 1:
            found[at] = dates[0]
        if found[at] is None:
            table.require_places()
            raise InputError(
                f"The data's coordinates are {table.listing(axes)}, but no column answers to {quoted(axis)}; "
                f"the columns are {table.listing()}.",
                remedy="Name its columns with --at-coordinates, or `targets.coordinates` in a request; "
                "or give the data other --coordinates.",
            )
    return [name or "" for name in found]
