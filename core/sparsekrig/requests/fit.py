"""Fitting as a request."""

import math
from typing import Any

from pydantic import ConfigDict, Field

from sparsekrig.engines.costs import Plan
from sparsekrig.fitting.fit import fit_model, plan_fit
from sparsekrig.fitting.results import Fit, FitOptions
from sparsekrig.requests.base import Request
from sparsekrig.requests.datasets.data import DataInput, VariablesData, count_rows, read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.targets import TargetsInput, read_targets
from sparsekrig.requests.model_forms import ModelChoice
from sparsekrig.requests.prediction import options_of

_PLACES = [[x + 0.3 * (y % 2), y] for y in range(5) for x in range(6)]
_DATA: dict[str, Any] = {
    "coordinates": _PLACES,
    "values": [round(math.sin(x) + math.cos(0.8 * y) + 0.3 * math.sin(9 * x * y), 2) for x, y in _PLACES],
}
_START: dict[str, Any] = {"type": "sum", "terms": [{"type": "nugget"}, {"type": "matern", "nu": 1.5}]}
_EXAMPLES: list[Any] = [{"data": _DATA, "model": _START, "fixed": ["/terms/1/nu"]}, {"data": _DATA}]


class FitRequest(Request, FitOptions):
    """Fit a covariance model from a start, or choose one automatically."""

    model_config = ConfigDict(json_schema_extra={"examples": _EXAMPLES})

    data: DataInput
    model: ModelChoice = Field(
        "auto", description='The start of the fit, or a family such as "spherical". "auto" tries several.'
    )
    targets: TargetsInput | None = Field(
        None, description="For auto: where the model is to predict. Only their places are used."
    )

    def run(self, sources: Sources) -> Fit:
        observations = read_data(self.data, sources, self.crs)
        targets = None if self.targets is None else read_targets(self.targets, sources, observations).targets
        options = options_of(self, FitOptions, crs=observations.crs)
        return observations.finish(fit_model(self.model, observations.data, options, targets))

    def plan(self, sources: Sources) -> Plan:
        named = (
            self.data.variables if isinstance(self.data, VariablesData) else getattr(self.data, "value", None)
        )
        variables = len(named) if isinstance(named, dict | list) else 0
        return plan_fit(count_rows(self.data, sources), self.model, self, variables)
