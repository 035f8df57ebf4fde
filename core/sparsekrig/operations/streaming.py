"""Kriging from file to file: in batches where the job is large, so that memory follows the tile."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from sparsekrig.errors import UnsupportedError
from sparsekrig.io.formats import format_named, format_of
from sparsekrig.io.limits import require_count
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.parts import Parts
from sparsekrig.io.read_arrow import parquet_batches, parquet_rows
from sparsekrig.io.table import Table
from sparsekrig.io.writing import NEEDS_WHOLE, write_result
from sparsekrig.kriging.inputs import FieldOptions, PredictOptions, Targets
from sparsekrig.operations.data import DatasetData, Observations, read_data
from sparsekrig.operations.prediction import PredictRequest, options_of
from sparsekrig.operations.sources import Dataset, Files, Sources
from sparsekrig.operations.target_files import DatasetTargets
from sparsekrig.operations.targets import Places, read_targets
from sparsekrig.schema import Result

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


def _batches(reference: Dataset, files: Files) -> Iterator[Sources]:
    """Yield a Parquet file batch by batch, and any other file whole."""
    if parquet_rows(reference.dataset) is None:
        yield files
        return
    for batch in parquet_batches(reference.dataset, BATCH_ROWS, reference.read):
        yield _OneBatch(reference, batch, files)


def _with_rows(inputs: dict[str, dict[str, Any]], rows: int) -> dict[str, dict[str, Any]]:
    return {role: entry | {"rows": rows} for role, entry in inputs.items()}


def _carried(places: Iterator[Places], blocks: Iterator[Any]) -> Iterator[Any]:
    """Give each block the other columns of its targets, which were read in batches of other lengths."""
    waiting: dict[str, pa.ChunkedArray] = {}
    for block in blocks:
        count = len(block.coordinates)
        while not waiting or len(next(iter(waiting.values()))) < count:
            more = next(places).restored["carried"]
            waiting = {
                name: pa.chunked_array((waiting[name].chunks if waiting else []) + column.chunks, column.type)
                for name, column in more.items()
            }
        yield block.model_copy(update={"carried": {name: column[:count] for name, column in waiting.items()}})
        waiting = {name: column[count:] for name, column in waiting.items()}


def _stream(request: PredictRequest, files: Files, folder: Path, formats: set[str]) -> Parts:
    """Krige tile by tile, or raise `UnsupportedError` before any work."""
    from sparsekrig.kriging.streamed import predict_streamed

    data, given = request.data, request.targets
    assert isinstance(data, DatasetData)
    assert not isinstance(request.model, str)
    first = read_data(data, next(_batches(data, files)), request.crs)
    assert first.source is not None
    source = first.source  # every batch is read with the columns chosen in the first

    def read_places(sources: Sources) -> Places:
        return read_targets(given, sources, first)

    def all_places() -> Iterator[Places]:
        return map(read_places, _batches(given, files) if isinstance(given, DatasetTargets) else [files])

    def unmasked(places: Places) -> Targets:
        if places.kept is not None:
            raise UnsupportedError("Masked targets cannot be streamed.", remedy="Leave the mask out.")
        return places.targets

    places = next(all_places())
    grid = unmasked(places).grid
    plain_grid = grid is not None and not places.targets.covariates and places.targets.scale is None
    if first.data.first.time_axes or not (plain_grid or (grid is None and "geotiff" not in formats)):
        raise UnsupportedError("These targets cannot be streamed.", remedy="Use a plain grid, or points.")
    streamed = predict_streamed(
        request.model,
        (read_data(source, batch, request.crs).single("Streaming") for batch in _batches(data, files)),
        options_of(request, FieldOptions, crs=first.crs),
        places.targets if plain_grid else map(unmasked, all_places()),
        options_of(request, PredictOptions),
        folder,
    )
    count = streamed.report.targets
    require_count("targets", count)
    whole: Observations = first.model_copy(
        update={"inputs": _with_rows(first.inputs, parquet_rows(data.dataset) or 0)}
    )
    places = replace(places, inputs=_with_rows(places.inputs, count))

    def blocks() -> Iterator[Any]:
        about = {"warnings": streamed.warnings, "report": streamed.report}
        finished = (
            whole.finish(places.finish(block.model_copy(update=about))) for block in streamed.blocks()
        )
        return _carried(all_places(), finished) if places.restored.get("carried") else finished

    return Parts(blocks, count, streamed.grid)


def predict_to_files(
    request: PredictRequest,
    files: Files,
    paths: Sequence[Path],
    format: str | None = None,
    tell: Callable[[str], None] = lambda _: None,
) -> Result:
    """Krige and write. Return the prediction, or only its warnings and report if it was streamed.

    Finished tiles are kept beside the first file until all is written, so that a second run resumes.
    """
    formats = {(format_named(format) if format else format_of(path)).name for path in paths}
    engine = request.engine if isinstance(request.engine, str) else request.engine.type
    rows = parquet_rows(request.data.dataset) if isinstance(request.data, DatasetData) else None
    tiled = engine == "tiled" or (engine == "auto" and (rows or 0) > _MANY_ROWS)
    result: Result | Parts | None = None
    if not tiled or (paths[0].exists() and not paths[0].is_file()):
        result = request.run(files)
        for path in paths:
            write_result(result, path, format)
        return result
    from sparsekrig.resuming import checkpoints

    folder = paths[0].with_name(paths[0].name + ".sparsekrig-tiles")
    tell(
        f"Resuming from {folder}."
        if folder.is_dir()
        else f"Finished tiles are kept in {folder}; after a break, the same command resumes."
    )
    try:
        if rows and not isinstance(request.model, str) and formats.isdisjoint(NEEDS_WHOLE):
            try:
                result = _stream(request, files, folder, formats)
            except UnsupportedError as error:
                tell(f"{error.detail} The job is done in memory.")
        if result is None:
            with checkpoints(folder):
                result = request.run(files)
        for path in paths:
            write_result(result, path, format)
    finally:
        with suppress(OSError):
            folder.rmdir()  # if it is empty, there is nothing to resume from
    if isinstance(result, Parts):
        result = Result(warnings=result.first.warnings, report=result.first.report)
    shutil.rmtree(folder, ignore_errors=True)
    return result
