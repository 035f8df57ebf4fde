"""Censored values against half the limit, and their cost: python benchmarks/censored.py [skill] [scale]

The fields are lognormal, on 1000 x 1000 cells. Bias and CRPS are of the logarithms, at cells that were not
sampled. Times are CPU seconds.
"""

import sys
import time
import warnings

import numpy as np
from harness import print_table

import sparsekrig as sk
from sparsekrig.cross_validation.scores import score

GRID = sk.Grid(bbox=[0, 0, 1000, 1000], cell=1)


def survey(model, rows, share, seed):
    """Return the points, the values and flags of each treatment, and further points with their logarithms."""
    field = sk.simulate(model, GRID, seed=seed)
    cells = np.random.default_rng(seed).choice(1_000_000, rows + 2000, replace=False)
    points, scores = field.coordinates[cells], field.realisations[0, cells]
    values, limit = np.exp(scores[:rows]), np.exp(np.quantile(scores[:rows], share))
    treatments = {
        "all measured": (values, None),
        "censored": (values.clip(limit), values < limit),
        "half the limit": (np.where(values < limit, limit / 2, values), None),
    }
    return points[:rows], treatments, points[rows:], scores[rows:]


def judged(model, points, values, below, targets, truths):
    start = time.process_time()
    field = sk.condition(model, points, values, below=below, transform="log")
    found = field.predict(targets).transformed
    scores = score(truths, found.mean, found.variance)
    return -scores.mean_residual, scores.crps, scores.coverage, time.process_time() - start


def skill():
    """The model is fitted to 200 rows. Each line is the mean of 12 fields."""
    for sill, share in ((1, 0.25), (4, 0.25), (1, 0.6)):
        results = {}
        for seed in range(12):
            model = sk.Exponential(sill=sill, range=120) + sk.Nugget(sill=sill / 10)
            points, treatments, *further = survey(model, 200, share, seed)
            for name, given in treatments.items():
                results.setdefault(name, []).append(judged("exponential", points, *given, *further))
        for name, each in results.items():
            yield f"sill {sill}, {share:.0%} censored", name, *np.mean(each, axis=0).tolist()


def scale():
    """The true model, on 100,000 rows."""
    model = sk.Exponential(sill=4, range=40) + sk.Nugget(sill=0.2)
    points, treatments, *further = survey(model, 100_000, 0.25, 0)
    judged(model, points, *treatments["censored"], *further)  # loads the compiled code
    for name, given in treatments.items():
        yield "100,000 rows", name, *map(float, judged(model, points, *given, *further))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.SparsekrigWarning)
    for part in (skill, scale):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print_table(["Case", "Treatment", "Bias", "CRPS", "95 % coverage", "Seconds"], part())
