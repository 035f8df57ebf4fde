"""Cross-validation as a request."""

from typing import Any

from pydantic import ConfigDict

from sparsekrig.cross_validation.run import CrossValidation, cross_validate
from sparsekrig.cross_validation.schemes import CrossValidationOptions
from sparsekrig.engines.costs import Plan
from sparsekrig.problem.inputs import Targets
from sparsekrig.requests.datasets.data import read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.targets import LoadedTargets
from sparsekrig.requests.prediction import EXAMPLE_DATA, EXAMPLE_MODEL, ConditionRequest, options_of

_FIELD: dict[str, Any] = {"data": EXAMPLE_DATA, "model": EXAMPLE_MODEL}
_EXAMPLES: list[Any] = [_FIELD, _FIELD | {"scheme": {"type": "k_fold", "folds": 3, "seed": 1}}]


class CrossValidationRequest(ConditionRequest, CrossValidationOptions):
    """Each row predicted from the others. The model is kept, or fitted once; the trend is estimated anew."""

    model_config = ConfigDict(json_schema_extra={"examples": _EXAMPLES})

    def run(self, sources: Sources) -> CrossValidation:
        conditioned = self.condition(sources)
        observations = conditioned.observations
        result = cross_validate(conditioned.field, options_of(self, CrossValidationOptions))
        names = tuple(observations.source.coordinates or ()) if observations.source else None
        return observations.finish(result.model_copy(update={"coordinate_names": names}))

    def _question(self, targets: Targets | None) -> tuple[Any, ...]:
        return (targets,)

    def plan(self, sources: Sources) -> Plan:
        """Each row is a target once, and each fold is factorised beside the factor of all data."""
        observations = read_data(self.data, sources, self.crs)
        data, folds = observations.data.first, getattr(self.scheme, "folds", 0)
        once = self._plan(observations, LoadedTargets(Targets(coordinates=data.coordinates), data.rows))
        scaled = {
            "memory_bytes": once.memory_bytes * (2 if folds else 1),
            "seconds": once.seconds * (1 + folds / 3),
        }
        return once.model_copy(update=scaled)
