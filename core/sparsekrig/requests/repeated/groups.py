"""Many maps at once: the request is run on each group. One that fails is named, and the others go on."""

import secrets
import time
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsekrig.engines.costs import Plan
from sparsekrig.errors import SparsekrigError, enumerate_words
from sparsekrig.groups.results import (
    FailedGroup,
    Grouped,
    GroupedCrossValidation,
    GroupedMaps,
    GroupedPrediction,
    GroupedSimulation,
    GroupsReport,
    as_group,
)
from sparsekrig.groups.split import GroupData, split
from sparsekrig.io.limits import require_count
from sparsekrig.io.write.labels import label_column
from sparsekrig.kriging.planning import BYTES_PER_LAYER
from sparsekrig.kriging.presentation import Samples
from sparsekrig.kriging.results import Map, combine_arrays
from sparsekrig.problem.labels import Label, label_text
from sparsekrig.requests.base import Prepared
from sparsekrig.requests.datasets.data import LoadedData, annotate
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.repeated.group_targets import GroupTargets
from sparsekrig.requests.repeated.one_model import OneModel, SharedFit, most_telling
from sparsekrig.requests.repeated.runs import Run
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Indices, Notice, Result

_MOST_TOLD = 20  # failures with their causes, among the warnings of the whole


class PreparedGroups(Prepared[Any]):
    def __init__(self, request: Any, observations: LoadedData, sources: Sources, kind: type[Grouped]) -> None:
        """`kind` is the class of the result."""
        self._observations, self._kind, data = observations, kind, observations.data.first
        self._groups, self._notices = split(data)
        self._targets, self._seed, self._result_bytes = None, getattr(request, "seed", None), 0
        if kind in (GroupedPrediction, GroupedSimulation):
            self._targets = GroupTargets(request.targets, sources, observations, self._groups)
            self._groups = [group for group in self._groups if self._targets.wants(group.label)]
            self._require_room(request, self._targets.results(len(self._groups)))
        if kind is GroupedSimulation and self._seed is None:
            self._seed = secrets.randbits(32)
        fitting, targets = None, self._targets.fitted_to if self._targets else None
        if request.shared_model and isinstance(request.model, str):
            sets = most_telling([group.data for group in self._groups])
            fitting = SharedFit(request, sets, observations, targets, data.categorical)
        self._runs = OneModel(
            request,
            lambda request: [self._run_of(request, group) for group in self._groups],
            f"{len(self._groups):,} groups",
            fitting,
        )
        self.memory_bytes = self._runs.memory_bytes

    def _require_room(self, request: Any, targets: int) -> None:
        data, drawn = self._observations.data.first, getattr(request, "count", 1)
        require_count("values", drawn * targets)
        layers = 2 + request.further_layers(data.coordinates.shape[1], 1) + len(data.labels.get("values", ()))
        self._result_bytes = (
            BYTES_PER_LAYER * targets * (layers + drawn * getattr(request, "realisations", 1))
        )
        require_memory(
            self._result_bytes,
            f"The maps of {len(self._groups):,} groups, with {targets:,} targets in all,",
            remedy="Use fewer groups or targets at a time.",
        )

    def _run_of(self, request: Any, group: GroupData) -> Run:
        own = self._observations.part(group.data)
        if self._kind is GroupedCrossValidation and group.rows is not None:
            request = request.for_rows(group.rows, self._observations.data.rows)
        if self._seed is not None:  # it follows from the label, so other groups do not change the draws
            key = [self._seed, zlib.crc32(label_text(group.label).encode())]
            request = request.model_copy(
                update={"seed": int(np.random.SeedSequence(key).generate_state(1)[0])}
            )
        places = partial(self._targets.of, group.label, own) if self._targets else lambda: None
        return Run(request, own, places, group.rows)

    def plan(self) -> Plan:
        return self._runs.plan(self._result_bytes)

    def run(self) -> Any:
        start, fields, groups, errors = time.perf_counter(), dict[str, Any](), [], []
        for group, outcome in zip(self._groups, self._runs.results(), strict=True):
            if isinstance(outcome, SparsekrigError):
                notice = Notice(
                    code="group-failed", message=f"Group {group.label!r} has no result. {outcome}"
                )
                groups.append(FailedGroup(label=group.label, warnings=[notice]))
                errors.append(outcome)
                continue
            if isinstance(outcome, Map):
                fields = fields or self._places(outcome)
            groups.append(self._labelled(outcome, group, fields))
        if len(errors) == len(groups):
            raise _all_failed(self._groups, errors)
        whole = self._targets.whole if self._targets else None
        fields |= {"seed": self._seed} if self._kind is GroupedSimulation else {}
        fields |= {
            "warnings": [*self._notices, *self._runs.notices, *_summed_up(groups)],
            "report": _report(groups, time.perf_counter() - start, self._runs.summary),
        }
        result = self._kind.model_construct(**fields, by=self._observations.group_name, groups=groups)
        if isinstance(result, GroupedPrediction) and not result.stacked:
            columns = result.columns()
            result = result.model_copy(update={name: columns.get(name) for name in ("mean", "variance")})
        return self._observations.finish(annotate(result, whole.notices, whole.inputs) if whole else result)

    def _places(self, first: Map) -> dict[str, Any]:
        """Return the fields of a `Map` at all targets. Those of a cross-validation are the data's rows."""
        fields = {name: getattr(first, name) for name in Map.model_fields.keys() - Result.model_fields.keys()}
        data = self._observations.data.first
        fields["samples"] = None if data.each else Samples.of(data, self._observations.crs)
        if self._targets:
            by, labels = self._targets.carried
        else:
            by, labels, fields["coordinates"] = data.by, data.labels.get("by", ()), data.coordinates
        if by is not None and self._observations.group_name not in fields["carried"] and not fields["grid"]:
            fields["carried"] = fields["carried"] | {self._observations.group_name: label_column(by, labels)}
        return fields

    def _labelled(self, result: Result, group: GroupData, places: dict[str, Any]) -> Any:
        """Return a group's result, with only its own targets if it has such."""
        if not issubclass(self._kind, GroupedMaps):
            return as_group(result, label=group.label)
        own: Indices | None = self._targets.indices(group.label) if self._targets else group.rows
        fields = {"coordinates": places["coordinates"], "carried": {}}  # one copy serves all groups
        if own is not None:
            if self._targets:
                result = combine_arrays([result], lambda values: values[..., own])
            polygons = places["polygons"] and [places["polygons"][index] for index in own]
            fields |= {"coordinates": places["coordinates"][own], "grid": None, "polygons": polygons}
        return as_group(result, **fields, label=group.label, targets=None if own is None else own.tolist())


def _all_failed(groups: Sequence[GroupData], errors: Sequence[SparsekrigError]) -> SparsekrigError:
    first = errors[0]
    return type(first)(f"No group has a result. In {groups[0].label!r}: {first.detail}", remedy=first.remedy)


def _report(groups: Sequence[Any], seconds: float, fit: dict[str, Any] | None) -> GroupsReport:
    answered = [group for group in groups if not isinstance(group, FailedGroup)]
    failed = [group.label for group in groups if isinstance(group, FailedGroup)]
    report, first = GroupsReport(seconds=seconds, groups=len(groups), failed=failed), answered[0].report
    if not isinstance(answered[0], Map) or any(group.report.model != first.model for group in answered):
        return report
    trend = first.trend.model_copy(update={"coefficients": None})
    return report.model_copy(
        update={"model": first.model, "trend": trend, "transform": first.transform, "fit": fit}
    )


def _summed_up(groups: Sequence[Any]) -> Iterator[Notice]:
    """Yield the failures, and each other kind of warning once, with the groups that have it."""
    failed = [group for group in groups if isinstance(group, FailedGroup)]
    yield from (group.warnings[0] for group in failed[:_MOST_TOLD])
    if others := [group.label for group in failed[_MOST_TOLD:]]:
        yield Notice(code="group-failed", message=f"Nor have {_listed(others)}: see `report.failed`.")
    kinds: dict[str, dict[Label, list[str]]] = defaultdict(lambda: defaultdict(list))
    for group in groups:
        for notice in () if isinstance(group, FailedGroup) else group.warnings:
            kinds[notice.code][group.label].append(notice.message)
    for code, messages in kinds.items():
        (label, first), *rest = messages.items()
        if len(messages) == len(groups) - len(failed) > 1 and all(own == first for _, own in rest):
            yield from (Notice(code=code, message=message) for message in first)
        else:
            likewise = f" Likewise in {_listed(other for other, _ in rest)}." if rest else ""
            yield Notice(code=code, message=f"In group {label!r}: {' '.join(first)}{likewise}")


def _listed(labels: Iterable[Label]) -> str:
    return enumerate_words(map(repr, labels))
