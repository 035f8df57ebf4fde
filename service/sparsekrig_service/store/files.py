"""Immutable files on any fsspec file system, accounted for in the database.

A file is reserved in the database, then written, then put to *use* by a dataset, field or job in the
transaction that records that holder. So no row names a half-written file, the disk cap counts every
byte, and whatever a crash leaves behind is known and collected.
"""

import errno
import io
import logging
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import fsspec
from fsspec.implementations.local import LocalFileSystem
from sqlalchemy import Connection, delete, exists, func, insert, select, update

from sparsekrig.errors import InputError, SparsekrigError, UnsupportedError
from sparsekrig.runtime.memory import format_bytes
from sparsekrig_service.errors import NotFoundError, StorageFullError, UnavailableError
from sparsekrig_service.logs import log
from sparsekrig_service.settings import Settings, variable
from sparsekrig_service.store.database import Database, disk_full
from sparsekrig_service.store.tables import FORMAT_VERSION, files, new_id, uses

_RESERVATION_SECONDS = 3600
_HEADROOM_BYTES = 32_000_000


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def file_errors() -> Iterator[None]:
    """Raise a failure of the disk or of the remote file system as a plain error."""
    try:
        yield
    except OSError as error:
        log("The file store failed", logging.WARNING, cause=str(error))
        if is_disk_full(error):
            raise disk_full() from error
        raise UnavailableError(
            "The service cannot read or write its files.", remedy="Try again shortly; its log has the cause."
        ) from error


def _require_headroom(folder: str, size: int) -> None:
    """Never fill a disk to the last byte: the database needs room even to record a deletion."""
    total, _, free = shutil.disk_usage(folder)
    if total and free - size < min(_HEADROOM_BYTES, total // 4):
        raise disk_full()


def require_known_format(version: int) -> None:
    if version > FORMAT_VERSION:
        raise UnsupportedError(
            f"This was stored in format {version} by a later version of sparsekrig.",
            remedy="Upgrade every replica to that version.",
        )


class Files:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._cap, self._spool = database, int(settings.max_disk_bytes), settings.spool_dir
        url = settings.files_url.get_secret_value() if settings.files_url else settings.data_dir / "files"
        try:
            self._system, self._root = fsspec.core.url_to_fs(url)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{variable('files_url')} cannot be used: {error}.",
                remedy="Give a folder, or a URL whose fsspec package (such as s3fs) is installed.",
            ) from None
        self._local = isinstance(self._system, LocalFileSystem)
        self._arriving, self._arriving_lock = 0, threading.Lock()

    def prepare(self) -> None:
        with file_errors():
            self._system.makedirs(self._root, exist_ok=True)

    def put(self, content: bytes | Path, note: dict[str, Any] | None = None) -> str:
        """Store a copy durably and return its name. Unless it is put to use, it is collected later."""
        name = f"{new_id()}.v{FORMAT_VERSION}"
        with file_errors():
            size = content.stat().st_size if isinstance(content, Path) else len(content)
            if self._local:
                _require_headroom(self._root, size)
        self._reserve(name, size, note or {})
        try:
            with (
                file_errors(),
                content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as source,
            ):
                self._write(source, self._path(name))
        except SparsekrigError:
            self.discard(name)
            raise
        return name

    def open(self, name: str) -> BinaryIO:
        with file_errors():
            return self._system.open(self._path(name), "rb")

    def note(self, name: str) -> dict[str, Any]:
        with self._database.reading() as connection:
            return connection.scalar(select(files.c.note).where(files.c.name == name)) or {}

    def size(self, name: str) -> int:
        with file_errors():
            return self._system.size(self._path(name))

    @contextmanager
    def local(self, name: str) -> Iterator[Path]:
        """Yield a path on this machine that holds the file."""
        if self._local:
            self.open(name).close()
            yield Path(self._path(name))
            return
        with self.scratch() as copy:
            with file_errors():
                self._system.get_file(self._path(name), str(copy))
            yield copy

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """Yield a free path on this machine, and remove what is then there."""
        with file_errors():
            folder = tempfile.TemporaryDirectory(dir=self._spool, ignore_cleanup_errors=True)
        with folder:
            yield Path(folder.name) / "content"

    def used_bytes(self, connection: Connection) -> int:
        return int(connection.scalar(select(func.sum(files.c.size))) or 0)

    def count_arriving(self, change: int) -> None:
        """Hold the bodies in this process's scratch space, together, to the cap as well."""
        with self._arriving_lock:
            self._arriving += change
            if change > 0 and self._arriving > self._cap:
                raise self._past_cap(0, self._arriving)

    def discard(self, *names: str) -> None:
        """Give up the reservations. Files that were put to use stay."""
        with suppress(UnavailableError, StorageFullError):  # then the reservations run out by themselves
            with self._database.writing() as connection:
                connection.execute(update(files).where(files.c.name.in_(names)).values(reserved_until=0))
            self.collect()

    def collect(self) -> None:
        """Remove the files that nothing uses or reserves. Such a file can never be used again."""
        unused = select(files.c.name).where(
            files.c.reserved_until < time.time(), files.c.name.not_in(select(uses.c.file))
        )
        with self._database.reading() as connection:
            names = connection.scalars(unused.limit(10_000)).all()
        if removed := [name for name in names if self._remove(name)]:
            with self._database.writing() as connection:
                connection.execute(delete(files).where(files.c.name.in_(removed)))

    def _remove(self, name: str) -> bool:
        """Return whether the file is gone. Windows keeps one that a download or a worker has open."""
        with file_errors(), suppress(FileNotFoundError):
            try:
                self._system.rm_file(self._path(name))
            except PermissionError as error:
                log("A file cannot be removed yet", logging.WARNING, cause=str(error))
                return False
        return True

    def _reserve(self, name: str, size: int, note: dict[str, Any]) -> None:
        with self._database.writing() as connection:
            if (used := self.used_bytes(connection)) + size > self._cap:
                raise self._past_cap(used, size)
            until = time.time() + _RESERVATION_SECONDS
            connection.execute(insert(files).values(name=name, size=size, note=note, reserved_until=until))

    def _past_cap(self, used: int, size: int) -> StorageFullError:
        return StorageFullError(
            f"The store would hold {format_bytes(used + size)}; its cap is {format_bytes(self._cap)}.",
            remedy=f"Delete datasets, fields or old jobs. {variable('max_disk_bytes')} sets the cap.",
        )

    def _write(self, source: BinaryIO, path: str) -> None:
        with self._system.open(path, "wb") as target:
            shutil.copyfileobj(source, target, 1 << 20)
            if self._local:
                target.flush()
                os.fsync(target.fileno())
        if self._local and os.name == "posix":
            folder = os.open(self._root, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _path(self, name: str) -> str:
        return f"{self._root.rstrip('/')}/{name}"


def use(connection: Connection, holder: str, named: dict[str, str]) -> None:
    """Keep files for as long as `holder` exists, each under a role such as "request"."""
    for role, name in named.items():
        # One that nothing uses or reserves may still have its row while `collect` removes its bytes.
        alive = (files.c.reserved_until >= time.time()) | exists().where(uses.c.file == name)
        if not connection.execute(
            update(files).where(files.c.name == name, alive).values(reserved_until=0)
        ).rowcount:
            raise NotFoundError("An input was deleted while it was being used.", remedy="Upload it again.")
        connection.execute(delete(uses).where(uses.c.holder == holder, uses.c.role == role))
        connection.execute(insert(uses).values(holder=holder, role=role, file=name))


def used_by(connection: Connection, holder: str) -> dict[str, str]:
    """Return the holder's files by role."""
    return {row.role: row.file for row in connection.execute(select(uses).where(uses.c.holder == holder))}


def release(connection: Connection, holder: str) -> None:
    connection.execute(delete(uses).where(uses.c.holder == holder))
