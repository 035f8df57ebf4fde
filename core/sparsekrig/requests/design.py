"""Where to sample next, as a request: from data and a model, or from a stored field."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pydantic import ConfigDict, Field

from sparsekrig.design.options import DesignOptions, SamplingDesign
from sparsekrig.design.run import Designer, DesignSize
from sparsekrig.engines.costs import Plan
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.requests.base import Prepared
from sparsekrig.requests.datasets.data import LoadedData, annotate, read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.targets import LoadedTargets, TargetsInput, read_targets
from sparsekrig.requests.inquiry import Conditioned, Inquiry, PosedField, PreparedInquiry
from sparsekrig.requests.prediction import EXAMPLE_DATA, EXAMPLE_MODEL, ConditionRequest, options_of

_FIELD: dict[str, Any] = {"data": EXAMPLE_DATA, "model": EXAMPLE_MODEL}
_ANYWHERE: dict[str, Any] = {"targets": {"grid": {"bbox": [0, 0, 9, 6], "cell": 1}}, "count": 3}
_LISTED: dict[str, Any] = _ANYWHERE | {
    "candidates": {"coordinates": [[5, 3], [8, 5], [3, 4], [8, 2]]},
    "threshold": 4.5,
    "stations": True,
}


class DesignInquiry(Inquiry[SamplingDesign]):
    """Without `candidates`, samples may be taken at any target."""

    def __init__(
        self,
        places: LoadedTargets,
        candidates: LoadedTargets | None,
        options: DesignOptions,
        posed: PosedField,
    ) -> None:
        super().__init__(posed)
        self._places, self._candidates = places, candidates
        self._job = self.planned, places.targets, candidates.targets if candidates else None, options
        self._size = DesignSize(*self._job)
        self.memory_bytes = self.bytes_at(places) + self.bytes_at(candidates or places)

    def plan(self, *, conditioned: bool) -> Plan:
        return self._size.plan(conditioned=conditioned)

    def check(self) -> Callable[[Posterior], SamplingDesign]:
        designer = Designer(*self._job)
        return lambda field: self._finish(designer.run(field))

    def _finish(self, design: SamplingDesign) -> SamplingDesign:
        """Count the candidates as the user does, and add their file's other columns and the names of axes."""
        places, offered, source = self._places, self._candidates or self._places, self.observations.source
        rows = np.array(design.candidate, np.int64) - 1
        rows = rows if offered.kept is None else np.flatnonzero(offered.kept)[rows]
        carried = {name: column.take(rows) for name, column in offered.restored.get("carried", {}).items()}
        assert design.data_places is not None
        assert design.target_places is not None
        names = {"coordinate_names": tuple(source.coordinates or ()) if source else None}
        fields = _naming(offered) | {
            "candidate": (rows + 1).tolist(),
            "carried": carried,
            "data_places": design.data_places.model_copy(update=names),
            "target_places": design.target_places.model_copy(update=_naming(places)),
        }
        inputs = {"candidates": offered.inputs["targets"]} if self._candidates and offered.inputs else {}
        notices = list(dict.fromkeys(places.notices + offered.notices))
        return annotate(design.model_copy(update=fields), notices, places.inputs | inputs)


def _naming(places: LoadedTargets) -> dict[str, Any]:
    return {name: places.restored[name] for name in ("crs", "coordinate_names") if name in places.restored}


class FieldDesignRequest(DesignOptions):
    """Where to sample next, for a field that is already conditioned."""

    model_config = ConfigDict(json_schema_extra={"examples": [_ANYWHERE, _LISTED]})

    targets: TargetsInput = Field(description="Where the map is to improve.")
    candidates: TargetsInput | None = Field(
        None, description="Where samples may be taken. By default at any target."
    )

    def prepare_on(
        self, posed: PosedField, sources: Sources, stored: Callable[[], Conditioned]
    ) -> Prepared[SamplingDesign]:
        """Read and check the targets. `stored` gives the field, and is called only by the work."""
        return PreparedInquiry(posed, self._inquire(sources, posed.observations)[1], stored)

    def _inquire(
        self, sources: Sources, observations: LoadedData
    ) -> tuple[LoadedTargets, Callable[[PosedField], DesignInquiry]]:
        places = read_targets(self.targets, sources, observations)
        candidates = read_targets(self.candidates, sources, observations) if self.candidates else None
        return places, partial(DesignInquiry, places, candidates, options_of(self, DesignOptions))


class DesignRequest(FieldDesignRequest, ConditionRequest):
    """The next places to sample: those that most lower the mean variance, or the misclassified share."""

    model_config = ConfigDict(json_schema_extra={"examples": [_FIELD | _ANYWHERE, _FIELD | _LISTED]})

    def prepare(self, sources: Sources) -> Prepared[SamplingDesign]:
        observations = read_data(self.data, sources, self.crs, self.barriers)
        places, inquire = self._inquire(sources, observations)
        return PreparedInquiry(self.pose(observations, places.targets, PredictOptions()), inquire)

    def run(self, sources: Sources) -> SamplingDesign:
        return self.prepare(sources).run()
