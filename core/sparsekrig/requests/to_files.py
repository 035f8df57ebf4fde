"""Kriging from file to file: in batches where the job is large, so that memory follows the tile."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path
from typing import Any, TypeVar

from sparsekrig.errors import UnsupportedError, counting_from
from sparsekrig.io.formats import format_named, format_of
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.arrow import parquet_batches, parquet_rows
from sparsekrig.io.table import Table
from sparsekrig.io.write.any import NEEDS_WHOLE, write_result
from sparsekrig.io.write.parts import Parts
from sparsekrig.kriging.options import FieldOptions, PredictOptions
from sparsekrig.kriging.results import Prediction
from sparsekrig.problem.inputs import Data
from sparsekrig.requests.datasets.data import DatasetData, read_data
from sparsekrig.requests.datasets.sources import Dataset, LocalSources, Sources
from sparsekrig.requests.datasets.targets import LoadedTargets, read_targets
from sparsekrig.requests.prediction import PredictRequest, options_of
from sparsekrig.schema import Notice, Result

Part = TypeVar("Part")

BATCH_ROWS = 1 << 19
_MANY_ROWS = 2_000_000  # from which the engine "auto" streams


@dataclass(frozen=True)
class _OneBatch:
    """Sources in which one dataset is only some of its rows."""

    reference: Dataset
    batch: Table
    others: Sources

    def table(self, dataset: str, options: ReadOptions) -> Table:
        return self.batch if dataset == self.reference.dataset else self.others.table(dataset, options)

    def rows(self, dataset: str) -> int:
        return self.batch.rows if dataset == self.reference.dataset else self.others.rows(dataset)


def _in_batches(read: Callable[[Sources], Part], reference: Any, files: LocalSources) -> Iterator[Part]:
    """Read a Parquet dataset batch by batch, and anything else whole."""
    if not isinstance(reference, Dataset) or parquet_rows(reference.dataset) is None:
        yield read(files)
        return
    start = 0
    for batch in parquet_batches(reference.dataset, BATCH_ROWS, reference.read):
        with counting_from(start):
            part = read(_OneBatch(reference, batch, files))
        yield part
        start += batch.rows


def _with_rows(inputs: dict[str, dict[str, Any]], rows: int) -> dict[str, dict[str, Any]]:
    return {role: entry | {"rows": rows} for role, entry in inputs.items()}


def _stream(
    request: PredictRequest, rows: int, files: LocalSources, folder: Path, formats: set[str]
) -> Parts:
    """Krige tile by tile, or raise `UnsupportedError` before any tile is factorised."""
    from sparsekrig.streaming.run import predict_streamed

    assert not isinstance(request.model, str)
    first = next(_in_batches(lambda batch: read_data(request.data, batch, request.crs), request.data, files))
    first = first.model_copy(update={"inputs": _with_rows(first.inputs, rows)})

    def read_rows(batch: Sources) -> Data:
        assert first.source is not None  # it names the columns that were chosen in the first batch
        return read_data(first.source, batch, request.crs).single("Streaming")

    def read_places(batch: Sources) -> LoadedTargets:
        places = read_targets(request.targets, batch, first)
        if places.kept is not None:
            raise UnsupportedError("Targets with gaps cannot be streamed.", remedy="Leave the mask out.")
        return places

    def all_places() -> Iterator[LoadedTargets]:
        return _in_batches(read_places, request.targets, files)

    if first.data.first.time_axes or getattr(request.targets, "mask", None) not in (None, True, False):
        raise UnsupportedError("Dates and masks cannot be streamed.", remedy="Leave them out.")
    if (
        first.source
        and (first.source.covariates or first.source.scale)
        and getattr(request.targets, "grid", None)
    ):
        raise UnsupportedError("Covariates on a grid cannot be streamed.", remedy="List the targets.")
    targets = (places := next(all_places())).targets
    if (targets.covariates or targets.scale is not None) if targets.grid else "geotiff" in formats:
        raise UnsupportedError("Only a plain grid can be streamed to a raster.", remedy="Give --cell.")
    streamed = predict_streamed(
        request.model,
        _in_batches(read_rows, request.data, files),
        options_of(request, FieldOptions, crs=first.crs),
        targets if targets.grid else lambda: (batch.targets for batch in all_places()),
        options_of(request, PredictOptions),
        folder,
    )
    count = streamed.report.targets

    def blocks() -> Iterator[Prediction]:
        for block, own in zip(
            streamed.blocks(), repeat(places) if targets.grid else all_places(), strict=False
        ):
            yield first.finish(replace(own, inputs=_with_rows(own.inputs, count)).finish(block))

    return Parts(blocks, count, streamed.grid)


def _write(result: Result | Parts, paths: Sequence[Path], format: str | None) -> list[Notice]:
    return [notice for path in paths for notice in write_result(result, path, format)]


def _with_warnings(result: Result, notices: list[Notice]) -> Result:
    return result.model_copy(update={"warnings": [*result.warnings, *notices]})


def predict_to_files(
    request: PredictRequest,
    files: LocalSources,
    paths: Sequence[Path],
    format: str | None = None,
    tell: Callable[[str], None] = lambda _: None,
) -> Result:
    """Krige and write. Return the prediction, or only its warnings and report if it was streamed.

    Finished tiles are kept beside the first file until all is written, so that a second run resumes.
    """
    formats = {(format_named(format) if format else format_of(path)).name for path in paths}
    engine = request.engine_name
    rows = parquet_rows(request.data.dataset) if isinstance(request.data, DatasetData) else None
    tiled = engine == "tiled" or (engine == "auto" and (rows or 0) > _MANY_ROWS)
    result: Result | Parts | None = None
    if not tiled or (paths[0].exists() and not paths[0].is_file()):
        result = request.run(files)
        return _with_warnings(result, _write(result, paths, format))
    from sparsekrig.runtime.checkpoints import checkpoints

    folder = paths[0].with_name(paths[0].name + ".sparsekrig-tiles")
    tell(
        f"Resuming from {folder}."
        if folder.is_dir()
        else f"Finished tiles are kept in {folder}; after a break, the same command resumes."
    )
    try:
        if rows and not isinstance(request.model, str) and formats.isdisjoint(NEEDS_WHOLE):
            try:
                result = _stream(request, rows, files, folder, formats)
            except UnsupportedError as error:
                tell(f"{error.detail} The job is done in memory.")
        if result is None:
            with checkpoints(folder):
                result = request.run(files)
        notices = _write(result, paths, format)
    finally:
        with suppress(OSError):
            folder.rmdir()  # if it is empty, there is nothing to resume from
    if isinstance(result, Parts):
        result = Result(warnings=result.first.warnings, report=result.first.report)
    shutil.rmtree(folder, ignore_errors=True)
    return _with_warnings(result, notices)
