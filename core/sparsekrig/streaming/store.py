"""Data on disk for a streamed job: read once, sampled, and sorted into the cores of their tiles."""

import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from sparsekrig.engines.tiled.tiling import SAMPLE, Box, Tiling
from sparsekrig.errors import InputError, UnsupportedError, counting_from
from sparsekrig.geometry.sites import Sites
from sparsekrig.geometry.space import Space
from sparsekrig.problem.duplicates import merge_duplicates
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.inputs import Data
from sparsekrig.problem.observations import Observations, transform_observations, usable_observations
from sparsekrig.problem.problem import Problem
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import map_tasks
from sparsekrig.schema import Floats, Indices, Notice

_ROW, _VALUE, _ERROR, _SCALE, _REST = range(5)  # a record; the coordinates and covariates follow


class Buckets:
    """Numbered files of float64 records, which start empty and grow by appending."""

    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        self._folder, self._width = folder, 1
        self.counts: dict[int, int] = {}

    def append(self, bucket: int, records: Floats) -> None:
        with (self._folder / str(bucket)).open("ab") as stream:
            stream.write(np.ascontiguousarray(records, float).data)
        self._width, self.counts[bucket] = records.shape[1], self.counts.get(bucket, 0) + len(records)

    def read(self, bucket: int) -> Floats:
        if bucket not in self.counts:
            return np.empty((0, self._width))
        require_memory(
            80.0 * self._width * self.counts[bucket], "One tile's rows", remedy="Set a smaller tile_size."
        )
        return np.fromfile(self._folder / str(bucket)).reshape(-1, self._width)

    def pop(self, bucket: int) -> Floats:
        records = self.read(bucket)
        (self._folder / str(bucket)).unlink(missing_ok=True)
        return records


class StoredData:
    """After `sort`, a tile's core holds: row, error variance, point, and the columns [y, F] of the engine."""

    def __init__(self, batches: Iterable[Data], space: Space, folder: Path) -> None:
        self._space, self._folder, self._unsorted = space, folder, Buckets(folder / "unsorted")
        self.rows = self.used = self.merged = 0
        self.notices: list[Notice] = []
        kept: Floats | None = None
        for number, batch in enumerate(batches):
            Stage(f"Reading row {self.rows + 1:,}")
            records = self._records(batch)
            self.rows, self.used = self.rows + batch.rows, self.used + len(records)
            if len(records):
                self._unsorted.append(number, records)
                kept = _thinned(records if kept is None else np.vstack([kept, records]))
        if kept is None:
            raise InputError(
                "The data have no complete row.", remedy="Give rows with coordinates and a value."
            )
        sample = self._observations(kept)
        self.sample = batch.model_copy(
            update={
                "coordinates": sample.coordinates,
                "values": sample.values,
                "error_variance": sample.error_variance,
                "covariates": sample.covariates,
                "scale": None if batch.scale is None else sample.scale,
            }
        )

    def sort(self, tiling: Tiling, sample: Formulation) -> None:
        """Bring the rows to the engine's scale, by the trend and the transform of the `sample`."""
        self._tiling, self._cores, raw = (
            tiling,
            Buckets(self._folder / "cores"),
            Buckets(self._folder / "raw"),
        )
        stage, bound, basis = (
            Stage("Sorting the data", 2 * self.used),
            sample.bound,
            sample.variables[0].basis,
        )
        self._problem = sample.problem
        for number in self._unsorted.counts:
            records = self._unsorted.pop(number)
            for tile, rows in tiling.members(self._observations(records).sites.points).items():
                raw.append(tile, records[rows])
            stage.advance(len(records))

        def finish(tile: int) -> tuple[Notice, ...]:
            rows = transform_observations(self._observations(raw.pop(tile)), sample.options.transform)[0]
            rows = merge_duplicates(rows, bound.kernel, bound.nugget, sample.options.duplicates)
            columns = np.column_stack(
                [rows.values - basis.offset, basis.at(rows.coordinates, rows.covariates)]
            )
            errors = rows.error_variance / rows.scale**2
            self._cores.append(
                tile, np.column_stack([rows.rows, errors, rows.sites.points, columns / rows.scale[:, None]])
            )
            stage.advance(raw.counts[tile])
            return rows.notices

        self.notices += [notice for notices in map_tasks(finish, sorted(raw.counts)) for notice in notices]
        self.merged = self.used - sum(self._cores.counts.values())

    def window(self, box: Box) -> tuple[Indices, Problem]:
        """Return the rows in a box, and their part of the problem."""
        points = slice(2, 2 + len(box.low))
        cores = map(self._cores.read, self._tiling.touching(box))
        records = np.vstack([core[box.holds(core[:, points])] for core in cores])
        values, trend = self._problem.split(records[:, points.stop :])
        sites, errors = Sites(records[:, points]), records[:, 1]
        part = replace(self._problem, sites=sites, values=values, trend=trend, error_variance=errors)
        return records[:, 0].astype(np.int64), part

    def _records(self, batch: Data) -> Floats:
        if batch.gradients is not None:
            raise UnsupportedError("Gradient data cannot be streamed.", remedy="Krige them in memory.")
        with counting_from(self.rows):
            rows = usable_observations(batch, self._space, extended=True, required=False)
        self.notices += rows.notices
        self._dim, self._covariates = batch.coordinates.shape[1], list(batch.covariates)
        scale = np.broadcast_to(rows.scale, len(rows))
        return np.column_stack(
            [
                self.rows + rows.rows,
                rows.values,
                rows.error_variance,
                scale,
                rows.coordinates,
                *rows.covariates.values(),
            ]
        )

    def _observations(self, records: Floats) -> Observations:
        coordinates = records[:, _REST : _REST + self._dim]
        return Observations(
            rows=records[:, _ROW].astype(np.int64),
            coordinates=coordinates,
            sites=Sites(self._space.embed(coordinates)),
            values=records[:, _VALUE],
            error_variance=records[:, _ERROR],
            covariates=dict(zip(self._covariates, records[:, _REST + self._dim :].T, strict=True)),
            scale=records[:, _SCALE],
        )


def _thinned(records: Floats) -> Floats:
    """Keep a fair sample that does not depend on the batches, and the extremes of every column."""
    if len(records) <= SAMPLE:
        return records
    keys = (records[:, _ROW].astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ keys >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    chosen = np.argpartition(keys, SAMPLE)[:SAMPLE]
    return records[np.unique(np.concatenate([chosen, records.argmin(axis=0), records.argmax(axis=0)]))]
