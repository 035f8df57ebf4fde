"""Kriging from disk to disk: batches of data and of targets in, blocks of results out."""

import math
import pickle
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from sparsekrig.errors import TooLargeError, UnsupportedError, counting_from
from sparsekrig.geometry.grid import Grid, GridLayout
from sparsekrig.kriging import diagnostics
from sparsekrig.kriging.options import FieldOptions, PredictOptions
from sparsekrig.kriging.prediction import TargetBlock, ask
from sparsekrig.kriging.results import Prediction, PredictionReport
from sparsekrig.models import Model
from sparsekrig.problem.bound_model import BoundModel, with_metric
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.runtime.memory import format_bytes, require_memory
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks
from sparsekrig.schema import Notice
from sparsekrig.streaming.field import StreamedField
from sparsekrig.streaming.store import StoredData

Batches = Callable[[], Iterable[Targets]]

_BLOCK = 1 << 19  # cells of a grid that are finished together
_DISK_PER_TARGET = 130  # bytes


@dataclass(frozen=True)
class Streamed:
    """A prediction that lies on disk. Each block carries the warnings and the report of the whole."""

    blocks: Callable[[], Iterator[Prediction]]
    grid: GridLayout | None
    warnings: list[Notice]
    report: PredictionReport


def predict_streamed(
    model: Model,
    data: Iterable[Data],
    options: FieldOptions,
    targets: Targets | Batches,
    asked: PredictOptions,
    folder: Path,
) -> Streamed:
    """Krige batches of data on a grid or at batches of targets, resuming from the tiles in `folder`.

    What cannot be streamed raises `UnsupportedError` before any tile is factorised.
    """
    start, data = time.perf_counter(), iter(data)
    first = next(data)
    bound = BoundModel.of(with_metric(model, options.metric), first.coordinates.shape[1], options.crs)
    _require(bound.kernel.compact and bound.kernel.univariate, "Only a compact model of one variable")
    _require(options.transform != "normal_score", "Only a transform that needs no ranks")
    stored = StoredData(chain([first], data), bound.space, folder)
    field = StreamedField(model, stored, options, folder)
    grid, batches = (
        _grid_in_lines(field.formulation, targets, folder)
        if isinstance(targets, Targets)
        else (None, targets)
    )

    isolated = [0]

    def target_blocks() -> Iterator[TargetBlock]:
        done = isolated[0] = 0
        for batch in batches():
            Stage(f"Working on target {done + 1:,}")
            with counting_from(done):
                block = TargetBlock(field, batch, asked)
            yield block
            done, isolated[0] = done + len(block), isolated[0] + block.isolated

    results, notices, count = _Spool(folder / "results"), [], 0
    for answer in ask(field, target_blocks):
        notices += [each for each in answer.warnings if each.code != "no-data-in-range"]
        count += answer.report.targets
        results.append(answer)
    warnings = (
        _condensed(stored.notices) + _condensed(notices) + diagnostics.isolated_count(isolated[0], count)
    )
    report = answer.report.model_copy(update={"targets": count, "seconds": time.perf_counter() - start})
    whole = {"warnings": warnings, "report": report}
    return Streamed(lambda: (answer.model_copy(update=whole) for answer in results), grid, warnings, report)


class _Spool:
    """Finished blocks, kept in a folder that starts empty until the writers have read them."""

    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True, mode=0o700)
        self._folder, self._count = folder, 0

    def append(self, block: Prediction) -> None:
        with (self._folder / str(self._count)).open("wb") as stream:
            pickle.dump(block, stream, pickle.HIGHEST_PROTOCOL)
        self._count += 1

    def __iter__(self) -> Iterator[Prediction]:
        return (pickle.loads((self._folder / str(number)).read_bytes()) for number in range(self._count))


def _grid_in_lines(sample: Formulation, targets: Targets, folder: Path) -> tuple[GridLayout, Batches]:
    """Cut a grid along its last axis into blocks of whole lines."""
    assert targets.grid is not None
    # The sample holds the extremes of each coordinate, which span the data's box unless it is warped.
    warped = sample.system.differs(targets) or (
        sample.bound.space.geographic and np.ptp(sample.data.coordinates[:, 0]) > 180
    )
    _require(
        targets.grid.bbox is not None or not warped,
        "In another crs or across the antimeridian, only a stated bbox",
    )
    layout = targets.grid.layout(sample.extent(targets))
    line = math.prod(layout.shape[:-1])
    require_memory(300.0 * line, f"A line of {line:,} cells", remedy="Use larger cells.")
    if (size := _DISK_PER_TARGET * math.prod(map(float, layout.shape))) > (
        free := shutil.disk_usage(folder).free
    ):
        raise TooLargeError(
            f"A grid of {size / _DISK_PER_TARGET:.3g} cells would need about {format_bytes(size)} of disk "
            f"for its tiles; {format_bytes(free)} are free.",
            remedy="Use larger cells or a smaller bbox, or write to a larger disk.",
        )
    low, high = np.array(layout.origin), np.add(layout.origin, np.multiply(layout.cell, layout.shape))

    def batches() -> Iterator[Targets]:
        for part in blocks(layout.shape[-1], _BLOCK // line):
            bottom, top = low[-1] + layout.cell[-1] * np.array([part.start, part.stop])
            yield targets.model_copy(
                update={"grid": Grid(cell=layout.cell, bbox=(*low[:-1], bottom, *high[:-1], top))}
            )

    return layout, batches


def _require(condition: bool | np.bool_, only: str) -> None:
    if not condition:
        raise UnsupportedError(f"{only} can be streamed.", remedy="Krige this request in memory.")


def _condensed(notices: list[Notice]) -> list[Notice]:
    """Return the first of each kind, with how many other batches had the like."""
    kinds: dict[str, list[Notice]] = {}
    for notice in dict.fromkeys(notices):
        kinds.setdefault(notice.code, []).append(notice)
    return [
        Notice(
            code=code,
            message=first.message
            + f" The like was found in {len(others):,} more parts of the job." * bool(others),
        )
        for code, (first, *others) in kinds.items()
    ]
