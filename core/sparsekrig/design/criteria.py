"""What a design lowers, as a function of the variance q that new samples explain at each target.

Neither criterion depends on the values that the samples will have, so all can be planned at once.
"""

from abc import ABC, abstractmethod

import numpy as np

from sparsekrig.schema import Floats

_DECIDED = 80.0  # h² v / q beyond which the chance that samples change a target's side is below 1e-18
_UNNOTICED = 1e-8  # a further share of q that changes no ranking


class Criterion(ABC):
    """The mean of a loss over the targets. Variances are on the engine's scale."""

    @abstractmethod
    def losses(self, explained: Floats) -> Floats:
        """Return the loss at each target."""

    @abstractmethod
    def gains(self, explained: Floats, further: Floats) -> Floats:
        """Return by how much the mean loss falls for each row of `further` variances, shape (k, targets)."""

    @abstractmethod
    def slopes(self) -> Floats:
        """Return about how much the loss at each target falls for each unit of variance explained."""


class MeanVariance(Criterion):
    def __init__(self, variance: Floats, scale: float | Floats) -> None:
        self._variance, self._weights = variance, np.broadcast_to(np.square(scale), len(variance)).copy()

    def losses(self, explained: Floats) -> Floats:
        return self._weights * np.maximum(self._variance - explained, 0)

    def gains(self, explained: Floats, further: Floats) -> Floats:
        return further @ self._weights / len(explained)

    def slopes(self) -> Floats:
        return self._weights


class Misclassification(Criterion):
    """The chance that the updated mean lies on the other side of a threshold than the field does.

    With today's mean h standard deviations from the threshold, it is 2 T(h, √((v - q) / q)) for Owen's T.
    That is Φ(-|h|) without samples, and 0 once they explain the whole variance v.
    """

    def __init__(self, variance: Floats, margin: Floats) -> None:
        """`margin` is the mean less the threshold."""
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            distance = np.abs(margin) / np.sqrt(variance)
        self._count, self._doubtful = len(variance), np.flatnonzero(distance < _DECIDED**0.5)
        self._distance, self._variance = distance[self._doubtful], variance[self._doubtful]

    def _chances(self, explained: Floats, at: slice | np.ndarray = slice(None)) -> Floats:
        from scipy.special import owens_t

        left = np.maximum(self._variance[at] - explained, 0)
        return 2 * owens_t(self._distance[at], np.sqrt(left / np.maximum(explained, 1e-40 * left + 1e-300)))

    def losses(self, explained: Floats) -> Floats:
        losses = np.zeros(self._count)
        losses[self._doubtful] = self._chances(explained[self._doubtful])
        return losses

    def gains(self, explained: Floats, further: Floats) -> Floats:
        explained, further = explained[self._doubtful], further[:, self._doubtful]
        least = np.maximum(self._distance**2 * self._variance / _DECIDED - explained, _UNNOTICED * explained)
        rows, at = np.nonzero(further > least)
        changed, repeats = np.unique(at, return_inverse=True)
        before = self._chances(explained[changed], changed)[repeats]
        falls = before - self._chances(explained[at] + further[rows, at], at)
        return np.bincount(rows, falls, len(further)) / self._count

    def slopes(self) -> Floats:
        """The loss is far from linear in q, so this is its secant up to a quarter of the variance."""
        slopes, step = np.zeros(self._count), self._variance / 4
        slopes[self._doubtful] = (self._chances(0 * step) - self._chances(step)) / step
        return slopes
