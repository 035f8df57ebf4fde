"""Realisations of classes, by sequential indicator simulation.

Targets are visited from coarse to fine. Each starts from its kriged probabilities p, and adds the simple
kriging of the surprises I - p at the targets drawn before it. The data are among its neighbours, with no
surprise. All classes and realisations have one model and one path, so the weights are found once.

A surprise from a less certain target is scaled down to the standard deviation that p allows. Otherwise it
would often leave [0, 1], and its correction would draw nearly certain targets towards even odds.
"""

import numpy as np

from sparsekrig.categories.corrections import ROUNDING
from sparsekrig.errors import ROUGHEN, IllConditionedError, SingularSitesError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.results import Correction
from sparsekrig.neighbourhoods.inverse_factor import OrderedData
from sparsekrig.problem.problem import Problem
from sparsekrig.random_fields.noise import Stream
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.progress import unreported
from sparsekrig.runtime.threads import map_tasks
from sparsekrig.schema import Floats, Indices

NEIGHBOURS = 32  # half of them data, and half targets


class SequentialIndicators:
    def __init__(self, problem: Problem, targets: Sites, probability: Floats) -> None:
        """`problem` is that of any one indicator, and `probability` has the shape (classes, targets)."""
        places, self._place_of = targets.distinct()
        chances = np.empty((len(places), len(probability)))
        chances[self._place_of] = probability.T
        self._answered = ~np.isnan(chances[:, 0])
        # On a datum the probabilities are final, and its neighbours know of it already.
        free = self._answered & (problem.nugget_effect.at(places).share == 1)
        path, self._earlier, self._weights = _path(problem.covering(places), places[free])
        self._order = np.append(np.flatnonzero(free)[path], np.flatnonzero(self._answered & ~free))
        self._chances = chances[self._order]
        self._spreads = np.sqrt(self._chances * (1 - self._chances))
        self._tally = np.zeros(4)  # draws, those corrected, the sum of their corrections, and the largest

    def draw(self, seed: int, indices: range) -> Floats:
        """Return the classes' codes, shape (len(indices), targets), and NaN where there is no result."""
        codes = np.full((len(indices), len(self._answered)), np.nan)

        def one(row: int) -> Floats:
            uniform = Stream(seed).branch("classes").generator(indices[row]).random(len(self._order))
            drawn, changes = np.empty((2, len(self._order)))
            _draw(self._chances, self._spreads, self._earlier, self._weights, uniform, drawn, changes)
            codes[row, self._order], moved = drawn, changes[changes > ROUNDING]
            return np.array([len(changes), len(moved), moved.sum(), moved.max(initial=0)])

        for tally in map_tasks(one, range(len(indices))):
            self._tally = np.append(self._tally[:3] + tally[:3], max(self._tally[3], tally[3]))
        return codes[:, self._place_of]

    @property
    def correction(self) -> Correction:
        """Of the probabilities that all draws so far were made from."""
        draws, count, total, largest = self._tally
        return Correction(count=int(count), of=int(draws), mean=total / max(count, 1), largest=largest)


def _path(problem: Problem, targets: Sites) -> tuple[Indices, Indices, Floats]:
    """Return the targets in the order of their visits, and for each the earlier visits with their weights."""
    count, steps = len(problem), len(targets)
    if not steps:
        return np.empty(0, np.int64), np.empty((0, 0), np.int64), np.empty((0, 0))
    noise, kinds = np.append(problem.noise, problem.nugget_at(targets)), np.repeat([0, 1], [count, steps])
    ordered = OrderedData.from_sites(problem.covariance, Sites.join([problem.sites, targets]), noise, kinds)
    try:
        with unreported():
            factor = ordered.inverse_factor(NEIGHBOURS)[0]
    except SingularSitesError:
        raise IllConditionedError(
            "The model is too smooth to draw classes at targets so close together.", remedy=ROUGHEN
        ) from None
    positions = count + ordered.order.orderings[1].sequence
    members, weights = (each.reshape(count + steps, -1)[positions] for each in (factor.indices, factor.data))
    visit = np.full(count + steps, -1)
    visit[positions] = np.arange(steps)
    return ordered.order.rows[positions] - count, visit[members[:, :-1]], -weights[:, :-1] / weights[:, -1:]


@compiled
def _draw(
    chances: Floats,
    spreads: Floats,
    earlier: Indices,
    weights: Floats,
    uniform: Floats,
    drawn: Floats,
    changes: Floats,
) -> None:
    """Fill `drawn` with codes, and `changes` with how far each target's probabilities had to be moved."""
    count, classes = chances.shape
    surprises, own = np.empty((count, classes)), np.empty(classes)
    for step in range(count):
        for k in range(classes):
            own[k] = chances[step, k]
        for member in range(earlier.shape[1] if step < len(earlier) else 0):
            other = earlier[step, member]
            if other >= 0:
                for k in range(classes):
                    damping = spreads[step, k] / max(spreads[step, k], spreads[other, k], 1e-300)
                    own[k] += weights[step, member] * damping * surprises[other, k]
        total, change = 0.0, 0.0
        for k in range(classes):
            total += max(own[k], 0.0)
        if total <= 0:  # the surprises rule out every class, and so tell nothing
            total = 1.0
            for k in range(classes):
                own[k] = chances[step, k]
        chosen, left = 0, uniform[step] * total
        for k in range(classes):
            change = max(change, abs(max(own[k], 0.0) / total - own[k]))
            if own[k] > 0 and left >= 0:
                chosen, left = k, left - own[k]
        for k in range(classes):
            surprises[step, k] = (k == chosen) - chances[step, k]
        drawn[step], changes[step] = chosen, change
