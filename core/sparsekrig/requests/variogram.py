"""Empirical variograms as a request."""

from typing import Any

from pydantic import ConfigDict, Field

from sparsekrig.engines.costs import Plan
from sparsekrig.fitting.least_squares.run import VariogramOptions, estimate_variogram
from sparsekrig.requests.base import Request
from sparsekrig.requests.datasets.data import DataInput, count_rows, read_data
from sparsekrig.requests.datasets.labels import with_labels_read
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.model_forms import ModelChoice
from sparsekrig.requests.prediction import EXAMPLE_DATA, options_of
from sparsekrig.runtime.threads import thread_count
from sparsekrig.variograms.options import Variogram
from sparsekrig.variograms.views import BYTES_PER_PAIR, MAP_PAIRS

_SECONDS_PER_PAIR = 6e-9
_SECONDS_PER_FIT = 0.5
_EXAMPLES: list[Any] = [
    {"data": EXAMPLE_DATA, "bins": [0, 4, 6, 9]},
    {
        "data": EXAMPLE_DATA,
        "bins": 3,
        "directions": [45, {"azimuth": 90, "tolerance": 30}],
        "estimator": "cressie",
    },
]


class VariogramRequest(Request, VariogramOptions):
    """Empirical variograms of trend residuals; for several variables, their cross-variograms too."""

    model_config = ConfigDict(json_schema_extra={"examples": _EXAMPLES})

    data: DataInput
    model: ModelChoice | None = Field(
        None, description='Also fit this start or family by least squares, or with "auto" the best of a few.'
    )

    def run(self, sources: Sources) -> Variogram:
        observations = read_data(self.data, sources, self.crs)
        holes = self.downhole and with_labels_read(self.downhole, observations.source, sources)
        options = options_of(self, VariogramOptions, crs=observations.crs, downhole=holes)
        return observations.finish(estimate_variogram(observations.data, options, self.model))

    def plan(self, sources: Sources) -> Plan:
        rows = count_rows(self.data, sources)
        pairs = min(rows**2 / 2, self.max_pairs)
        seconds = _SECONDS_PER_PAIR * pairs * (1 + len(self.directions) / 2) / thread_count() + 5e-6 * rows
        listed = min(rows**2 / 2, 2 * MAP_PAIRS) * (self.cloud or self.map)
        seconds += 1e-6 * (listed + 5 * rows) * (self.cloud + self.map)
        return Plan(
            engine="none",
            exact=pairs < self.max_pairs,
            memory_bytes=400 * rows + int(min(5e7, 50 * pairs) + BYTES_PER_PAIR * listed),
            seconds=seconds + _SECONDS_PER_FIT * (self.model is not None) * (1 + len(self.directions)),
        )
