"""Runs that all take one model, which is fitted to them together unless it is given."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsekrig.categories import indicators
from sparsekrig.engines.costs import Plan
from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.fitting.results import Fit, FitOptions
from sparsekrig.groups.shared_model import fit_shared, plan_shared_fit, without_transform
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.requests.datasets.data import LoadedData
from sparsekrig.requests.repeated.runs import Run, Runs
from sparsekrig.requests.stand_in import stand_in, with_trend_of_prior
from sparsekrig.schema import Notice


def for_indicators(request: Any) -> Any:
    """Indicators take no transform, and a trend only if it is asked for: it would soon leave [0, 1]."""
    model = request.model if isinstance(request.model, str) else without_transform(request.model)
    return request.model_copy(update={"model": model, "transform": "none", "trend": request.trend})


def most_telling(sets: Sequence[Data]) -> list[Data]:
    """Return the values to fit one model to: those with most rows first, and classes as their indicators."""
    found: list[Data] = []
    for data in sorted(sets, key=lambda data: -np.count_nonzero(~np.isnan(data.values))):
        with suppress(InputError):  # its group will fail, and say why
            found += by_balance(list(indicators.of_classes(data).values())) if data.categorical else [data]
    return found or list(indicators.of_classes(sets[0]).values())


def by_balance(sets: Sequence[Data]) -> list[Data]:
    """Return indicators with those first that are 1 in about half of the rows."""
    return sorted(sets, key=lambda data: abs(indicators.share(data) - 0.5))


@dataclass(frozen=True)
class SharedFit:
    """The fit of a request's model to several sets of values together."""

    request: Any
    sets: Sequence[Data]  # those that tell most come first
    observations: LoadedData  # of which the sets are parts
    targets: Targets | None
    of_indicators: bool

    def __post_init__(self) -> None:
        if self.sets[0].varying:
            raise UnsupportedError(
                "One model cannot be fitted to several groups while `varying` is given.",
                remedy="Give the model, or leave out `shared_model`.",
            )

    @cached_property
    def options(self) -> FitOptions:
        """A transform is taken only if it is named: what suits one set may not even exist for another."""
        request = for_indicators(self.request) if self.of_indicators else self.request
        kind = FitOptions if isinstance(request, FitOptions) else FieldOptions
        given = {name: getattr(request, name) for name in kind.model_fields.keys() & request.model_fields_set}
        if kind is FieldOptions and request.model != "auto":  # as for one field, the engine is the map's
            given.pop("engine", None)
        given |= {"crs": self.observations.crs, "barriers": self.observations.barriers}
        given |= {"transform": "none"} if request.model == "auto" and request.transform_is_open else {}
        return with_trend_of_prior(self.sets[0], FitOptions.model_construct(**given))

    def plan(self) -> Plan:
        return plan_shared_fit([data.rows for data in self.sets], self.request.model)

    def run(self) -> Fit:
        model, sets = self.request.model, self.sets
        return fit_shared(model, sets, self.options, self.targets, of_indicators=self.of_indicators)


class OneModel:
    """Until the model is fitted, the runs are checked and planned with a stand-in for it."""

    def __init__(
        self, request: Any, runs_of: Callable[[Any], Sequence[Run]], stage: str, fitting: SharedFit | None
    ) -> None:
        """`runs_of` gives the runs of a request. Without `fitting`, each may fit a model of its own."""
        self._request, self._runs_of, self._stage = request, runs_of, stage
        self._fitting = fitting if isinstance(request.model, str) else None
        self.fit: Fit | None = None
        if self._fitting:
            options = self._fitting.options
            model = stand_in(self._fitting.sets[0], options, request.model)
            request = request.model_copy(update={"model": model, "trend": options.trend})
        self._runs = Runs(runs_of(request), stage)
        self.memory_bytes = self._runs.memory_bytes

    def plan(self, result_bytes: float = 0) -> Plan:
        plan = self._runs.plan()
        memory, seconds = plan.memory_bytes + int(result_bytes), plan.seconds
        if self._fitting:
            fitting = self._fitting.plan()
            memory, seconds = max(memory, fitting.memory_bytes), seconds + fitting.seconds
        return plan.model_copy(update={"memory_bytes": memory, "seconds": seconds})

    def results(self) -> Iterator[Any]:
        """Fit if need be, and return what `Runs.results` yields."""
        if self._fitting:
            del self._runs
            self.fit = fit = self._fitting.run()
            fitted = self._request.model_copy(update={"model": fit.model, "trend": fit.trend})
            self._runs = Runs(self._runs_of(fitted), self._stage)
        return self._runs.results()

    @property
    def notices(self) -> list[Notice]:
        """Those of the fit."""
        return self.fit.warnings if self.fit else []

    @property
    def summary(self) -> dict[str, Any] | None:
        """What a report tells of the fit."""
        return self.fit.summary().model_dump(mode="json") if self.fit else None
