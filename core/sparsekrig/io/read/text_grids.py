"""Grids written as text: ESRI's, Surfer's and GSLIB's.

GDAL reads the first two as well, but takes a damaged number for 0 and passes over cells that are too many.
"""

import math
import re
from dataclasses import replace

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.io.arrays import to_arrow
from sparsekrig.io.limits import require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.features import unplaced
from sparsekrig.io.read.packed import File
from sparsekrig.io.read.raster import cell_centres, raster_table
from sparsekrig.io.read.shapefile import projection_beside
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Floats, Notice

_ESRI_ENTRY = re.compile(
    rb"[\s;]*(ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata(?:_value)?)[ \t;]+([^\s;]+)",
    re.I,
)
_SURFER_BLANK = 1.70141e38  # and anything above
_PIECE = re.compile(rb".{1,1000000}[^\s;]*", re.S)
_AS_PYTHON = bytes.maketrans(b",;Dd", b". ee")
_DEFINE = "Define the grid with --gslib-grid nx,xmn,xsiz,ny,ymn,ysiz, or `read.gslib_grid` in a request."
_AGAIN = "Export the grid again."


def is_esri_grid(text: bytes) -> bool:
    return bool(
        (first := _ESRI_ENTRY.match(text))
        and first[2][-1:].isdigit()
        and _ESRI_ENTRY.match(text, first.end())
    )


def _numbers(text: bytes, count: int, start: int = 0) -> Floats:
    """Return the `count` numbers between blanks from `start` on. A comma is a decimal mark."""
    require_room(len(text) + 24.0 * min(count, len(text)))
    values, found = np.empty(min(count, len(text))), 0
    for piece in _PIECE.finditer(text, start):
        words = piece[0].translate(_AS_PYTHON).split()
        for at, word in enumerate(words[: max(len(values) - found, 0)], found):
            try:
                values[at] = float(word)
            except ValueError:
                written = piece[0].replace(b";", b" ").split()[at - found].decode(errors="replace")
                raise InputError(
                    f"The grid holds {quoted(written)}, which is not a number.", remedy=_AGAIN
                ) from None
        found += len(words)
    if found != count:
        raise InputError(
            f"The grid has {found:,} numbers where its header promises {count:,}.", remedy=_AGAIN
        )
    return values


def _counts(numbers: list[float]) -> tuple[int, ...]:
    if not all(1 <= number < 1e12 and number == int(number) for number in numbers):
        raise InputError("The grid's numbers of rows and columns are not whole and positive.", remedy=_AGAIN)
    return tuple(map(int, numbers))


def read_esri_grid(text: bytes, file: File, options: ReadOptions) -> Table:
    header, at = {}, 0
    while entry := _ESRI_ENTRY.match(text, at):
        key = entry[1].decode().lower().replace("centre", "center").removesuffix("_value")
        header[key], at = float(_numbers(entry[2], 1)[0]), entry.end()
    try:
        width, height = _counts([header["ncols"], header["nrows"]])
        across, up = (header.get(f"d{axis}") or header["cellsize"] for axis in "xy")
        left, bottom = (
            header[f"{axis}llcenter"] - step / 2 if f"{axis}llcenter" in header else header[f"{axis}llcorner"]
            for axis, step in (("x", across), ("y", up))
        )
    except KeyError as error:
        raise InputError(f"The grid's header lacks {error.args[0]}.", remedy=_AGAIN) from None
    cells, nodata = _numbers(text, width * height, at).reshape(height, width), header.get("nodata", -9999.0)
    # The lowest float32 is the usual code, and is often rounded otherwise in the header than in the cells.
    cells[np.isclose(cells, nodata, rtol=1e-5 * (abs(nodata) > 1e30), atol=0)] = np.nan
    transform = (across, 0.0, left, 0.0, -up, bottom + up * height)
    return raster_table([("band_1", cells)], transform, nodata, projection_beside(file), "esri_grid", options)


def read_surfer_grid(text: bytes, file: File, options: ReadOptions) -> Table:
    """Read a grid that begins with DSAA. Its nodes become the centres of cells."""
    header = re.match(rb"\s*DSAA((?:[\s;]+[^\s;]+){0,8})", text)
    assert header is not None
    *counts, west, east, south, north, _, _ = _numbers(header[1], 8).tolist()
    width, height = _counts(counts)
    cells = _numbers(text, width * height, header.end()).reshape(height, width)[::-1]
    cells[cells >= _SURFER_BLANK * (1 - 1e-5)] = np.nan
    across, up = (east - west) / max(width - 1, 1), (north - south) / max(height - 1, 1)
    transform = (across, 0.0, west - across / 2, 0.0, -up, north + up / 2)
    return raster_table([("band_1", cells)], transform, None, projection_beside(file), "surfer", options)


def _gslib_definition(text: bytes, stated: str | None) -> list[float] | None:
    """Return the counts, and if they are known the first centres and the sizes, each for all axes in turn."""
    if stated is not None:
        numbers = _numbers(text := stated.replace(",", " ").encode(), len(text.split())).tolist()
        if len(numbers) not in (6, 9):
            raise InputError(
                f"`gslib_grid` has {len(numbers)} numbers.",
                remedy="Give nx,xmn,xsiz,ny,ymn,ysiz, and in three dimensions nz,zmn,zsiz.",
            )
        return numbers[::3] + numbers[1::3] + numbers[2::3]
    title, second, *_ = [*text[:4000].splitlines(), b""]
    if found := re.fullmatch(
        rb"\s*\d+((?:\s+[1-9]\d{0,9}){3})((?:\s+[-+.\deE]+){6})?(?(2)(?:\s+\d+)?)\s*", second
    ):
        return _numbers(found[1] + (found[2] or b""), 9 if found[2] else 3).tolist()
    # SGeMS writes "name (100x130x30)", and programs for training images the counts alone.
    found = re.search(rb"\((\d+) ?x ?(\d+) ?x ?(\d+)\)", title) or re.fullmatch(
        rb"\s*(\d+) +(\d+) +(\d+)\s*", title
    )
    return [float(count) for count in found.groups()] if found else None


def on_gslib_grid(table: Table, text: bytes) -> Table:
    """Return a GSLIB table without coordinates on the grid that its header or the options define.

    x runs fastest, then y, then z. Each further realisation becomes a further column.
    """
    if (numbers := _gslib_definition(text, table.options.gslib_grid)) is None:
        lacking = InputError("The GSLIB file has no coordinates, and does not define a grid.", remedy=_DEFINE)
        return unplaced(table, lacking) if len(table.columns) == 1 else table
    notices = list(table.notices)
    if len(numbers) == 3:
        numbers += [0.5] * 3 + [1.0] * 3
        message = f"The file does not place its grid, so its cells have size 1 and begin at 0. {_DEFINE}"
        notices.append(Notice(code="not-georeferenced", message=message))
    counts, firsts, sizes = np.reshape(numbers, (3, -1))[
        :, : 2 if len(numbers) == 6 or numbers[2] == 1 else 3
    ]
    shape = _counts(counts.tolist())
    realisations, left = divmod(table.rows, cells := math.prod(shape))
    if left or not ((sizes > 0) & (sizes < 1e100) & (np.abs(firsts) < 1e100)).all():
        error = InputError(
            f"The file's {table.rows:,} rows do not fill a grid of {cells:,} cells of a positive size.",
            remedy=_DEFINE,
        )
        if table.options.gslib_grid:
            raise error
        return unplaced(table, error)
    require_room(8 * cells * len(shape), realisations * len(table.arrays))
    grid, axes = (
        GridLayout(origin=tuple(firsts - sizes / 2), cell=tuple(sizes), shape=shape),
        tuple("xyz")[: len(shape)],
    )
    bands = [
        (f"{name}_{draw + 1}" if realisations > 1 else name, column[draw * cells : (draw + 1) * cells])
        for name, column in table.columns.items()
        for draw in range(realisations)
    ]
    names = [*axes, *(f"{name}_value" if name.lower() in axes else name for name, _ in bands)]
    arrays = [*map(to_arrow, cell_centres(grid)), *(column for _, column in bands)]
    return replace(table, names=names, arrays=arrays, geometry=axes, grid=grid, notices=notices)
