"""Fitting as a request."""

import math
from functools import partial
from typing import Any

from pydantic import ConfigDict, Field

from sparsekrig.categories.indicators import require_suits_classes
from sparsekrig.engines.costs import Plan
from sparsekrig.fitting.fit import fit_model, plan_fit
from sparsekrig.fitting.results import Fit, FitOptions
from sparsekrig.groups.results import GroupedFit
from sparsekrig.groups.split import split
from sparsekrig.requests.base import PlanAndRun, Prepared, Request
from sparsekrig.requests.datasets.barriers import BarriersInput
from sparsekrig.requests.datasets.data import DataInput, LoadedData, VariablesData, count_rows, read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.targets import LoadedTargets, TargetsInput, read_targets
from sparsekrig.requests.model_forms import ModelChoice
from sparsekrig.requests.prediction import options_of
from sparsekrig.requests.repeated.groups import PreparedGroups
from sparsekrig.requests.repeated.one_model import SharedFit, most_telling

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
    barriers: BarriersInput = None  # type: ignore[assignment]
    model: ModelChoice = Field(
        "auto", description='The start of the fit, or a family such as "spherical". "auto" tries several.'
    )
    targets: TargetsInput | None = Field(
        None, description="For auto: where the model is to predict. Only their places are used."
    )

    def run(self, sources: Sources) -> Fit | GroupedFit:
        return self._prepared(sources).run()

    def _prepared(self, sources: Sources) -> Prepared[Any]:
        observations = read_data(self.data, sources, self.crs, self.barriers)
        if (grouped := observations.data.first.grouped) and not self.shared_model:
            return PreparedGroups(self, observations, sources, GroupedFit)
        places = read_targets(self.targets, sources, observations) if self.targets and not grouped else None
        return self.prepare_at(observations, places)

    def prepare_at(self, observations: LoadedData, places: LoadedTargets | None) -> Prepared[Fit]:
        """Return the work of fitting one model: to plain values, or to all groups and classes together."""
        data, targets = observations.data, places.targets if places else None
        if (first := data.first).categorical:
            require_suits_classes(first, self, {})
        if first.grouped or first.categorical:
            sets = most_telling([group.data for group in split(first)[0]] if first.grouped else [first])
            shared = SharedFit(self, sets, observations, targets, first.categorical)
            return PlanAndRun(shared.plan, lambda: observations.finish(shared.run()))
        options = options_of(self, FitOptions, crs=observations.crs, barriers=observations.barriers)
        return PlanAndRun(
            partial(plan_fit, data.rows, self.model, self),
            lambda: observations.finish(fit_model(self.model, data, options, targets)),
        )

    def plan(self, sources: Sources) -> Plan:
        if getattr(self.data, "by", None) is not None or getattr(self.data, "each", None):
            return self._prepared(sources).plan()
        named = (
            self.data.variables if isinstance(self.data, VariablesData) else getattr(self.data, "value", None)
        )
        variables = len(named) if isinstance(named, dict | list) else 0
        return plan_fit(count_rows(self.data, sources), self.model, self, variables)
