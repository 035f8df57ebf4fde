"""Vecchia's likelihood, its gradient and its Fisher information in one pass (Guinness 2021).

For a datum and its neighbours let A = L L' be the covariance, u the last row of inv(L), z = inv(L) [y, F]
and v = inv(L) A_p u. With e and a the last entries of z and v, the datum adds e e' to Q,
a e e' - e (v'z) - (z'v) e' to Q's derivative, a to that of log det S,
and v_p'v_q - a_p a_q / 2 to the information.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sparsekrig.covariance.kernel import KernelTables
from sparsekrig.covariance.small_matrices import BATCH_WIDTH
from sparsekrig.engines.vecchia.engine import SINGULAR
from sparsekrig.errors import SingularSitesError
from sparsekrig.fitting.fit_data import FitData
from sparsekrig.fitting.likelihood.exact import Likelihood, Score
from sparsekrig.fitting.likelihood.parameter_derivatives import Changes, ParameterDerivatives, differentiate
from sparsekrig.neighbourhoods.batched_cholesky import contrast, factorise, forward
from sparsekrig.neighbourhoods.ordering import Ordering
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.threads import blocks, map_tasks, thread_count
from sparsekrig.schema import Floats, Indices

_PAIRS = 120_000  # in a task
_THINNING, _WORTH_THINNING = 6, 6000  # terms
_ROUNDING, _CLEARLY = 1e-9, 1e-3  # shares of the largest row of a trend


@dataclass(frozen=True, eq=False)
class Conditionals:
    """The terms of a likelihood: sets of rows, each a datum's neighbours and then the datum."""

    sets: np.ndarray  # (groups, size, BATCH_WIDTH); -1 for an absent neighbour
    count: int  # the sets past it only fill the last group
    essential: int  # the first so many identify the trend, so every share of the terms keeps them

    @classmethod
    def of(
        cls, points: Floats, trend: Floats, metric: Floats, neighbours: int, per_scale: int | None = None
    ) -> Self:
        """Take every datum, or at most `per_scale` from each doubling of the coarse-to-fine ordering.

        `trend`, shape (n, p), spans every trend that these terms are to serve.
        """
        neighbours = min(neighbours, len(points) - 1)
        require_memory(
            (per_scale is None) * 20 * len(points) * neighbours
            + 200 * thread_count() * BATCH_WIDTH * neighbours**2,
            f"The likelihood of {len(points):,} points with {neighbours} neighbours each",
            remedy="Use fewer neighbours.",
        )
        ordering = Ordering.of((points - points.min(axis=0)) @ _rounded(metric).T)
        essential = ordering.sequence[_first_independent(trend[ordering.rows[ordering.sequence]])]
        sampled = ordering.sequence[_from_each_scale(len(points), per_scale or len(points))]
        positions = np.append(essential, np.sort(sampled[~np.isin(sampled, essential)]))
        sets = np.concatenate(
            [
                ordering.conditioning_sets(positions[part], neighbours)
                for part in blocks(len(positions), 65_536)
            ]
        )
        sets = np.where(sets < 0, -1, ordering.rows.astype(np.int32)[sets])
        filler = -len(sets) % BATCH_WIDTH
        sets = np.pad(sets, ((0, filler), (0, 0)), mode="edge").reshape(-1, BATCH_WIDTH, neighbours + 1)
        return cls(sets.transpose(0, 2, 1).copy(), len(positions), len(essential))

    def every(self, step: int) -> Self:
        """Return a share of the terms, from all over the region."""
        groups = np.arange(self.count // BATCH_WIDTH)
        sets = self.sets[groups[(groups % step == 0) | (groups * BATCH_WIDTH < self.essential)]]
        return type(self)(sets, len(sets) * BATCH_WIDTH, self.essential)


def _rounded(metric: Floats) -> Floats:
    """Return the metric's shape to six digits. On a grid, its last digits would break the many ties."""
    lengths = np.linalg.norm(metric, axis=0)
    units = metric / np.where(lengths > 0, lengths, 1)
    values, vectors = np.linalg.eigh(np.round(units.T @ units, 6) + 0.0)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * (lengths / lengths.max()).astype(np.float32)


def _first_independent(trend: Floats) -> Indices:
    """Return the rows that do not follow from those before them.

    Any mix of the trend's terms first differs from 0 at such a row. It is 0 at the row's neighbours, which
    come earlier, so that term of the likelihood sees it under every model. A sample without these rows can
    miss a rare covariate altogether, and REML's log det G is then the logarithm of a rounding error.
    """
    rest, rows, least = trend.copy(), [], _ROUNDING * np.abs(trend).max(initial=0)
    while (lengths := np.linalg.norm(rest, axis=1)).max() > least:
        rows.append(row := int(np.argmax(lengths > _CLEARLY * lengths.max())))
        rest -= np.outer(rest @ rest[row], rest[row] / lengths[row] ** 2)
    return np.array(rows, np.int64)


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
    def __init__(self, sample: FitData, conditionals: Conditionals, *, restricted: bool) -> None:
        super().__init__(sample, restricted=restricted)
        self.conditionals = conditionals
        self._axes, self._columns = sample.points.T.copy(), sample.columns.T.copy()
        self._errors = np.append(
            sample.observations.error_variance, np.inf
        )  # the last for an absent neighbour

    @cached_property
    def rough(self) -> Self | None:
        """The same from a few of its terms, for the first steps of a climb; None if it has only few."""
        if self.conditionals.count < _WORTH_THINNING:
            return None
        return type(self)(self.sample, self.conditionals.every(_THINNING), restricted=self.restricted)

    def __call__(self, slopes: ParameterDerivatives) -> Score:
        groups, size, _ = self.conditionals.sets.shape
        parts = blocks(groups, _PAIRS // (BATCH_WIDTH * size * (size + 1) // 2))
        logdet, moments, traces, moment_slopes, information = (
            np.sum(pieces, axis=0)
            for pieces in zip(*map_tasks(lambda part: self._sums(slopes, part), parts), strict=True)
        )
        values, residual, inverse = self._profile(moments, logdet, self.conditionals.count)
        weights = np.outer(residual, residual) + self.restricted * inverse
        return Score(*values, -residual[1:], (traces + np.tensordot(moment_slopes, weights)) / 2, information)

    def _sums(self, slopes: ParameterDerivatives, part: slice) -> tuple[Floats, ...]:
        sets = self.conditionals.sets[part]
        whitened, variances = self._columns.take(sets, axis=1), np.empty((len(sets), BATCH_WIDTH))
        moved, noise = np.empty((slopes.count, *sets.shape)), slopes.nugget + self._errors[sets]
        model = slopes.tables, slopes.changes, slopes.nugget_slopes
        _whiten(*model, self._axes.take(sets, axis=1), noise, whitened, moved, variances)
        if not variances.all():
            raise SingularSitesError.at(np.unique(sets[:, [0, -1]].transpose(0, 2, 1)[variances == 0]))

        if (filler := part.stop * BATCH_WIDTH - self.conditionals.count) > 0:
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
    tables: KernelTables,
    changes: Changes,
    nugget_slopes: Floats,
    members: Floats,
    noise: Floats,
    columns: Floats,
    moved: Floats,
    variances: Floats,
) -> None:
    """Turn each group's columns into z, and write v to `moved`, (p, groups, size, BATCH_WIDTH).

    `members` holds their coordinates, (dim, groups, size, BATCH_WIDTH). A singular set gets the variance 0.
    """
    dim, groups, size, _ = members.shape
    entries = size * (size + 1) // 2
    lags, factor = np.empty((dim, entries, BATCH_WIDTH)), np.empty((entries, BATCH_WIDTH))
    derivatives, last_row = np.empty((len(moved), entries, BATCH_WIDTH)), np.empty((size, BATCH_WIDTH))
    for group in range(groups):
        for axis in range(dim):
            _differences(members[axis, group], lags[axis])
        differentiate(
            tables,
            changes,
            lags.reshape(dim, factor.size),
            factor.reshape(factor.size),
            derivatives.reshape(len(moved), factor.size),
        )
        for i in range(size):
            for system in range(BATCH_WIDTH):
                factor[i * (i + 3) // 2, system] += noise[group, i, system]
        factorise(factor, size, SINGULAR, variances[group])
        contrast(factor, last_row)
        for system in range(BATCH_WIDTH):
            if factor[entries - 1, system] == 0.0:
                variances[group, system] = 0.0
        for i in range(size):
            for system in range(BATCH_WIDTH):
                last_row[i, system] *= factor[entries - 1, system]
        for column in range(len(columns)):
            forward(factor, columns[column, group])
        for parameter in range(len(moved)):
            _multiply(derivatives[parameter], nugget_slopes[parameter], last_row, moved[parameter, group])
            forward(factor, moved[parameter, group])


@compiled
def _differences(members: Floats, packed: Floats) -> None:
    for i in range(len(members)):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            for system in range(BATCH_WIDTH):
                packed[row + j, system] = members[i, system] - members[j, system]


@compiled
def _multiply(packed: Floats, shift: float, vector: Floats, product: Floats) -> None:
    """Write (A + shift I) @ vector for the symmetric matrices A."""
    total = np.empty(BATCH_WIDTH)
    for i in range(len(vector)):
        for system in range(BATCH_WIDTH):
            total[system] = shift * vector[i, system]
        for j in range(len(vector)):
            entry = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
            for system in range(BATCH_WIDTH):
                total[system] += packed[entry, system] * vector[j, system]
        for system in range(BATCH_WIDTH):
            product[i, system] = total[system]
