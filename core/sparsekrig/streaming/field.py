"""A field conditioned on data that lie on disk, so that memory follows the tile and not the job.

A sample of the data poses the problem: its trend's terms span those of all data. Each tile is factorised
once, and yields its share of F' inv(S) [Y, F] and the kriged columns at its targets. Neither depends on
the trend's coefficients, so the kriging layer can finish each block of targets afterwards.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sparsekrig.engines.choice import choice_notices, choose_engine, features_of, named_engine
from sparsekrig.engines.protocol import Timed
from sparsekrig.engines.tiled.engine import TiledEngine, TileLayout
from sparsekrig.engines.tiled.tile import Tile
from sparsekrig.engines.tiled.tiling import Box
from sparsekrig.errors import SingularSitesError, UnsupportedError
from sparsekrig.kriging import diagnostics
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.posterior import ConditionedField
from sparsekrig.kriging.system import Kriged, KrigingSystem, Query, krige_columns
from sparsekrig.models import Model
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.runtime.checkpoints import Arrays, checkpoints, load, map_resumable
from sparsekrig.runtime.progress import Stage
from sparsekrig.schema import Floats
from sparsekrig.streaming.queries import StoredQueries, answer_records
from sparsekrig.streaming.store import StoredData

_MOST_NEIGHBOURS = 500  # up to which "auto" takes tiles


class StreamedField(ConditionedField, Timed):
    """It is conditioned by its first `krige_each`, and resumes from the tiles that are in `folder`."""

    engine: TiledEngine

    def __init__(self, model: Model, stored: StoredData, options: FieldOptions, folder: Path) -> None:
        self.formulation, self.options, self.seconds = Formulation(model, stored.sample, options), options, {}
        self._stored, self._folder, sample = stored, folder, self.formulation.problem
        engine = named_engine(options.engine) or TiledEngine()
        assert isinstance(engine, TiledEngine)
        engine.require(features_of(sample))
        tiling, self._neighbours = engine.tile(sample.covariance, sample.sites, stored.used)
        if options.engine == "auto" and self._neighbours.mean() > _MOST_NEIGHBOURS:
            raise UnsupportedError(
                "Only a short support can be streamed.", remedy="Krige this request in memory."
            )
        self.engine, self._layout = engine, TileLayout(engine, sample.covariance, tiling)

    def krige_each(self, queries: Iterable[Query]) -> Iterator[Kriged]:
        stored = StoredQueries(self._layout.tiling, self._folder / "queries")
        for query in queries:
            stored.add(query)
        self._stored.sort(self._layout.tiling, self.formulation)
        try:
            with checkpoints(self._folder / "tiles"):
                self._krige_tiles(stored)
        except SingularSitesError as error:
            raise diagnostics.singular(np.array(error.sites), self.formulation.bound) from None
        return map(stored.answer, range(stored.count))

    def system_around(self, query: Query) -> KrigingSystem:
        low, high = query.sites.bounds()
        margin = self._layout.halos.max() * self._layout.covariance.reach
        window = self._stored.window(Box(low.min(axis=0), high.max(axis=0)).widened(margin))[1]
        if not len(window):
            window = self.formulation.problem[:1]  # out of range, any datum will do
        engine = choose_engine("auto", window)[0]
        return KrigingSystem(window, engine, self.regression)

    def _krige_tiles(self, queries: StoredQueries) -> None:
        layout, sample = self._layout, self.formulation.problem
        moments: dict[int, Floats] = {}
        files: dict[int, Any] = {}

        def unit(index: int) -> tuple[Any, ...]:
            own = queries.of_tile(index)
            rows, problem = self._stored.window(layout.box(index, *(query.sites for _, query in own)))
            return Tile(problem, self.engine.solver, layout.tiling.cores[index], rows), own

        def run(indices: Iterable[int]) -> Iterator[tuple[int, Arrays]]:
            stage = Stage("Kriging tiles", len(indices := list(indices)))
            for index, arrays, files[index] in map_resumable(_krige_and_solve, unit, indices):
                moments[index] = arrays["moments"]
                yield index, arrays
                stage.advance()

        def regression(correction: Floats | float = 0.0) -> Regression:
            return Regression.of(
                np.sum([moments[i] for i in sorted(moments)], axis=0) + correction, sample.prior
            )

        with self.timed("probe"):
            layout.probe(self._stored.window, sample.sites, self._neighbours)
        with self.timed("tiles"):
            verified = layout.verify(run, lambda: regression().residual_weights)
        for path in files.values():
            queries.add_answers(load(path)["records"])
        self.regression, stored = regression(verified.correction[sample.values.shape[1] :]), self._stored
        self.notices = [
            *self.formulation.bound.notices,
            *choice_notices(self.options.engine, self.engine),
            *diagnostics.weak_rows(verified.weak_rows, verified.digits),
        ]
        self.report = self._report(
            seconds=0.0,
            solver=layout.backend,
            sizes=layout.sizes(verified),
            phase_seconds=self.seconds,
            rows_used=stored.used,
            rows_dropped=stored.rows - stored.used,
            rows_merged=stored.merged,
        )


def _krige_and_solve(tile: Tile, queries: list[tuple[Floats, Query]]) -> Arrays:
    solver, own = tile.factor(), tile.own
    columns = solver.prepare(tile.problem.columns)
    assert columns.solved is not None
    records = [answer_records(labels, krige_columns(solver, columns, query)) for labels, query in queries]
    return {
        "records": np.vstack(records) if records else np.empty((0, 1)),
        "moments": tile.problem.trend[own].T @ columns.solved[own],
        **tile.seam(solver, columns),
    }
