"""A file's columns as labels: of groups, of classes, and of the targets that belong to them."""

from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa

from sparsekrig.checks.nodata import Nodata
from sparsekrig.io.arrays import decoded, is_text, to_floats
from sparsekrig.io.cells.times import parse_seconds
from sparsekrig.io.read.find_columns import variables
from sparsekrig.io.table import Table
from sparsekrig.problem.labels import are_names, encode
from sparsekrig.requests.datasets.sources import Dataset, Sources


def cells_of(table: Table, name: str) -> np.ndarray:
    """Return a column for `encode`. Numbers stay text where their spelling matters, as that of 007 does."""
    column = decoded(table.columns[name])
    if table.kind(name) == "time" and not _starts_with_years(column):
        seconds = parse_seconds(column, name, table.options.date_order)
        return np.rint(1000 * seconds).astype("M8[ms]")
    column = table.typed(name)
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return to_floats(column)
    return np.fromiter(column.to_pylist(), object, len(column))


def _starts_with_years(column: pa.ChunkedArray) -> bool:
    """Whether the cells are like 2024-01 or 2024-01-31. Those are kept as they were written."""
    import pyarrow.compute as pc

    return is_text(column) and bool(pc.all(pc.match_substring_regex(column, r"^\d{4}-\d\d(-\d\d|$)")).as_py())


def holds_classes(table: Table, name: str, nodata: Nodata) -> bool:
    """Whether a column holds names alone. One of numbers with words among them does not."""
    if table.kind(name) != "text" or not is_text(decoded(table.columns[name])):
        return False
    return are_names(encode(cells_of(table, name), classes=True, nodata=nodata)[1])


def matching_columns(table: Table, wanted: list[str], taken: list[str]) -> list[str]:
    """Return the columns of these names. A name with * stands for all variables that match it."""
    found, free = list[str](), set(variables(table, taken) if wanted else ())
    for name in wanted:
        pattern = name.replace("[", "[[]") if "*" in name and name not in table.columns else None
        matches = [each for each in table.columns if pattern and fnmatchcase(each, pattern)]
        found += [each for each in matches if each in free] or [table.find(name)]
    return list(dict.fromkeys(found))


def with_labels_read(
    given: str | tuple[str, ...], file: Dataset | None, sources: Sources
) -> str | tuple[str, ...]:
    """Return the cells of the column that is `given`, as texts. Labels, or a name without a file, stay."""
    if not isinstance(given, str) or file is None:
        return given
    with file.open(sources) as table:
        codes, text = table.labels(table.find(given))
    return tuple(np.array([text(code) for code in range(codes.max() + 1)], object)[codes])
