"""How much lies above each cut-off in each zone, summed as realisations stream by."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Indices
from sparsekrig.simulation.totals_table import Distribution, Totals, TotalsRow

_VALUES_A_TASK = 1 << 18


class Zones(NamedTuple):
    """An entry for each target in each zone that holds a part of it. Zones may overlap."""

    names: list[str | None]  # None is all zones together
    zone: Indices
    target: Indices
    share: Floats


@dataclass(frozen=True, eq=False)
class Inventory:
    """What each target stands for, and what is to be summed."""

    amounts: dict[str, Floats]  # such as area, volume and mass at each target; the last weights the grades
    units: dict[str, str]  # of those, of "mean_grade" and of "contained"
    contained_per_grade: float  # 0.01 for grades in %
    zones: Zones
    cutoffs: Mapping[str | None, tuple[float, ...]]  # rising; by variable, and under None for any other
    probabilities: tuple[float, ...]

    def cost(self, count: int) -> tuple[int, float]:
        """Return the bytes and the seconds that the totals of so many realisations take."""
        rows = len(self.zones.names) * sum(len(each) + 1 for each in self.cutoffs.values())
        entries = len(self.zones.target)
        return 120 * (entries + rows * count), 4e-8 * entries * count + 1e-3 * rows


class RunningTotals:
    """Sorts the targets of each realisation into the classes between the cut-offs, and sums each class."""

    def __init__(self, inventory: Inventory, variable: str | None) -> None:
        self._inventory, zones = inventory, inventory.zones
        self._cutoffs = inventory.cutoffs.get(variable, inventory.cutoffs[None])
        self._weights = [amount[zones.target] * zones.share for amount in inventory.amounts.values()]
        self._sums: list[Floats] = []  # (realisations, amounts and contained, zones, classes)
        self.unanswered = 0  # how many targets have no value, and so are left out

    def add(self, fields: Floats) -> None:
        zones, classes = self._inventory.zones, len(self._cutoffs) + 1
        first_class, lacking = zones.zone * classes, np.isnan(fields[0, zones.target])
        weights = [np.where(lacking, 0, each) for each in self._weights]
        self.unanswered = len(np.unique(zones.target[lacking]))

        def sums_of(field: Floats) -> list[np.ndarray]:
            values = np.where(lacking, 0, field[zones.target])
            slots = first_class + np.searchsorted(self._cutoffs, values)  # the number of cut-offs below
            columns = [*weights, weights[-1] * values]
            return [np.bincount(slots, each, len(zones.names) * classes) for each in columns]

        parts = blocks(len(fields), max(_VALUES_A_TASK // len(lacking), 1))
        for sums in map_tasks(lambda part: np.array([sums_of(field) for field in fields[part]]), parts):
            self._sums.append(sums.reshape(*sums.shape[:2], len(zones.names), classes))

    def result(self) -> Totals:
        inventory = self._inventory
        above = np.cumsum(np.concatenate(self._sums)[..., ::-1], axis=-1)[..., ::-1].transpose(1, 2, 3, 0)
        above[:-1, :, 0] = above[:-1, :, 0, :1]  # the whole varies by rounding alone
        grade = np.divide(above[-1], above[-2], out=np.full(above.shape[1:], np.nan), where=above[-2] > 0)
        quantities = dict(zip(inventory.amounts, above[:-1], strict=True))
        quantities |= {"mean_grade": grade, "contained": above[-1] * inventory.contained_per_grade}

        def row(zone: int, level: int) -> TotalsRow:
            found = {
                name: Distribution.of(values[zone, level], inventory.probabilities)
                for name, values in quantities.items()
            }
            cutoff = self._cutoffs[level - 1] if level else None
            return TotalsRow(zone=inventory.zones.names[zone], cutoff=cutoff, **found)

        zones, levels = range(len(inventory.zones.names)), range(1, len(self._cutoffs) + 1)
        return Totals(
            above=[row(zone, level) for zone in zones for level in levels],
            whole=[row(zone, 0) for zone in zones],
            probabilities=inventory.probabilities,
            units=inventory.units,
        )
