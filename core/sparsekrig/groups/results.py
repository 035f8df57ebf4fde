"""The results of all groups, side by side."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sparsekrig.categories.results import CategoryCrossValidation, CategoryPrediction, CategorySimulation
from sparsekrig.cross_validation.run import CrossValidation
from sparsekrig.fitting.results import Fit
from sparsekrig.kriging.presentation import MapStyle
from sparsekrig.kriging.results import Map, Prediction, TrendReport
from sparsekrig.kriging.swaths import SwathPlot
from sparsekrig.models import AnyModel
from sparsekrig.models.limits import absent
from sparsekrig.models.value_transform import Transform
from sparsekrig.problem.labels import Label, label_text
from sparsekrig.schema import Notice, Report, Result, Schema, Vector
from sparsekrig.simulation.options import Simulation


class Group(Schema):
    label: Label = Field(description="As in the data. Dates are in ISO 8601.")
    targets: list[int] | None = Field(
        None,
        exclude_if=absent,
        repr=False,
        description="If each target has a group: those of this one, counted from 0. Its numbers are theirs.",
    )


class FailedGroup(Group):
    """A group without a result. Its warning gives cause and remedy."""

    mean: None = None
    variance: None = None
    warnings: list[Notice]


class GroupPrediction(Group, Prediction):
    """The prediction of one group."""


class GroupCategoryPrediction(Group, CategoryPrediction):
    """The probabilities of the classes in one group."""


class GroupSimulation(Group, Simulation):
    """The realisations of one group."""


class GroupCategorySimulation(Group, CategorySimulation):
    """The realisations of the classes in one group."""


class GroupCrossValidation(Group, CrossValidation):
    """The cross-validation of one group, whose `outliers` count its own rows."""


class GroupCategoryCrossValidation(Group, CategoryCrossValidation):
    """The cross-validation of the classes in one group."""


class GroupFit(Group, Fit):
    """The model of one group."""


def as_group(result: Result, **fields: Any) -> Any:
    """Return a result with the fields of a `Group`."""
    kind: Any = next(each for each in Group.__subclasses__() if issubclass(each, type(result)))
    return kind.model_construct(**dict(result) | fields)


class GroupsReport(Report):
    groups: int
    failed: list[Label] = Field(description="The groups that have no result.")
    model: AnyModel | None = Field(None, description="If all groups have one. Each has its own `report`.")
    trend: TrendReport | None = None
    transform: Transform | None = None
    fit: dict[str, Any] | None = Field(None, description="With `shared_model`: how that was found.")


class Grouped(Result):
    by: str = Field(description='What the groups are called in files: their column, or else "group".')
    groups: Sequence[Any]
    report: GroupsReport

    @property
    def answered(self) -> list[Any]:
        return [group for group in self.groups if not isinstance(group, FailedGroup)]

    def group(self, label: Label) -> Any:
        """Return the result of the group with this label."""
        return {label_text(group.label): group for group in self.groups}[label_text(label)]

    def titled(self, label: Label) -> str:
        return f"{self.by}={label_text(label)}"


class GroupedMaps(Grouped, Map):
    """A map for each group, one above the other. If each target has a group, they join into one map."""

    picture: ClassVar[str] = "groups"

    @property
    def stacked(self) -> bool:
        return self.answered[0].targets is None

    @property
    def class_names(self) -> tuple[Label, ...]:
        return self.answered[0].class_names

    def shown_as(self, kind: str) -> Result:
        swaths = {self.titled(g.label): own for g in self.answered if (own := getattr(g, "swaths", None))}
        return SwathPlot.of(self, swaths) if swaths and kind == "picture" else self

    def presented(self, group: Any, style: MapStyle | None = None) -> Map:
        """Return a group's map with what the whole knows of its files and of how it is to be drawn."""
        report = group.report.model_copy(update={"inputs": self.report.inputs})
        own = {"coordinate_names": self.coordinate_names, "outlines": self.outlines, "report": report}
        return group.model_copy(update=own | {"style": style or self.style})

    def layers(self) -> Iterator[tuple[Any, dict[str, NDArray[Any]]]]:
        """Yield each group with the columns that all have. Those of a failed group are empty."""
        blanks = self._blanks()
        for group in self.groups:
            own = blanks if isinstance(group, FailedGroup) else group.columns()
            yield group, {name: own[name] for name in blanks}

    def _blanks(self) -> dict[str, NDArray[Any]]:
        """Groups that were fitted apart may differ in their transform, whose columns are then left out."""
        answered, count = self.answered, len(self.coordinates)
        one_scale = all(group.report.transform == answered[0].report.transform for group in answered)
        shared = set.intersection(*(set(group.columns()) for group in answered[: 1 if one_scale else None]))
        text, numbers = np.full(count, None), np.full(count, np.nan)
        return {
            name: text if column.dtype == object else numbers
            for name, column in answered[0].columns().items()
            if name in shared and (one_scale or not name.startswith("transformed_"))
        }

    def columns(self) -> dict[str, NDArray[Any]]:
        if self.stacked:
            layers = [(self.titled(group.label), columns) for group, columns in self.layers()]
            return {f"{name} {title}": columns[name] for name in layers[0][1] for title, columns in layers}
        joined = {name: blank.copy() for name, blank in self._blanks().items()}
        for group, columns in self.layers():
            for name in () if isinstance(group, FailedGroup) else columns:
                joined[name][group.targets] = columns[name]
        return joined


def maps_in(result: Map) -> dict[Label | None, Map]:
    """Return the map of each group in a stack by its label, and any other map as the only one."""
    if isinstance(result, GroupedMaps) and result.stacked:
        return {group.label: result.presented(group) for group in result.answered}
    return {None: result}


class GroupedPrediction(GroupedMaps):
    """A prediction for each group."""

    mean: Vector | None = Field(None, exclude_if=absent, description="If each target has a group: by that.")
    variance: Vector | None = Field(None, exclude_if=absent)
    groups: list[GroupPrediction | GroupCategoryPrediction | FailedGroup]


class GroupedSimulation(GroupedMaps):
    """Realisations of each group. Each is drawn from a seed of its own, which follows from `seed`."""

    seed: int
    groups: list[GroupSimulation | GroupCategorySimulation | FailedGroup]


class GroupedCrossValidation(GroupedMaps):
    """Each row predicted from the others of its group. With `by`, a group's `targets` are its rows."""

    picture: ClassVar[str] = "group_scores"

    groups: list[GroupCrossValidation | GroupCategoryCrossValidation | FailedGroup]

    @property
    def scores(self) -> str:
        """Those of each group, a line each."""
        return "\n".join(
            " ".join(f"{self.titled(group.label)}: {group.scores}".split()) for group in self.answered
        )


class GroupedFit(Grouped):
    """A model for each group."""

    groups: list[GroupFit | FailedGroup]

    @property
    def explanation(self) -> list[str]:
        return [f"{self.titled(group.label)}: {group.explanation[0]}" for group in self.answered]
