"""The targets of each group: the same for all, or those that carry its label."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsekrig.errors import InputError, enumerate_words, name_rows
from sparsekrig.groups.split import GroupData, members
from sparsekrig.problem.footprint import Footprint
from sparsekrig.problem.inputs import Targets
from sparsekrig.problem.labels import Label, recode
from sparsekrig.requests.datasets.data import LoadedData
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.target_files import grid_of
from sparsekrig.requests.datasets.targets import LoadedTargets, TargetsInput, all_masked, read_targets
from sparsekrig.requests.datasets.within import inside
from sparsekrig.schema import Floats, Indices, Notice


class GroupTargets:
    """They are read once, so a grid covers all groups. `within` is measured from a group's own data."""

    def __init__(
        self, given: TargetsInput, sources: Sources, observations: LoadedData, groups: Sequence[GroupData]
    ) -> None:
        self._within, self._unit = given.within, observations.data.first.time_unit
        if given.within is not None:
            Footprint(observations.data.first, observations.crs).require(given.within)
        self.whole = whole = read_targets(given.model_copy(update={"within": None}), sources, observations)
        targets = whole.targets
        fields: dict[str, Any] = {
            "by": None,
            "labels": {k: v for k, v in targets.labels.items() if k != "by"},
        }
        fields |= {"grid": grid_of(whole.layout)} if targets.grid and whole.layout else {}
        clipped = whole.clipped or given.within is not None
        self._all = replace(whole, targets=targets.model_copy(update=fields), notices=[], clipped=clipped)
        self._clipped: dict[bytes, LoadedTargets] = {}
        self._own = None if targets.by is None else self._by_group(targets.by, [g.label for g in groups])

    def _by_group(self, by: Floats, labels: list[Label]) -> dict[Label, Indices]:
        self.whole.targets.locate(None, 0, self._unit)  # or refuses a column of another length
        theirs = self.whole.targets.labels["by"]
        codes = recode(by, theirs, labels)
        strays = np.flatnonzero(np.isnan(codes))
        named = enumerate_words(repr(theirs[int(c)]) for c in np.unique(by[strays]) if c == c) or "missing"
        if len(strays) == len(codes):
            raise InputError(
                f"The targets' groups are {named}, but the data's are {enumerate_words(map(repr, labels))}.",
                remedy='Spell them alike. For a map of every group at all targets, give --at-by "".',
            )
        if len(strays):
            message = (
                f"There is no result at {name_rows(self._among_all(strays), 'target')}, whose group is "
                f"{named}: the data have no such rows."
            )
            self.whole.notices.append(Notice(code="group-without-data", message=message))
        return {
            label: own for label, own in zip(labels, members(codes, len(labels)), strict=True) if len(own)
        }

    def _among_all(self, indices: Indices) -> Indices:
        """Return where these unmasked targets stand among all."""
        return indices if self.whole.kept is None else np.flatnonzero(self.whole.kept)[indices]

    @property
    def fitted_to(self) -> Targets:
        """Those at which a model for all groups is to predict."""
        return self._all.targets

    @cached_property
    def _points(self) -> Floats:
        return self._all.targets.locate(None, 100, self._unit)[0]

    @property
    def carried(self) -> tuple[Floats | None, tuple[Label, ...]]:
        """The code of every target's group, if they have one, and the labels."""
        if (by := self.whole.targets.by) is None:
            return None, ()
        codes = np.full(self.whole.count, np.nan)
        codes[self._among_all(np.arange(len(by)))] = by
        return codes, self.whole.targets.labels["by"]

    def wants(self, label: Label) -> bool:
        return self._own is None or label in self._own

    def results(self, groups: int) -> int:
        """Return how many targets so many groups have in all."""
        return self.whole.count * (groups if self._own is None else 1)

    def indices(self, label: Label) -> Indices | None:
        """Return the targets that carry this label, unless every group has all."""
        return None if self._own is None else self._among_all(self._own[label])

    def of(self, label: Label, observations: LoadedData) -> LoadedTargets:
        """Return all targets, masked but for this group's. Groups with the same ones get the same object."""
        if self._own is None and self._within is None:
            return self._all
        chosen = np.full(len(self._points), self._own is None)
        chosen[self._own[label] if self._own else []] = True
        if self._within is not None:
            targets = self._all.targets.model_copy(update={"within": self._within})
            chosen[np.flatnonzero(chosen)] = inside(targets, self._points[chosen], observations, None)
        if not chosen.any():
            raise all_masked(self._within)
        if (key := np.packbits(chosen).tobytes()) not in self._clipped:
            self._clipped = dict(list(self._clipped.items())[-8:]) | {
                key: self._all.only(chosen, self._points)
            }
        return self._clipped[key]
