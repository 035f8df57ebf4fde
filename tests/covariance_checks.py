"""Checks of sampled covariances, with tolerances that follow from the sampling error."""

import numpy as np

LIMIT = 4.5  # standard errors; one statistic in 150,000 passes it by chance


def moment_scores(fields, covariance, groups):
    """Return z-scores of the mean square and of the semivariance in each group of pairs.

    Realisations are independent, so the standard error is that of a plain mean over them.
    """
    statistics, expected = [(fields**2).mean(axis=1)], [covariance.diagonal().mean()]
    for first, second in groups:
        statistics.append(((fields[:, first] - fields[:, second]) ** 2).mean(axis=1) / 2)
        variances = covariance[first, first] + covariance[second, second]
        expected.append((variances / 2 - covariance[first, second]).mean())
    statistics = np.array(statistics)
    return (statistics.mean(axis=1) - expected) / statistics.std(axis=1) * np.sqrt(len(fields))


def pairs_by_correlation(covariance, bands=6):
    """Group the pairs of points by their correlation, which sorts them by distance and by direction."""
    first, second = np.triu_indices(len(covariance), 1)
    semivariance = covariance[0, 0] - covariance[first, second]
    band = np.ceil(bands * semivariance / semivariance.max())
    chosen = [np.flatnonzero(band == number) for number in np.unique(band)]
    return [(first[some], second[some]) for pairs in chosen for some in [pairs[:: len(pairs) // 300 + 1]]]


def assert_covariance(fields, covariance_for):
    """Accept `covariance_for(1)`, and show that ranges 10 % longer or shorter would have been refused."""
    groups = pairs_by_correlation(covariance_for(1.0))
    assert np.abs(moment_scores(fields, covariance_for(1.0), groups)).max() < LIMIT
    for stretch in (0.9, 1.1):
        assert np.abs(moment_scores(fields, covariance_for(stretch), groups)).max() > LIMIT


def assert_gaussian(fields, mean, covariance):
    """Compare every mean and every covariance, each within its own standard error."""
    count, variance = len(fields), np.maximum(covariance.diagonal(), 0)
    rounding = 1e-9 * variance.max()
    assert (np.abs(fields.mean(axis=0) - mean) <= LIMIT * np.sqrt(variance / count) + rounding).all()
    sampled = (fields - mean).T @ (fields - mean) / count
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert (np.abs(sampled - covariance) <= LIMIT * errors + rounding).all()
