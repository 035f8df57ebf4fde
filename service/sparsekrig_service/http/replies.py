"""The replies that several routes give: a job, its result, and a page of a list."""

import asyncio
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Annotated, Any, BinaryIO, Generic, Self, TypeVar

from fastapi import Depends, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field
from sqlalchemy import ColumnElement, Row

from sparsekrig.io.formats import Format
from sparsekrig.schema import Schema
from sparsekrig_service.errors import Problem
from sparsekrig_service.jobs.desk import Desk
from sparsekrig_service.settings import Settings
from sparsekrig_service.store.queue import Status
from sparsekrig_service.store.resources import Resources

Item = TypeVar("Item", bound=Schema)


def moment(seconds: float | None) -> Any:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


class Job(Schema):
    """Work that was accepted, and will be done even if the service restarts."""

    id: str
    operation: str = Field(description="The route that made it.")
    status: Status
    progress: float = Field(description="An estimate from 0 to 1; within an attempt it never falls.")
    stage: str | None = Field(description="What a running job is doing.")
    attempts: int
    estimated_memory_bytes: int
    estimated_seconds: float
    created: datetime
    started: datetime | None
    finished: datetime | None
    expires: datetime | None = Field(description="When the job and its result are removed.")
    results: str | None = Field(description="Where the result of a successful job is.")
    error: Problem | None = Field(description="Why it failed.")

    @classmethod
    def of(cls, job: Row[Any], settings: Settings) -> Self:
        return cls(
            id=job.id,
            operation=job.operation,
            status=job.status,
            progress=job.progress,
            stage=job.stage,
            attempts=job.attempts,
            estimated_memory_bytes=job.memory_bytes,
            estimated_seconds=job.seconds,
            created=moment(job.created),
            started=moment(job.started),
            finished=moment(job.finished),
            expires=moment(job.finished and job.finished + settings.keep_results_seconds),
            results=f"/v1/jobs/{job.id}/results" if job.status == "successful" else None,
            error=job.problem,
        )


def accepted(job: Row[Any], settings: Settings) -> Response:
    headers = {"Location": f"/v1/jobs/{job.id}", "Preference-Applied": "respond-async"}
    return Response(Job.of(job, settings).model_dump_json(), 202, headers, "application/json")


def result_headers(format: Format) -> dict[str, str]:
    return {"Content-Disposition": f'inline; filename="result{format.extensions[0]}"', "Vary": "Accept"}


async def result_of(job: Row[Any], format: Format, desk: Desk) -> Response:
    name = await desk.result(job.owner, job.id, format.name)
    size = await asyncio.to_thread(desk.store.files.size, name)
    file = await asyncio.to_thread(desk.store.files.open, name)
    headers = result_headers(format) | {"Content-Length": str(size)}
    return StreamingResponse(_pieces(file), headers=headers, media_type=format.media_type)


def _pieces(file: BinaryIO) -> Iterator[bytes]:
    with file:
        while piece := file.read(1 << 20):
            yield piece


class Page(Schema, Generic[Item]):
    """Part of a list, newest first."""

    items: list[Item]
    next: str | None = Field(description="Where the next page is; null on the last.")


class _Pager:
    def __init__(
        self,
        request: Request,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
        cursor: Annotated[str | None, Query(description="From the `next` of the page before.")] = None,
    ) -> None:
        self._url, self._limit, self._cursor = request.url, limit, cursor

    def page(
        self, resources: Resources, owner: str, show: Callable[[Row[Any]], Item], *only: ColumnElement[bool]
    ) -> Page[Item]:
        rows, cursor = resources.page(owner, self._limit, self._cursor, *only)
        following = cursor and f"{self._url.path}?{self._url.include_query_params(cursor=cursor).query}"
        return Page(items=[show(row) for row in rows], next=following)


Pager = Annotated[_Pager, Depends()]
