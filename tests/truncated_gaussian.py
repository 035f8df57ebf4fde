"""Censored values by brute force. It shares no code with the library."""

import numpy as np
from scipy.special import ndtr, ndtri

import oracle


def beyond_limits(among, values, trend, sides, draws=40_000):
    """Return draws of all values, shape (draws, n), and the chance that the censored ones obey their limits.

    Each is drawn beyond its limit given those before it. Resampling by the chances of that makes them exact.
    """
    hidden, known, rng = sides != 0, sides == 0, np.random.default_rng(0)
    blocks = (among[np.ix_(*pair)] for pair in ((known, known), (known, hidden), (hidden, hidden)))
    mean, errors = oracle.bordered(*blocks, values[known], trend[known], trend[hidden])
    root, normals, weights = np.linalg.cholesky(errors), np.zeros((draws, len(mean))), np.ones(draws)
    for i, (side, limit) in enumerate(zip(sides[hidden], values[hidden], strict=True)):
        chance = ndtr(side * (mean[i] + normals @ root[i] - limit) / root[i, i])
        normals[:, i], weights = -side * ndtri(chance * rng.uniform(size=draws)), weights * chance
    assert weights.sum() ** 2 > 0.1 * draws * (weights @ weights)
    complete = np.tile(values, (draws, 1))
    complete[:, hidden] = mean + rng.choice(normals, draws, p=weights / weights.sum()) @ root.T
    return complete, weights.mean()
