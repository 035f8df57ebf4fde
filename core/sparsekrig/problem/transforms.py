"""Transforms that make data Gaussian, and the way back from a Gaussian N(m, s²) to the data's units.

The inverse rises, so it carries medians, quantiles and probabilities over unchanged. Mean and variance
do not carry over: they are integrals against that Gaussian.
"""

import math

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.models.value_transform import BoxCox, Transform
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Notice

_TAIL = 8.5  # standard deviations, beyond which lies less than 1e-17
_NODES = 96
_MOST_KNOTS = 1000
_TARGETS_A_TASK = 4096


class Transformation:
    """The identity, and the base of the others."""

    identity = True

    def forward(self, values: Floats) -> Floats:
        return values

    def threshold(self, values: Floats) -> Floats:
        """Return the scores above which `backward` exceeds these values; ±inf if never or always."""
        return self.forward(values)

    def backward(self, scores: Floats) -> Floats:
        return scores

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance of backward(Z), for Gaussian Z."""
        return mean, variance

    def expected(self, scores: Floats, variance: Floats) -> Floats:
        """Return the mean that `moments` gives, for very many scores of any shape and few variances.

        For one variance it is a smooth function of the score, and a cubic through four values holds it to
        about six digits where they are an eighth of a standard deviation apart.
        """
        if not variance.any():
            return self.backward(scores)
        if np.ptp(variance):
            return self.moments(scores.ravel(), np.broadcast_to(variance, scores.shape).ravel())[0].reshape(
                scores.shape
            )
        step, knots = math.sqrt(variance.flat[0]) / 8, np.arange(-1.0, 3.0)
        within, cells = np.modf(scores.ravel() / step)
        within, cells = within + (within < 0), cells - (within < 0)
        cells, cell = np.unique(cells, return_inverse=True)
        at = step * (cells[:, None] + knots).ravel()
        table = self.moments(at, np.full(len(at), variance.flat[0]))[0].reshape(-1, 4)
        result = np.zeros(len(cell))
        for coefficients in np.linalg.inv(np.vander(knots)) @ table.T:
            result = result * within + coefficients[cell]
        return np.clip(result, table[cell, 1], table[cell, 2]).reshape(scores.shape)  # it only ever rises

    def notices(self, mean: Floats, variance: Floats) -> list[Notice]:
        """Return what the user should know about `moments` of these Gaussians."""
        return []


class Logarithm(Transformation):
    identity = False

    def forward(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0))

    def backward(self, scores: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(scores)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):
            expected = np.exp(mean + variance / 2)
            return expected, expected**2 * np.expm1(variance)

    def expected(self, scores: Floats, variance: Floats) -> Floats:
        return self.backward(scores + variance / 2)


class BoxCoxTransformation(Transformation):
    """Box-Cox. Scores past the bound -1/λ stand for 0 if λ > 0, and for infinity if λ < 0."""

    identity = False

    def __init__(self, power: float) -> None:
        self.power = power

    def forward(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            scores = np.expm1(self.power * Logarithm().forward(values)) / self.power
        return np.where(values < 0, -np.inf, scores)

    def backward(self, scores: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(np.log1p(np.maximum(self.power * scores, -1)) / self.power)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        expected, spread = self.backward(mean), np.where(np.isnan(mean), np.nan, 0.0)
        vague = np.flatnonzero(variance > 0)
        if self.power < 0:
            expected[vague] = spread[vague] = np.nan
            return expected, spread

        def integrate(part: slice) -> None:
            at = vague[part]
            expected[at], spread[at] = self._integrate(mean[at, None], np.sqrt(variance[at, None]))

        map_tasks(integrate, blocks(len(vague), _TARGETS_A_TASK))
        return expected, spread

    def _integrate(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Gauss-Legendre from the bound to past the peak of y² times the density, denser at the bound."""
        from scipy.special import ndtr, roots_legendre

        nodes, weights = roots_legendre(_NODES)
        nodes = (nodes + 1) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            bound = -(1 / self.power + mean) / deviation
            peak = np.maximum(bound, 0) + 4 / self.power / (
                np.abs(bound) + np.sqrt(bound**2 + 8 / self.power)
            )
            low = np.maximum(bound, -_TAIL)
            width = peak + _TAIL - low
            x = low + width * nodes**2
            mass = weights * nodes * width * np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
            values = self.backward(mean + deviation * x)
            expected = (mass * values).sum(axis=1, keepdims=True)
            spread = (mass * (values - expected) ** 2).sum(axis=1, keepdims=True) + ndtr(bound) * expected**2
        return expected[:, 0], spread[:, 0]

    def notices(self, mean: Floats, variance: Floats) -> list[Notice]:
        if self.power < 0 and (variance > 0).any():
            message = (
                "With a negative Box-Cox power the back-transformed distribution has no finite mean or "
                "variance, so both are null. Its median, quantiles and probabilities hold."
            )
            return [Notice(code="no-finite-mean", message=message)]
        near = np.count_nonzero(1 / self.power + mean < 1.645 * np.sqrt(variance) - 1e-9)
        message = (
            f"At {near:,} of {len(mean):,} targets more than 5 % of the Gaussian lies below the least "
            "Box-Cox score. That share counts as the value 0."
        )
        return [Notice(code="censored-at-zero", message=message)] if near and self.power > 0 else []


class NormalScore(Transformation):
    """Linear between knots (Φ⁻¹((rank - ½) / n), value), and level beyond. Ties share their mean rank.

    With `weights`, a row counts in the ranks by its own.
    """

    identity = False

    def __init__(self, values: Floats, weights: Floats | None = None) -> None:
        from scipy.special import ndtri

        levels, level = np.unique(values, return_inverse=True)
        counts = np.bincount(level, weights)
        if len(levels) < 2:
            raise InputError(
                "The values do not vary, so they have no normal scores.", remedy="Leave the transform out."
            )
        scores = ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
        knots = np.arange(len(levels))
        if len(levels) > _MOST_KNOTS:  # both directions use the same knots, so data still come back exactly
            knots = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MOST_KNOTS)))
        self._levels, self._scores = levels[knots], scores[knots]

    def forward(self, values: Floats) -> Floats:
        return np.interp(values, self._levels, self._scores)

    def threshold(self, values: Floats) -> Floats:
        scores = np.interp(values, self._levels, self._scores, left=-np.inf)
        return np.where(values >= self._levels[-1], np.inf, scores)

    def backward(self, scores: Floats) -> Floats:
        return np.interp(scores, self._scores, self._levels)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        results = np.column_stack([self.backward(mean), np.where(np.isnan(mean), np.nan, 0.0)])
        gaussians = np.column_stack([mean, np.sqrt(variance)])
        map_tasks(
            lambda part: _broken_line_moments(self._scores, self._levels, gaussians[part], results[part]),
            blocks(len(mean), _TARGETS_A_TASK),
        )
        return results[:, 0], results[:, 1]


@compiled
def _broken_line_moments(scores: Floats, levels: Floats, gaussians: Floats, results: Floats) -> None:
    """Turn each row of results from (median, 0) into (mean, variance), exactly, piece by piece."""
    for i in range(len(gaussians)):
        mean, deviation, median = gaussians[i, 0], gaussians[i, 1], results[i, 0]
        if not deviation > 0:
            continue
        first = second = below = density = 0.0
        low = -_TAIL
        for knot in range(len(scores) + 1):
            high = min((scores[knot] - mean) / deviation, _TAIL) if knot < len(scores) else _TAIL
            if high <= low:
                continue
            slope, last = 0.0, max(knot - 1, 0)
            if 0 < knot < len(scores):
                slope = (levels[knot] - levels[last]) / (scores[knot] - scores[last])
            a, b = levels[last] - median + slope * (mean - scores[last]), slope * deviation  # a + b x
            up_to = math.erfc(-high / math.sqrt(2)) / 2
            height = math.exp(-high * high / 2) / math.sqrt(2 * math.pi)
            mass, moment = up_to - below, density - height
            first += a * mass + b * moment
            second += a * a * mass + 2 * a * b * moment + b * b * (mass + low * density - high * height)
            low, below, density = high, up_to, height
            if high == _TAIL:
                break
        results[i, 0], results[i, 1] = median + first, max(second - first * first, 0.0)


def transformation_of(
    transform: Transform | None, values: Floats | None, weights: Floats | None = None
) -> Transformation:
    """Return the transformation that a request names. Normal scores are those of `values`."""
    if transform is None:
        return Transformation()
    if transform in ("normal_score", "declustered_normal_score"):
        if values is None:
            raise InputError("Normal scores are ranks among data, and there are none.", remedy="Give data.")
        return NormalScore(values, weights)
    power = transform.box_cox if isinstance(transform, BoxCox) else 0.0
    return BoxCoxTransformation(power) if abs(power) > 1e-12 else Logarithm()
