"""The warning `extrapolation`: much of a map lies far from all data, and yet has extreme means.

Far from data, kriging should fall back to ordinary values. If it does not, the map shows the trend, the
transform or a very long range, which nothing out there has tested.
"""

from functools import cached_property

import numpy as np

from sparsekrig.kriging.diagnostics import may_leave_the_data
from sparsekrig.problem.footprint import Footprint, spread_sample
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.targets import Places
from sparsekrig.schema import Floats, Notice

CODE = "extrapolation"

_TAIL = 0.01  # a mean is extreme if only this share of the data lies beyond it
_SHARE = 0.05  # of the targets, from which it is told
_ROWS_AT_A_TIME, _TARGETS_TESTED = 2000, 400


class Extrapolation:
    """Counts such targets for one variable, over one or many blocks of targets."""

    def __init__(self, formulation: Formulation, index: int) -> None:
        self._formulation, self._variable = formulation, formulation.variables[index]
        self._footprint = Footprint(formulation.data.first, formulation.options.crs)
        self._skipped = may_leave_the_data(formulation, index)
        self._total, self._count, self._worst, self._any_near = 0, 0.0, sum(self._usual) / 2, False

    def add(self, places: Places, mean: Floats) -> list[Notice]:
        """Take means in the data's units, and return the warning for all targets so far."""
        assert places.at_data is not None
        (low, high), coordinates = self._usual, places.at_data.points
        margin = 1e-9 * max(abs(low), abs(high))
        extreme = np.flatnonzero((mean < low - margin) | (mean > high + margin))
        self._total += len(mean)
        if len(extreme) and not self._skipped and self._reach:
            tested = spread_sample(extreme, _TARGETS_TESTED)
            far = tested[self._far(coordinates[tested])]
            self._count += len(far) * len(extreme) / len(tested)
            self._worst = max([self._worst, *mean[far]], key=lambda value: abs(value - (low + high) / 2))
            if len(far) and not self._any_near:
                some = spread_sample(coordinates, _TARGETS_TESTED)
                self._any_near = len(self._far(some)) < len(some)
        else:
            self._any_near = True
        return self.notices()

    def notices(self) -> list[Notice]:
        if not self._count or (share := self._count / self._total) < _SHARE:
            return []
        reach, worst, low, high = (
            f"{float(f'{x:.4g}'):.12g}" for x in (self._reach, self._worst, *self._usual)
        )
        remedy = (
            f"Leave them out with `within` (--within {reach}), or with a mask."
            if self._any_near
            else "Ask for targets nearer to the data."
        )
        message = (
            f"About {100 * share:.0f} % of the targets lie more than {reach}{self._footprint.unit} from "
            f"every datum, and yet have means as extreme as {worst}, while {100 - 200 * _TAIL:.0f} "
            f"% of the data lie within {low} to {high}. These values come from the trend, the "
            f"transform or a long range, and no sample supports them. {remedy}"
        )
        return [Notice(code=CODE, message=message)]

    @cached_property
    def _usual(self) -> tuple[float, float]:
        """The range of most values. It holds a known mean too, since the user has vouched for that."""
        values, offset = self._variable.observations.values, self._variable.basis.offset
        ordered = np.sort(spread_sample(values, _ROWS_AT_A_TIME))
        tail = int(_TAIL * len(ordered))
        ends = np.array([min(ordered[tail], offset), max(ordered[-1 - tail], offset)])
        low, high = self._variable.transformation.backward(ends)
        return float(low), float(high)

    @cached_property
    def _data(self) -> Floats:
        parts = [variable.observations.coordinates for variable in self._formulation.variables]
        return np.vstack(parts) if len(parts) > 1 else parts[0]

    @cached_property
    def _reach(self) -> float:
        return self._footprint.reach(self._data, len(self._data))

    @np.errstate(over="ignore")
    def _far(self, coordinates: Floats) -> np.ndarray:
        """Return the indices of those that are out of reach. The first rows mostly settle that none is."""
        targets, far = self._footprint.points(coordinates), np.arange(len(coordinates))
        centre, chord = self._footprint.points(self._data[:1]), self._footprint.chord(self._reach)
        targets, step = (targets - centre) / chord, -(-len(self._data) // _ROWS_AT_A_TIME)
        for first in range(step):
            data, left = (self._footprint.points(self._data[first::step]) - centre) / chord, targets[far]
            nearest = (np.square(data).sum(axis=1) - 2 * left @ data.T).min(axis=1)
            if not len(far := far[nearest + np.square(left).sum(axis=1) > 1]):
                break
        return far


def without_extrapolation(notices: list[Notice]) -> list[Notice]:
    return [notice for notice in notices if notice.code != CODE]
