"""Receiving a body: streamed, inflated, hashed and held to its limit, with little of it in memory."""

import asyncio
import hashlib
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fastapi import Request
from starlette.requests import ClientDisconnect

from sparsekrig.errors import SparsekrigError
from sparsekrig_service.errors import MalformedError, UnsupportedMediaError, past_limit
from sparsekrig_service.jobs.admission import Admission
from sparsekrig_service.store.files import Files, file_errors

_PIECE = 1 << 20
_SILENCE_SECONDS = 120
_REMEDIES = {
    "max_body_bytes": "Upload large data to /v1/datasets and name it by its id.",
    "max_upload_bytes": "Send fewer rows or columns, or a compact format such as Parquet.",
}


class Body:
    """A short body stays in memory; a longer one goes to a scratch file."""

    def __init__(self, files: Files, setting: str, limit: int, *, compressed: bool) -> None:
        self.size = 0
        self.content: bytes | Path = b""
        self._files, self._setting, self._limit = files, setting, limit
        self._hash = hashlib.sha256()
        self._inflater = _new_inflater() if compressed else None
        self._file: BinaryIO | None = None
        self._spilled = 0
        self._cleanup = ExitStack()

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()

    def require_fits(self, size: int) -> None:
        if size > self._limit:
            raise past_limit("The body", self._limit, self._setting, remedy=_REMEDIES[self._setting])

    def add(self, received: bytes) -> None:
        for piece in self._inflate(received):
            self.size += len(piece)
            self.require_fits(self.size)
            self._hash.update(piece)
            if isinstance(self.content, bytes) and self.size <= _PIECE:
                self.content += piece
            else:
                self._spill(piece)

    def finish(self) -> None:
        if self._inflater and not self._inflater.eof:
            raise _damaged()

    def close(self) -> None:
        self._files.count_arriving(-self._spilled)
        with suppress(OSError):
            self._cleanup.close()

    def _spill(self, piece: bytes) -> None:
        with file_errors():
            if self._file is None:
                assert isinstance(self.content, bytes)
                piece, self.content = self.content + piece, self._cleanup.enter_context(self._files.scratch())
                self._file = self._cleanup.enter_context(self.content.open("wb"))
            self._spilled += len(piece)
            self._files.count_arriving(len(piece))
            self._file.write(piece)
            self._file.flush()

    def _inflate(self, received: bytes) -> Iterator[bytes]:
        if self._inflater is None:
            yield received
            return
        while received:
            if self._inflater.eof:  # a gzip stream may have several members
                self._inflater = _new_inflater()
            try:
                yield self._inflater.decompress(received, _PIECE)
            except zlib.error:
                raise _damaged() from None
            received = self._inflater.unused_data or self._inflater.unconsumed_tail


@asynccontextmanager
async def receive(request: Request, admission: Admission, setting: str) -> AsyncIterator[Body]:
    """Yield the request's body, which may be as long as the setting allows, before and after inflating."""
    admission.require_open()
    encoding = request.headers.get("content-encoding", "identity").strip().lower()
    if encoding not in ("identity", "gzip", "x-gzip", "deflate"):
        raise UnsupportedMediaError(
            f"The Content-Encoding {encoding[:40]!r} is not known.", remedy="Use gzip."
        )
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        raise UnsupportedMediaError(
            "The body is a multipart form.",
            remedy="Send the bytes themselves, as curl --data-binary @FILE does.",
        )
    compressed = encoding != "identity"
    body = Body(
        admission.store.files, setting, int(getattr(admission.settings, setting)), compressed=compressed
    )
    body.require_fits(int(request.headers.get("content-length", 0)))
    try:
        received = 0
        async for piece in _pieces(request):
            body.require_fits(received := received + len(piece))
            if compressed or received > _PIECE:
                await asyncio.to_thread(body.add, piece)
            else:
                body.add(piece)
        body.finish()
        yield body
    finally:
        if isinstance(body.content, Path):
            await asyncio.to_thread(body.close)


async def _pieces(request: Request) -> AsyncIterator[bytes]:
    stream = request.stream()
    while True:
        try:
            async with asyncio.timeout(_SILENCE_SECONDS):
                piece = await anext(stream, None)
        except (ClientDisconnect, TimeoutError):
            raise MalformedError(
                "The body stopped arriving before its end.", remedy="Send it again."
            ) from None
        if piece is None:
            return
        yield piece


def _new_inflater() -> "zlib._Decompress":
    return zlib.decompressobj(zlib.MAX_WBITS | 32)  # gzip or zlib, by the header


def _damaged() -> SparsekrigError:
    return MalformedError(
        "The body is not the whole compressed stream that its Content-Encoding announces.",
        remedy="Compress it with gzip, or leave the header out.",
    )
