"""Dense textbook kriging with covariances written out by hand. It shares no code with the library."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.distance import cdist


def spherical(t):
    return np.where(t < 1, 1 - 1.5 * t + 0.5 * t**3, 0.0)


def wendland(t):
    return np.maximum(1 - t, 0) ** 4 * (1 + 4 * t)


def exponential(t):
    return np.exp(-t)


def isotropic(profile, sill, scale):
    """Return a covariance function of two point sets."""
    return lambda a, b: sill * profile(cdist(a, b) / scale)


def polynomial(points, degree):
    """Return the trend matrix; degree -1 has no column."""
    axes = range(points.shape[1])
    powers = [list(p) for k in range(degree + 1) for p in combinations_with_replacement(axes, k)]
    return np.array([points[:, p].prod(axis=1) for p in powers]).reshape(len(powers), len(points)).T


def bordered(among, across, prior, values, trend, target_trend):
    """Solve the bordered system; return the mean and the joint error covariance of the targets."""
    terms = trend.shape[1]
    right = np.vstack([across, target_trend.T])
    weights = np.linalg.solve(np.block([[among, trend], [trend.T, np.zeros((terms, terms))]]), right)
    return values @ weights[: len(values)], prior - weights.T @ right


def krige(covariance, points, values, targets, *, degree=0, nugget=0.0, error=0.0, joint=False):
    """Return mean and variance, or with `joint` the error covariance. A target on k rows is their average."""
    on_rows = cdist(points, targets) == 0
    sharing = np.maximum(on_rows.sum(axis=0), 1)
    mean, errors = bordered(
        covariance(points, points) + np.diag(np.broadcast_to(nugget + error, len(points))),
        covariance(points, targets) + nugget * on_rows / sharing,
        covariance(targets, targets) + nugget * (cdist(targets, targets) == 0) / sharing,
        values,
        polynomial(points, degree),
        polynomial(targets, degree),
    )
    return mean, errors if joint else errors.diagonal()


def log_likelihood(among, values, trend, *, restricted=False):
    from scipy.linalg import null_space
    from scipy.stats import multivariate_normal

    if restricted:
        contrasts = null_space(trend.T)
        return multivariate_normal(cov=contrasts.T @ among @ contrasts).logpdf(contrasts.T @ values)
    weighted = np.linalg.solve(among, trend)
    fitted = trend @ np.linalg.solve(trend.T @ weighted, weighted.T @ values)
    return multivariate_normal(fitted, among).logpdf(values)
