"""Indicator kriging: a prediction whose `exceedance` comes from the kriged indicator of each threshold."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from sparsekrig.categories import indicators
from sparsekrig.categories.corrections import correction_of, in_order, told
from sparsekrig.engines.costs import Plan
from sparsekrig.errors import InputError, enumerate_words
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.kriging.planning import BYTES_PER_LAYER
from sparsekrig.kriging.results import Prediction
from sparsekrig.requests.base import Prepared
from sparsekrig.requests.datasets.data import LoadedData
from sparsekrig.requests.datasets.targets import LoadedTargets
from sparsekrig.requests.repeated.categories import about_indicators, indicator_runs
from sparsekrig.requests.repeated.one_model import OneModel, SharedFit, by_balance, for_indicators
from sparsekrig.requests.repeated.runs import succeeded
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Indices, Notice

_MEANS_ALONE = dict(PredictOptions(variance=False))


class PreparedIndicators(Prepared[Prediction]):
    """All else in the result is that of the same request without `indicators`."""

    def __init__(self, request: Any, observations: LoadedData, places: LoadedTargets) -> None:
        if not request.thresholds:
            raise InputError("`indicators` needs thresholds.", remedy="Give them, as in --thresholds 50,100.")
        data, self._thresholds = observations.single("Indicator kriging"), request.thresholds
        averaged = {"blocks or polygons, whose mean has no indicator": places.targets.support != "point"}
        indicators.require_suitable("Indicator kriging", data, request, averaged)
        self._result_bytes = 3 * BYTES_PER_LAYER * len(self._thresholds) * places.count
        subject = f"{len(self._thresholds)} indicators at {places.count:,} targets"
        require_memory(self._result_bytes, subject, remedy="Ask for fewer.")
        plain = request.model_copy(update={"indicators": False, "thresholds": ()})
        bare = LoadedTargets(places.targets, places.count)
        self._values = plain.prepare_at(observations, bare)
        self._request, self._observations, self._places = for_indicators(plain), observations, places
        self._levels = np.unique(self._thresholds)
        self._sets = indicators.at_thresholds(data, self._levels.tolist())
        self._shares = np.array([indicators.share(each) for each in self._sets])
        self._varying = np.flatnonzero((self._shares > 0) & (self._shares < 1))
        one_model = request.shared_model or not isinstance(request.model, str)
        self._parts = [self._varying][: len(self._varying)] if one_model else list(self._varying[:, None])
        self.memory_bytes = 2 * self._values.memory_bytes

    def _runs_at(self, levels: Indices) -> OneModel:
        """Return the kriging of these indicators, under one model."""
        request, sets = self._request, [self._sets[level] for level in levels]
        fitting = SharedFit(request, by_balance(sets), self._observations, self._places.targets, True)
        return OneModel(
            request.model_copy(update=_MEANS_ALONE),
            lambda request: indicator_runs(request, self._observations, sets, self._places),
            "Kriging indicators",
            fitting,
        )

    def plan(self) -> Plan:
        plan = self._values.plan()
        if not self._parts:
            return plan
        own = self._runs_at(self._parts[0]).plan(self._result_bytes)
        seconds = plan.seconds + len(self._parts) * own.seconds
        both = {"memory_bytes": plan.memory_bytes + own.memory_bytes, "seconds": seconds}
        return plan.model_copy(update=both | {"exact": plan.exact and own.exact})

    def run(self) -> Prediction:
        start, result = time.perf_counter(), self._values.run()
        results, notices = self._kriged()
        estimates = self._shares[:, None] + 0 * result.mean  # null where the mean is
        models: list[Any] = [None] * len(self._levels)
        for index, own in results.items():
            estimates[index], models[index] = own.mean, own.report.model
        corrected, asked = in_order(estimates), np.searchsorted(self._levels, self._thresholds)
        correction = correction_of(estimates, corrected)
        notices += told(correction, "order-corrected", "left [0, 1], or rose from one threshold to the next")
        if len(beyond := np.delete(self._levels, self._varying)):
            message = (
                f"All data lie on one side of {_listed(beyond)}, so the indicators give a chance of 0 or 1 "
                "there. They know nothing beyond the range of the data."
            )
            notices.append(Notice(code="threshold-beyond-data", message=message))
        report = {
            "seconds": time.perf_counter() - start,
            "correction": correction,
            "indicator_models": [models[index] for index in asked],
        }
        fields = {
            "exceedance": corrected[asked],
            "thresholds": self._thresholds,
            "warnings": list(dict.fromkeys([*result.warnings, *notices])),
            "report": result.report.model_copy(update=report),
        }
        return self._places.finish(result.model_copy(update=fields))

    def _kriged(self) -> tuple[dict[int, Prediction], list[Notice]]:
        """An indicator with few ones may allow no fit. It then takes the model that suits all together."""
        results, notices = dict[int, Prediction](), list[Notice]()

        def krige(levels: Indices) -> dict[int, Prediction]:
            runs = self._runs_at(levels)
            found = dict(zip(levels.tolist(), map(succeeded, runs.results()), strict=True))
            start = f"For the indicator at {_listed(self._levels[levels])}: "
            notices.extend(Notice(code=each.code, message=start + each.message) for each in runs.notices)
            return found

        for levels in self._parts:
            with suppress(*[InputError] * (len(self._parts) > 1)):
                results |= krige(levels)
        if failed := [level for level in self._varying if level not in results]:
            results = krige(self._varying) | results
            message = (
                f"No model could be fitted to the indicator at {_listed(self._levels[failed])} alone, so it "
                "has one that was fitted to all indicators together."
            )
            notices.append(Notice(code="indicator-model-shared", message=message))
        return results, about_indicators(list(results.values())) + notices


def _listed(levels: Any) -> str:
    return enumerate_words(f"{level:.15g}" for level in levels)
