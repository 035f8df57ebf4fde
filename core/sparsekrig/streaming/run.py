"""Kriging on tiles from disk to disk, so that memory follows the tile and not the job.

A sample of the data poses the problem: its trend's terms span those of all data. Each tile is factorised
once, and yields its share of F' inv(S) [y, F] and the kriged columns at its targets. Neither depends on
the trend's coefficients, so the ordinary kriging layer can finish each block of targets afterwards.
"""

import math
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from sparsekrig.covariance.block_averages import with_variances
from sparsekrig.engines.choice import choice_notices, choose_engine
from sparsekrig.engines.protocol import Columns, Estimate, Solver
from sparsekrig.engines.tiled.engine import TiledEngine, TileLayout, residual_weights
from sparsekrig.engines.tiled.tile import Tile
from sparsekrig.engines.tiled.tiling import Box
from sparsekrig.errors import SingularSitesError, TooLargeError, UnsupportedError, counting_from
from sparsekrig.geometry.grid import Grid, GridLayout
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging import diagnostics
from sparsekrig.kriging.add_trend import Kriged
from sparsekrig.kriging.back_transform import needs_variance
from sparsekrig.kriging.options import FieldOptions, PredictOptions
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.results import Prediction, PredictionReport
from sparsekrig.models import Model
from sparsekrig.problem.bound_model import BoundModel, with_metric
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.problem.nugget import NuggetEffect
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.runtime.checkpoints import Arrays, checkpoints, load, map_resumable
from sparsekrig.runtime.memory import format_bytes, require_memory
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks
from sparsekrig.schema import Floats, Indices, Notice
from sparsekrig.streaming.store import Buckets, StoredData

Batches = Callable[[], Iterable[Targets]]

_BLOCK = 1 << 19  # cells of a grid that are finished together
_DISK_PER_TARGET = 130  # bytes
_MOST_NEIGHBOURS = 500  # up to which "auto" takes tiles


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
    covariance = BoundModel.of(with_metric(model, options.metric), first.coordinates.shape[1], options.crs)
    _require(
        covariance.kernel.compact and covariance.kernel.univariate, "Only a compact model of one variable"
    )
    _require(options.transform != "normal_score", "Only a transform that needs no ranks")
    _require(not asked.gradient and not asked.covariance, "Only the field's own values")
    stored = StoredData(chain([first], data), covariance.space, folder)
    guide = _Guide(model, stored.sample, options)
    grid, batches = (
        _grid_in_lines(guide, targets, folder) if isinstance(targets, Targets) else (None, targets)
    )
    with checkpoints(folder / "tiles"):
        guide.krige_tiles(stored, batches, needs_variance(asked, guide.transformation), folder)

    def answers() -> Iterator[Prediction]:
        for number, batch in enumerate(batches()):
            guide.solver.block = number
            with counting_from(guide.solver.starts[number]):
                answer = guide.predict(batch, asked)
            yield answer

    notices, stage = [], Stage("Checking the results", len(guide.solver.starts) - 1)
    for answer in answers():
        notices += [each for each in answer.warnings if each.code != "no-data-in-range"]
        stage.advance()
    count = int(guide.solver.starts[-1])
    warnings = (
        _condensed(stored.notices) + _condensed(notices) + diagnostics.isolated_count(guide.isolated, count)
    )
    rows = {"rows_used": stored.used, "rows_dropped": stored.rows - stored.used, "rows_merged": stored.merged}
    report = answer.report.model_copy(
        update=rows | {"targets": count, "seconds": time.perf_counter() - start}
    )
    whole = {"warnings": warnings, "report": report}
    return Streamed(lambda: (answer.model_copy(update=whole) for answer in answers()), grid, warnings, report)


class _Results(Solver):
    """Answers a block of targets from what the tiles have left on disk, nugget included."""

    engine = "tiled"
    exact = False

    def __init__(self, folder: Path, starts: Indices) -> None:
        super().__init__()
        self.blocks, self.starts, self.block = Buckets(folder), starts, 0

    @property
    def memory_bytes(self) -> int:
        return self.starts.nbytes

    def add(self, records: Floats) -> None:
        """File a tile's records, which ascend by target: target, isolated, variance, columns."""
        cuts = records[:, 0].searchsorted(self.starts)
        for block in np.flatnonzero(np.diff(cuts)).tolist():
            self.blocks.append(block, records[cuts[block] : cuts[block + 1]])

    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        records = self.blocks.read(self.block)
        records = records[np.argsort(records[:, 0], kind="stable")]
        return Estimate(records[:, 3:], records[:, 2] if variance else None, records[:, 1] > 0)


class _Guide(Posterior):
    """Posed on a sample, and conditioned on all data by `krige_tiles`."""

    solver: _Results
    engine: TiledEngine

    def _condition(self, start: float) -> None:
        named = self.options.engine
        engine = choose_engine(
            "tiled" if named == "auto" else named, self.covariance.kernel, self.stack.sites
        )
        assert isinstance(engine, TiledEngine)
        self.engine, self.columns = engine, Columns(self.stack.columns(), None)
        self.coefficients = np.zeros(len(self.stack.terms))
        self.nugget = NuggetEffect(0.0, self.stack.sites[:1], np.ones(1))  # the tiles add the real one

    def krige_tiles(self, stored: StoredData, batches: Batches, variance: bool, folder: Path) -> None:
        kernel, nugget = self.covariance.kernel, self.covariance.nugget
        tiling, neighbours = self.engine.tile(kernel, self.stack.sites, stored.used)
        _require(
            self.options.engine != "auto" or neighbours.mean() <= _MOST_NEIGHBOURS, "Only a short support"
        )
        layout, wanted = TileLayout(self.engine, kernel, tiling), Buckets(folder / "targets")
        starts, template = self._sort_targets(batches, layout, wanted)
        stored.sort(tiling, self)

        def window(box: Box) -> tuple[Indices, Sites, Floats]:
            rows, sites, errors, _ = stored.window(box)
            return rows, sites, nugget + errors

        def unit(index: int) -> tuple[Any, ...]:
            records = wanted.read(index)
            sites = replace(
                template[np.zeros(len(records), np.int64)], points=records[:, 1:].reshape(-1, kernel.dim)
            )
            rows, data, errors, columns = stored.window(layout.box(index, sites if len(sites) else None))
            tile = Tile(kernel, self.engine.solver, tiling.cores[index], rows, data, nugget + errors, columns)
            return tile, nugget, errors, records[:, 0], sites, variance

        moments: dict[int, Floats] = {}
        files: dict[int, Any] = {}

        def run(indices: Iterable[int]) -> Iterator[tuple[int, Arrays]]:
            stage = Stage("Kriging tiles", len(indices := list(indices)))
            for index, arrays, files[index] in map_resumable(_krige_and_solve, unit, indices):
                moments[index] = arrays["moments"]
                yield index, arrays
                stage.advance()

        def total() -> Floats:
            return np.sum([moments[index] for index in sorted(moments)], axis=0)

        self.solver = solver = _Results(folder / "results", starts)
        try:
            with solver.timed("probe"):
                layout.probe(window, self.stack.sites, neighbours)
            with solver.timed("variance" if variance else "mean"):
                verified = layout.verify(run, lambda: residual_weights(total()))
        except SingularSitesError as error:
            raise diagnostics.singular(np.array(error.sites), self.covariance) from None
        self.isolated = 0
        for path in files.values():
            records = load(path)["records"]
            solver.add(records)
            self.isolated += int(records[:, 1].sum())
        solver.backend, solver.sizes = layout.backend, layout.sizes(verified)
        self.regression = Regression.of(total(), self.prior)
        self.coefficients, self.coefficient_root = self.regression.coefficients, self.regression.root
        self.notices = [
            *self.covariance.notices,
            *choice_notices(self.options.engine, self.engine),
            *diagnostics.weak_rows(verified.weak_rows, verified.digits),
        ]
        self.report = self._report(0.0)

    def _sort_targets(self, batches: Batches, layout: TileLayout, wanted: Buckets) -> tuple[Indices, Sites]:
        """File each target's number and point under its tile. Return where batches start, and one site."""
        starts = [0]
        for batch in batches():
            Stage(f"Sorting target {starts[-1] + 1:,}")
            _require(batch.polygons is None, "Only points, grids and blocks")
            with counting_from(starts[-1]):
                sites = self.locate(batch).sites
            like = sites.support is None or (sites.support.shared and self.options.transform is None)
            _require(like, "Only blocks of one shape without a transform")
            for tile, rows in layout.tiling.members(sites.points).items():
                wanted.append(tile, np.column_stack([starts[-1] + rows, sites.points[rows]]))
            starts.append(starts[-1] + len(sites))
        return np.array(starts), sites[:1]


def _krige_and_solve(
    tile: Tile, nugget: float, errors: Floats, numbers: Floats, targets: Sites, variance: bool
) -> Arrays:
    solver = tile.factor()
    columns, own = solver.prepare(tile.values), tile.core.holds(tile.sites.points)
    assert columns.solved is not None
    records, terms = np.empty((len(targets), 3 + tile.values.shape[1])), tile.values.shape[1] - 1
    if len(targets):
        targets = with_variances(tile.kernel, targets) if variance else targets
        estimate = solver.predict(columns, targets, np.empty((len(targets), 0)), variance=variance)
        blend = NuggetEffect(nugget, tile.sites, errors).at(targets)
        kriged = Kriged.of(estimate, blend, tile.values, np.zeros((1, terms)), tile.kernel.variance)
        spread = np.zeros(len(targets)) if kriged.variance is None else kriged.variance
        records = np.column_stack([numbers, kriged.isolated, spread, kriged.values, -kriged.unexplained])
    moments = tile.values[own, 1:].T @ columns.solved[own]
    return {"records": records, "moments": moments, **tile.seam(solver, columns)}


def _grid_in_lines(guide: _Guide, targets: Targets, folder: Path) -> tuple[GridLayout, Batches]:
    """Cut a grid along its last axis into blocks of whole lines."""
    assert targets.grid is not None
    # The sample holds the extremes of each coordinate, which span the data's box unless it is warped.
    warped = guide.frame.differs(targets) or (
        guide.covariance.space.geographic and np.ptp(guide.data.coordinates[:, 0]) > 180
    )
    _require(
        targets.grid.bbox is not None or not warped,
        "In another crs or across the antimeridian, only a stated bbox",
    )
    layout = targets.grid.layout(guide.extent(targets))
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
