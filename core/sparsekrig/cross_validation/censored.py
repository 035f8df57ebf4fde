"""Scores for rows among which some are censored, and so have no value to compare a prediction with."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from sparsekrig.cross_validation.folds import HeldOut
from sparsekrig.cross_validation.scores import transformed_crps, z_scores
from sparsekrig.kriging.system import KrigingSystem
from sparsekrig.problem.censoring import Sides
from sparsekrig.schema import Floats, Indices, Notice

NOTICE = Notice(
    code="censored-scores",
    message="A censored row has no residual. Its z-score is drawn from the part of its prediction that lies "
    "beyond the limit, and all scores but the CRPS count that draw. The CRPS counts only what lies within "
    "the limits, so compare models by it.",
)


def without_own_bounds(held: HeldOut, system: KrigingSystem, sites: Indices) -> HeldOut:
    """Return leave-one-out predictions at these sites, of the censored values and not their pseudo-data."""
    if system.censoring is None:
        return held
    mean, variance = np.full((2, len(system.problem)), np.nan)
    mean[system.censoring.rows], variance[system.censoring.rows] = system.censoring.left_out()
    measured = np.isnan(mean[sites])
    return replace(
        held,
        mean=np.where(measured[:, None], held.mean, mean[sites, None]),
        variance=np.where(measured, held.variance, variance[sites]),
    )


@dataclass(frozen=True)
class CensoredRows:
    """Values or limits with their Gaussian predictions, on the model's scale. NaN where there is none."""

    sides: Sides
    values: Floats
    mean: Floats
    variance: Floats

    def completed(self) -> Floats:
        """Return the values with a draw for each censored one, the same each time (Dunn and Smyth 1996).

        Under the right model, the z-scores of all rows are then standard normal.
        """
        rows, completed = np.flatnonzero(self.sides), self.values.copy()
        sides, deviation = self.sides[rows], np.sqrt(self.variance[rows])
        shares = (np.random.default_rng(0).permutation(len(rows)) + 0.5) / len(rows)
        beyond = scipy.special.log_ndtr(sides * (self.mean - self.values)[rows] / deviation)
        completed[rows] = self.mean[rows] - sides * deviation * scipy.special.ndtri_exp(
            np.log(shares) + beyond
        )
        return completed

    def crps(self, backward: Callable[[Floats], Floats]) -> Floats:
        """Return the score between the limits (Gneiting and Ranjan 2011), which is proper.

        A measured row is taken to have had the widest limits that any row has.
        """
        low, high = (
            np.where(self.sides == side, self.values, _widest(side, self.values[self.sides == side]))
            for side in (-1, 1)
        )

        def within(scores: Floats) -> Floats:
            return backward(np.clip(scores, low, high))

        z = z_scores(np.clip(self.values, low, high) - self.mean, self.variance)
        return transformed_crps(within(self.values), z, self.mean, self.variance, within)


def _widest(side: int, limits: Floats) -> float:
    return side * (np.max(side * limits) if len(limits) else np.inf)
