"""Writing any result in any format that suits it."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from sparsekrig.errors import InputError
from sparsekrig.io import write_rasters, write_tables
from sparsekrig.io.formats import format_named, format_of
from sparsekrig.plots.figure import picture_of, save_png
from sparsekrig.schema import Result


def _json(result: Result, stream: IO[bytes]) -> None:
    stream.write(result.model_dump_json().encode() + b"\n")


def _png(result: Result, stream: IO[bytes]) -> None:
    save_png(picture_of(result), stream)


_WRITERS: dict[str, Callable[[Any, IO[bytes]], None]] = {
    "json": _json,
    "csv": write_tables.write_csv,
    "tsv": write_tables.write_tsv,
    "parquet": write_tables.write_parquet,
    "arrow": write_tables.write_arrow,
    "geojson": write_tables.write_geojson,
    "geotiff": write_rasters.write_geotiff,
    "netcdf": write_rasters.write_netcdf,
    "png": _png,
}


def write_result(result: Result, to: str | os.PathLike[str] | IO[bytes], format: str | None = None) -> None:
    """Write a result to a binary stream, or to a file, which then appears whole or not at all.

    Without `format`, a file's extension picks it, and a stream gets JSON.
    """
    path = Path(to) if isinstance(to, str | os.PathLike) else None
    chosen = format_of(path) if path and not format else format_named(format or "json")
    chosen.require_suits(type(result))
    if isinstance(to, str | os.PathLike):
        with atomic_file(Path(to)) as stream:
            _WRITERS[chosen.name](result, stream)
    else:
        _WRITERS[chosen.name](result, to)


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Yield a stream whose content replaces `path` only if the block succeeds."""
    if path.exists() and not path.is_file() and not path.is_dir():
        with path.open("wb") as stream:  # a pipe or a device must not be replaced
            yield stream
        return
    final = path.resolve()  # a link keeps pointing at the file
    draft = final.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if final.is_file():
            draft.chmod(final.stat().st_mode)
        draft.replace(final)
    except OSError as error:
        raise InputError(
            f"{str(path)!r} cannot be written: {error.strerror or error}.",
            remedy="Name a file in a folder that exists, may be written to and has room.",
        ) from None
    finally:
        if draft.exists():
            draft.unlink()
