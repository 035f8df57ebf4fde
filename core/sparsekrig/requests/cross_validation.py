"""Cross-validation as a request."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

from pydantic import ConfigDict

from sparsekrig.categories.results import CategoryCrossValidation
from sparsekrig.cross_validation.groups import factors_needed
from sparsekrig.cross_validation.run import CrossValidation, cross_validate, held_out_variable
from sparsekrig.cross_validation.schemes import CrossValidationOptions, LeaveGroupOut, SpatialBlocks
from sparsekrig.engines.costs import Plan
from sparsekrig.engines.features import Question
from sparsekrig.groups.results import GroupedCrossValidation
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.problem.inputs import require_length
from sparsekrig.requests.base import Prepared
from sparsekrig.requests.datasets.data import LoadedData, read_data
from sparsekrig.requests.datasets.labels import with_labels_read
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.inquiry import Inquiry, PosedField, PreparedInquiry
from sparsekrig.requests.prediction import EXAMPLE_DATA, EXAMPLE_MODEL, ConditionRequest, options_of
from sparsekrig.requests.repeated.categories import PreparedCategoryCrossValidation
from sparsekrig.requests.repeated.groups import PreparedGroups
from sparsekrig.schema import Indices

_SOLVES = 10  # a solve for each row takes about as long as so many folds
_FIELD: dict[str, Any] = {"data": EXAMPLE_DATA, "model": EXAMPLE_MODEL}
_EXAMPLES: list[Any] = [_FIELD, _FIELD | {"scheme": {"type": "k_fold", "folds": 3, "seed": 1}}]


class _CrossValidationInquiry(Inquiry[CrossValidation]):
    def __init__(self, options: CrossValidationOptions, posed: PosedField) -> None:
        super().__init__(posed)
        formulation, self._options = self.planned.formulation, options
        variable = formulation.variables[held_out_variable(formulation, options.variable)]
        self._sites, scheme = variable.observations.sites, options.scheme
        self._folds = getattr(scheme, "folds", 0)
        if isinstance(scheme, LeaveGroupOut):
            groups = scheme.numbers(variable.data.rows, variable.observations.rows[self._sites.is_value])
            self._folds = factors_needed(scheme, groups, formulation.problem, self.planned.engine) or _SOLVES

    def plan(self, *, conditioned: bool) -> Plan:
        """Each row is a target once, and each fold is factorised beside the factor of all data."""
        once = self.planned.plan(Question(len(self._sites)), conditioned=conditioned)
        folds = self._folds
        scaled = {
            "memory_bytes": once.memory_bytes * (2 if folds else 1),
            "seconds": once.seconds * (1 + folds / 3),
        }
        return once.model_copy(update=scaled)

    def check(self) -> Callable[[Posterior], CrossValidation]:
        scheme, source = self._options.scheme, self.observations.source
        if isinstance(scheme, SpatialBlocks) and scheme.size is not None:
            scheme.assign(self._sites.points[self._sites.is_value])
        names = {"coordinate_names": tuple(source.coordinates or ()) if source else None}
        return lambda field: cross_validate(field, self._options).model_copy(update=names)


class CrossValidationRequest(ConditionRequest, CrossValidationOptions):
    """Each row predicted from the others. The model is kept, or fitted once; the trend is estimated anew."""

    model_config = ConfigDict(json_schema_extra={"examples": _EXAMPLES})

    def prepare(self, sources: Sources) -> Prepared[Any]:
        observations = read_data(self.data, sources, self.crs, self.barriers)
        request = self
        if isinstance(self.scheme, LeaveGroupOut):
            request = self._leaving_out(with_labels_read(self.scheme.groups, observations.source, sources))
        if observations.data.first.grouped:
            return PreparedGroups(request, observations, sources, GroupedCrossValidation)
        return request.prepare_at(observations)

    def _leaving_out(self, labels: Sequence[str]) -> Self:
        return self.model_copy(update={"scheme": self.scheme.model_copy(update={"groups": labels})})

    def for_rows(self, rows: Indices, count: int) -> Self:
        """Return the request for some of `count` rows of data."""
        if not isinstance(self.scheme, LeaveGroupOut) or isinstance(labels := self.scheme.groups, str):
            return self
        require_length("labels to leave out", len(labels), count)
        return self._leaving_out(tuple(labels[row] for row in rows))

    def prepare_at(self, observations: LoadedData, _: None = None) -> Prepared[Any]:
        """Return the work for data without groups."""
        if observations.data.first.categorical:
            return PreparedCategoryCrossValidation(self, observations)
        # The engine is chosen for the default question, a variance at each datum, which is the one asked.
        posed = self.pose(observations)
        return PreparedInquiry(
            posed, partial(_CrossValidationInquiry, options_of(self, CrossValidationOptions))
        )

    def run(self, sources: Sources) -> CrossValidation | CategoryCrossValidation | GroupedCrossValidation:
        return self.prepare(sources).run()
