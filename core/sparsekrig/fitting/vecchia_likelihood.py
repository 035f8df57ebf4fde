"""Vecchia's likelihood, its gradient and its Fisher information in one pass (Guinness 2021).

For a datum and its neighbours let A = L L' be the covariance, u the last row of inv(L), z = inv(L) [y, F]
and v = inv(L) A_p u. With e and a the last entries of z and v, the datum adds e e' to Q,
a e e' - e (v'z) - (z'v) e' to Q's derivative, a to that of log det S,
and v_p'v_q - a_p a_q / 2 to the information.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsekrig.compiled import compiled
from sparsekrig.engines.vecchia.engine import SINGULAR
from sparsekrig.engines.vecchia.lanes import LANES, contrast, factorise, forward
from sparsekrig.engines.vecchia.ordering import Ordering
from sparsekrig.errors import SingularSitesError
from sparsekrig.fitting.likelihood import Likelihood, Score
from sparsekrig.fitting.sample import Sample
from sparsekrig.fitting.slopes import Slopes
from sparsekrig.memory import require_memory
from sparsekrig.parallel import blocks, map_tasks, thread_count
from sparsekrig.schema import Floats, Indices

_PAIRS = 30_000  # at a time: their derivatives then stay in cache


@dataclass(frozen=True, eq=False)
class Conditionals:
    """The terms of a likelihood: sets of rows, each a datum's neighbours and then the datum."""

    sets: np.ndarray  # (groups, size, LANES); -1 for an absent neighbour
    count: int  # the sets past it only fill the last group

    @classmethod
    def of(cls, points: Floats, metric: Floats, neighbours: int, per_scale: int | None = None) -> Self:
        """Take every datum, or at most `per_scale` from each doubling of the coarse-to-fine ordering."""
        neighbours = min(neighbours, len(points) - 1)
        require_memory(
            (per_scale is None) * 20 * len(points) * neighbours
            + 200 * thread_count() * LANES * neighbours**2,
            f"The likelihood of {len(points):,} points with {neighbours} neighbours each",
            remedy="Use fewer neighbours.",
        )
        ordering = Ordering.of((points - points.min(axis=0)) @ metric.T)
        positions = np.sort(ordering.sequence[_from_each_scale(len(points), per_scale or len(points))])
        sets = np.concatenate(
            [
                ordering.conditioning_sets(positions[part], neighbours)
                for part in blocks(len(positions), 65_536)
            ]
        )
        sets = np.where(sets < 0, -1, ordering.rows.astype(np.int32)[sets])
        filler = -len(sets) % LANES
        sets = np.pad(sets, ((0, filler), (0, 0)), mode="edge").reshape(-1, LANES, neighbours + 1)
        return cls(sets.transpose(0, 2, 1).copy(), len(positions))


def _from_each_scale(count: int, most: int) -> Indices:
    """Return the first ranks, and a random `most` from each further doubling.

    Most data are predicted from their nearest neighbours, so the full likelihood attends to the shortest
    lags alone. Giving each scale an equal say is much cheaper, and is safer if the model is wrong.
    """
    rng, low = np.random.default_rng(0), min(2 * most, count)
    ranks = [np.arange(low)]
    while low < count:
        size = min(low, count - low)
        ranks.append(low + rng.choice(size, -(-most * size // low), replace=False))
        low += size
    return np.concatenate(ranks)


class VecchiaLikelihood(Likelihood):
    def __init__(self, sample: Sample, conditionals: Conditionals, *, restricted: bool) -> None:
        super().__init__(sample, restricted=restricted)
        self.conditionals = conditionals
        self._axes, self._columns = sample.points.T.copy(), sample.columns.T.copy()
        self._triangle = np.tril_indices(conditionals.sets.shape[1])
        self._errors = np.append(
            sample.observations.error_variance, np.inf
        )  # the last for an absent neighbour

    def __call__(self, slopes: Slopes) -> Score:
        groups, size, _ = self.conditionals.sets.shape
        parts = blocks(groups, _PAIRS // (LANES * size * (size + 1) // 2))
        logdet, moments, traces, moment_slopes, information = (
            np.sum(pieces, axis=0)
            for pieces in zip(*map_tasks(lambda part: self._sums(slopes, part), parts), strict=True)
        )
        values, residual, inverse = self._profile(moments, logdet, self.conditionals.count)
        weights = np.outer(residual, residual) + self.restricted * inverse
        return Score(*values, -residual[1:], (traces + np.tensordot(moment_slopes, weights)) / 2, information)

    def _sums(self, slopes: Slopes, part: slice) -> tuple[Floats, ...]:
        sets, (one, other) = self.conditionals.sets[part], self._triangle
        members = self._axes.take(sets, axis=1)
        lags = members.take(one, axis=2)
        lags -= members.take(other, axis=2)
        packed, derivatives = slopes.at(lags.reshape(len(lags), -1))
        packed = packed.reshape(lags.shape[1:])
        packed[:, one == other] += slopes.nugget + self._errors[sets]
        whitened, variances = self._columns.take(sets, axis=1), np.empty((len(sets), LANES))
        moved = np.empty((slopes.count, *sets.shape))
        derivatives = derivatives.reshape(slopes.count, *packed.shape)
        _whiten(packed, derivatives, slopes.nugget_slopes, whitened, moved, variances)
        if not packed[:, -1].all():
            raise SingularSitesError.at(np.unique(sets[:, [0, -1]].transpose(0, 2, 1)[packed[:, -1] == 0]))

        if (filler := part.stop * LANES - self.conditionals.count) > 0:
            whitened[:, -1, :, -filler:], moved[:, -1, :, -filler:], variances[-1, -filler:] = 0.0, 0.0, 1.0
        errors = whitened[:, :, -1].reshape(len(whitened), -1)
        last = moved[:, :, -1].reshape(slopes.count, variances.size)
        crossed = np.einsum("pgsl,cgsl->pcgl", moved, whitened).reshape(slopes.count, *errors.shape)
        half, flat = (last[:, None] * errors / 2 - crossed) @ errors.T, moved.reshape(slopes.count, sets.size)
        return (
            np.log(variances).sum(),
            errors @ errors.T,
            last.sum(axis=1),
            half + half.transpose(0, 2, 1),
            flat @ flat.T - last @ last.T / 2,
        )


@compiled
def _whiten(
    packed: Floats,
    derivatives: Floats,
    nugget_slopes: Floats,
    columns: Floats,
    moved: Floats,
    variances: Floats,
) -> None:
    """Factorise each group, turn its columns into z, and write v to `moved`, (p, groups, size, LANES)."""
    size = columns.shape[2]
    last_row, total = np.empty((size, LANES)), np.empty(LANES)
    for group in range(len(packed)):
        factor = packed[group]
        factorise(factor, size, SINGULAR, variances[group])
        contrast(factor, last_row)
        for i in range(size):
            for lane in range(LANES):
                last_row[i, lane] *= factor[len(factor) - 1, lane]
        for column in range(len(columns)):
            forward(factor, columns[column, group])
        for parameter in range(len(moved)):
            matrix, product = derivatives[parameter, group], moved[parameter, group]
            for i in range(size):
                for lane in range(LANES):
                    total[lane] = nugget_slopes[parameter] * last_row[i, lane]
                for j in range(size):
                    entry = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
                    for lane in range(LANES):
                        total[lane] += matrix[entry, lane] * last_row[j, lane]
                for lane in range(LANES):
                    product[i, lane] = total[lane]
            forward(factor, product)
