"""Where a request's datasets come from. A request holds only ids, so it cannot name a path or a URL."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol

from pydantic import BaseModel, Field

from sparsekrig.io.options import ReadOptions
from sparsekrig.schema import Schema

if TYPE_CHECKING:
    from sparsekrig.io.table import Table


class Sources(Protocol):
    """Opens datasets by id: the service's store, or the command line's files."""

    def table(self, dataset: str, options: ReadOptions) -> "Table":
        """Return `io.reading.read_table` of the dataset, or raise a `SparsekrigError`."""

    def rows(self, dataset: str) -> int:
        """Return the number of its rows, cheaply if possible."""


class Files:
    """Sources whose ids are paths, with "-" for standard input. Not for requests from others."""

    def __init__(self) -> None:
        self._tables: dict[tuple[str, ReadOptions], Table] = {}
        self._piped: bytes | None = None

    def table(self, dataset: str, options: ReadOptions) -> "Table":
        from sparsekrig.io.reading import read_table

        if dataset == "-" and self._piped is None:
            self._piped = sys.stdin.buffer.read()
        if (dataset, options) not in self._tables:
            source = self._piped if dataset == "-" and self._piped is not None else dataset
            self._tables[dataset, options] = read_table(source, options)
        return self._tables[dataset, options]

    def rows(self, dataset: str) -> int:
        return self.table(dataset, ReadOptions()).rows


class Dataset(Schema):
    """A reference to a file."""

    dataset: str = Field(min_length=1, max_length=4096, description="The id of an uploaded file.")
    read: ReadOptions = Field(default_factory=ReadOptions)

    def open(self, sources: Sources) -> "Table":
        return sources.table(self.dataset, self.read)


def references(value: Any) -> Iterator[Dataset]:
    """Yield every reference to a file, at any depth of a request."""
    if isinstance(value, Dataset):
        yield value
    if isinstance(value, BaseModel):
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for part in value:
            yield from references(part)
