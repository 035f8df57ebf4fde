"""A result as one file that any later version can read: a zip of NumPy and Arrow arrays and a JSON index."""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pyarrow as pa
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from sparsekrig.schema import Result
from sparsekrig_service.store.files import require_known_format
from sparsekrig_service.store.tables import FORMAT_VERSION

Location = list[str | int]


def write_archive(result: Result, path: Path) -> None:
    arrays: list[tuple[Location, Any]] = []
    content = _plain(result, [], arrays)
    index = {
        "format_version": FORMAT_VERSION,
        "kind": type(result).__name__,
        "arrays": [location for location, _ in arrays],
        "content": content,
    }
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("index.json", json.dumps(index, default=to_jsonable_python))
        for number, (_, array) in enumerate(arrays):
            _write_array(archive, number, array)


def read_archive(path: Path, expected: Any) -> Result:
    """Read a result of the `expected` class, or union of classes, or of a subclass."""
    with zipfile.ZipFile(path) as archive:
        index = json.loads(archive.read("index.json"))
        require_known_format(index["format_version"])
        for number, (*parents, last) in enumerate(index["arrays"]):
            container = index["content"]
            for step in parents:
                container = container[step]
            container[last] = _read_array(archive, number)
    kinds = {kind.__name__: kind for base in get_args(expected) or [expected] for kind in _family(base)}
    return kinds[index["kind"]].model_validate(index["content"])


def _write_array(archive: zipfile.ZipFile, number: int, array: Any) -> None:
    numeric = isinstance(array, np.ndarray)
    with archive.open(f"{number}.{'npy' if numeric else 'arrows'}", "w", force_zip64=True) as member:
        if numeric:
            np.lib.format.write_array(member, array, allow_pickle=False)
        else:
            table = pa.table({"values": array})
            with pa.ipc.new_stream(member, table.schema) as writer:
                writer.write_table(table)


def _read_array(archive: zipfile.ZipFile, number: int) -> Any:
    if f"{number}.npy" not in archive.namelist():
        return pa.ipc.open_stream(archive.read(f"{number}.arrows")).read_all().column(0)
    with archive.open(f"{number}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _plain(value: Any, location: Location, arrays: list[tuple[Location, Any]]) -> Any:
    """Return the value as JSON, fields that a reply leaves out included, and set its arrays aside."""
    if isinstance(value, np.ndarray | pa.Array | pa.ChunkedArray):
        arrays.append((location, value))
        return None
    if isinstance(value, BaseModel):
        value = {
            field.alias or name: getattr(value, name) for name, field in type(value).model_fields.items()
        }
    if isinstance(value, dict):
        return {name: _plain(part, [*location, name], arrays) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part, [*location, number], arrays) for number, part in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _family(kind: type[Result]) -> Iterator[type[Result]]:
    yield kind
    for child in kind.__subclasses__():
        yield from _family(child)
