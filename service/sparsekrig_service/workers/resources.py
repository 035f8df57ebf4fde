"""Where a worker finds a request's inputs: datasets in the store, and fields in its memory."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakValueDictionary

from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.any import read_table
from sparsekrig.io.table import Table
from sparsekrig.requests.prediction import Conditioned
from sparsekrig_service.errors import NotFoundError
from sparsekrig_service.settings import Settings
from sparsekrig_service.store import Store

BYTES_PER_FILE_BYTE = 6  # while it is decoded
_BYTES_PER_ROW = 250  # while a request on it is checked and planned


def dataset_role(identifier: str) -> str:
    """Return the role under which a job or a field keeps a dataset's file."""
    return f"dataset:{identifier}"


class FieldCache:
    """The factors that this process holds. The pool, which sees all workers, says which to forget."""

    def __init__(self, announce: Callable[[str, int], None]) -> None:
        """`announce` hears of each field that is built, and of its bytes."""
        self._announce = announce
        self._fields: dict[str, Conditioned] = {}
        self._building: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()
        self._lock = threading.Lock()

    def __contains__(self, field: str | None) -> bool:
        return field in self._fields

    def get(self, field: str, build: Callable[[], Conditioned]) -> Conditioned:
        with self._lock:
            turn = self._building.setdefault(field, threading.Semaphore())
        with turn:
            if (conditioned := self._fields.get(field)) is None:
                self._fields[field] = conditioned = build()
                self._announce(field, conditioned.field.memory_bytes)
            return conditioned

    def forget(self, field: str) -> None:
        self._fields.pop(field, None)


@dataclass(frozen=True)
class WorkerResources:
    """What a task has at hand."""

    settings: Settings
    store: Store
    fields: FieldCache


class StoredSources:
    """The datasets of one owner, and those that a job or field has kept although they were deleted."""

    def __init__(self, store: Store, owner: str, kept: dict[str, str]) -> None:
        self._store, self._owner, self._kept = store, owner, kept
        self._tables: dict[tuple[str, ReadOptions], Table] = {}

    def file(self, dataset: str) -> str:
        return (
            self._kept.get(dataset_role(dataset))
            or self._store.datasets.files(self._owner, dataset)["dataset"]
        )

    def table(self, dataset: str, options: ReadOptions) -> Table:
        if (dataset, options) not in self._tables:
            file = self.file(dataset)
            chosen = ReadOptions(**self._store.files.note(file) | options.model_dump(exclude_none=True))
            with self._store.files.local(file) as path:
                self._tables[dataset, options] = read_table(path, chosen)
        return self._tables[dataset, options]

    def reading_bytes(self, dataset: str) -> int:
        """Estimate the memory that reading it takes."""
        size = self._store.files.size(self.file(dataset))
        return max(BYTES_PER_FILE_BYTE * size, _BYTES_PER_ROW * self.rows(dataset))

    def rows(self, dataset: str) -> int:
        try:
            return self._store.datasets.get(self._owner, dataset).description["rows"]
        except NotFoundError:
            return self.table(dataset, ReadOptions()).rows
