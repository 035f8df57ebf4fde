"""A field of groups or of classes, for Python. It has no one factor, so each question is a whole request."""

from dataclasses import dataclass
from typing import Any

from sparsekrig.kriging.options import FieldOptions
from sparsekrig.models import Model
from sparsekrig.problem.inputs import Data, Targets, Variables
from sparsekrig.schema import Schema


@dataclass(frozen=True)
class FieldInputs:
    """What `condition` was given."""

    model: Model | str
    data: Data | Variables
    options: FieldOptions

    @property
    def repeated(self) -> bool:
        return self.data.first.grouped or self.data.first.categorical

    def answer(self, asked: Schema, targets: Targets | None = None) -> Any:
        """Run the request that these options belong to."""
        from sparsekrig.requests.cross_validation import CrossValidationRequest
        from sparsekrig.requests.datasets.sources import LocalSources
        from sparsekrig.requests.fit import FitRequest
        from sparsekrig.requests.prediction import PredictRequest
        from sparsekrig.requests.simulation import SimulateRequest

        kinds: tuple[Any, ...] = (PredictRequest, SimulateRequest, CrossValidationRequest, FitRequest)
        kind = next(each for each in kinds if issubclass(each, type(asked)))
        given = {
            name: getattr(part, name) for part in (self.options, asked) for name in part.model_fields_set
        }
        given |= {} if targets is None else {"targets": targets}
        return kind.model_construct(**given, model=self.model, data=self.data).run(LocalSources())
