"""How well predictive distributions met the values that were held out."""

import math
from collections.abc import Callable

import numpy as np
import scipy
from pydantic import Field

from sparsekrig.errors import InputError, name_rows
from sparsekrig.schema import Floats, Indices, Notice, Schema

Z_95 = 1.959963984540054
_MAD_TO_DEVIATION = 1.482602218505602
_NODES, _TAIL = 40, 7.0
_FALSE_ALARM = 0.05  # the chance that Gaussian data, however many, show any outlier
_MISJUDGED = 2.0  # the factor between squared errors and variances from which the user is told
_BY_CHANCE = 0.0005  # that the true model's errors pass either limit
# Neighbours are predicted from each other, so their errors are correlated, and more so in a smooth field.
_ERRORS_PER_DEGREE = 3


class Scores(Schema):
    """Means over the rows that were predicted. A residual is observed minus predicted."""

    count: int
    rmse: float
    mae: float
    crps: float = Field(description="The continuous ranked probability score, in the data's units.")
    coverage: float = Field(description="The share of the values inside their 95 % interval.")
    mean_residual: float
    mean_z_score: float
    mean_squared_z_score: float = Field(description="Near 1 if the variances are right.")

    def __str__(self) -> str:
        return (
            f"{self.count:,} rows: RMSE {self.rmse:.4g}, MAE {self.mae:.4g}, CRPS {self.crps:.4g}, "
            f"95 % coverage {100 * self.coverage:.1f} %, mean squared z-score {self.mean_squared_z_score:.3g}"
        )


def z_scores(residual: Floats, variance: Floats) -> Floats:
    return residual / np.sqrt(variance)


def gaussian_crps(residual: Floats, variance: Floats) -> Floats:
    """Return s (z (2 Φ(z) - 1) + 2 φ(z) - 1 / sqrt(π)), with s² the variance and z = residual / s."""
    z = z_scores(residual, variance)
    density = np.exp(-np.square(np.clip(z, -40, 40)) / 2) / math.sqrt(2 * math.pi)
    return np.sqrt(variance) * (z * (2 * scipy.special.ndtr(z) - 1) + 2 * density - 1 / math.sqrt(math.pi))


def transformed_crps(
    values: Floats, z: Floats, mean: Floats, variance: Floats, backward: Callable[[Floats], Floats]
) -> Floats:
    """Return the score of backward(N(mean, variance)) at `values`, whose z-scores are given.

    It is twice the integral over u of |1{u > Φ(z)} - u| |quantile(u) - value|, by Gauss-Legendre in Φ⁻¹(u)
    on either side of z.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    total, split, deviation = np.zeros(len(z)), np.clip(z, -_TAIL, _TAIL), np.sqrt(variance)
    for side in (-1, 1):
        width = _TAIL - side * split
        for node, weight in zip((nodes + 1) / 2, weights, strict=True):
            t = split + side * width * node
            gap = np.abs(backward(mean + deviation * t) - values)
            total += weight * width * scipy.special.ndtr(-side * t) * np.exp(-(t**2) / 2) * gap
    return total / math.sqrt(2 * math.pi)


def summarise(residual: Floats, z: Floats, crps: Floats) -> Scores:
    """Average over the rows that have a z-score."""
    known = ~np.isnan(z)
    residual, z = residual[known], z[known]
    if not np.abs(z).max() < 1e140:
        raise InputError(
            "The errors are too large for the model's variances to be scored in double precision.",
            remedy="Give the sill in the units of the values, squared.",
        )
    return Scores(
        count=len(z),
        rmse=float(np.hypot.reduce(np.abs(residual)) / math.sqrt(len(z))),
        mae=np.abs(residual).mean(),
        crps=crps[known].mean(),
        coverage=(np.abs(z) <= Z_95).mean(),
        mean_residual=residual.mean(),
        mean_z_score=z.mean(),
        mean_squared_z_score=np.square(z).mean(),
    )


def score(values: Floats, mean: Floats, variance: Floats) -> Scores:
    """Score Gaussian predictions with positive variances. Rows with NaN are passed over."""
    residual = values - mean
    return summarise(residual, z_scores(residual, variance), gaussian_crps(residual, variance))


def outlying(z: Floats) -> Indices:
    """Return the rows whose z-score is beyond Bonferroni's bound, worst first.

    Where all z-scores are too wide, the model is at fault and not the rows, so the bound widens with them.
    """
    sizes = np.abs(z[~np.isnan(z)])
    bound = max(-scipy.special.ndtri(_FALSE_ALARM / 2 / len(sizes)), 3.0)
    rows = np.flatnonzero(np.abs(z) > bound * max(_MAD_TO_DEVIATION * np.median(sizes), 1.0))
    return rows[np.argsort(-np.abs(z[rows]), kind="stable")]


def is_misjudged(ratio: float, blocks: Indices, weights: Indices | None = None) -> bool:
    """Whether a weighted mean of squared z-scores is far from 1, and farther than chance would take it.

    `blocks` labels the rows that were held out together. Each counts as one error, and unequal ones count as
    fewer (Kish's effective size). The mean is taken to follow χ² over its degrees of freedom.
    """
    from scipy.special import chdtri

    sizes = np.bincount(np.unique(blocks, return_inverse=True)[1], weights).astype(float)
    degrees = max(sizes.sum() ** 2 / (sizes @ sizes) / _ERRORS_PER_DEGREE, 1)
    low, high = chdtri(degrees, [1 - _BY_CHANCE, _BY_CHANCE]) / degrees
    return not min(low, 1 / _MISJUDGED) <= ratio <= max(high, _MISJUDGED)


def calibration_warnings(scores: Scores, outliers: Indices, blocks: Indices) -> list[Notice]:
    """Warn of outliers, and of variances that are far off."""
    notices, ratio = [], scores.mean_squared_z_score
    if len(outliers):
        message = (
            f"The other data make {name_rows(outliers)} very unlikely (worst first). Check "
            "the values and coordinates; a neighbour of a wrong row can be named along with it."
        )
        notices.append(Notice(code="outliers", message=message))
    if is_misjudged(ratio, blocks):
        message = (
            f"The squared errors are {ratio:.3g} times the kriging variances on average, so intervals "
            f"from this model are too {'narrow' if ratio > 1 else 'wide'}. Fit the model to the data."
        )
        notices.append(Notice(code="variance-misjudged", message=message))
    return notices
