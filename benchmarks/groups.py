"""Hourly maps from one network with gaps, beside a NumPy script: python benchmarks/groups.py

500 stations, 48 hours, 5 % of the values missing, and means and variances on a grid of 200 x 200 cells.
"""

import sys
import time

import numpy as np
from harness import print_table
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist

import sparsekrig as sk

STATIONS, HOURS, MISSING, CELLS = 500, 48, 0.05, 200
NUGGET, RANGE = 0.1, 0.15


def script(points: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ordinary kriging with one solve for all stations, and a correction of low rank for each hour."""
    factor = cho_factor(np.exp(-cdist(points, points) / RANGE) + NUGGET * np.eye(len(points)))
    inverse, across = cho_solve(factor, np.eye(len(points))), np.exp(-cdist(points, targets) / RANGE)
    weights = inverse @ across
    simple = 1 + NUGGET - np.einsum("ij,ij->j", weights, across)
    means, variances = np.empty((2, len(values), len(targets)))
    for hour, own in enumerate(values):
        gaps = np.isnan(own)
        columns = np.column_stack([np.nan_to_num(own), ~gaps])
        lower = np.linalg.cholesky(inverse[np.ix_(gaps, gaps)])
        columns[gaps] = -cho_solve((lower, True), inverse[gaps] @ columns)  # their kriging from the others
        (kriged, ones), (moment, gram) = columns.T @ weights, ~gaps @ (inverse @ columns)
        lost = solve_triangular(lower, weights[gaps], lower=True)
        means[hour] = kriged + (1 - ones) * moment / gram
        variances[hour] = simple + np.einsum("ij,ij->j", lost, lost) + (1 - ones) ** 2 / gram
    return means, variances


def library(points: np.ndarray, values: np.ndarray, grid: sk.Grid) -> tuple[np.ndarray, np.ndarray]:
    hours, stations = np.nonzero(~np.isnan(values))
    model = sk.Nugget(sill=NUGGET) + sk.Exponential(range=RANGE)
    result = sk.condition(model, points[stations], values[hours, stations], by=hours).predict(grid)
    return np.array([g.mean for g in result.groups]), np.array([g.variance for g in result.groups])


def main(repeats: int = 3) -> None:
    rng = np.random.default_rng(1)
    points, grid = rng.random((STATIONS, 2)), sk.Grid(bbox=[0, 0, 1, 1], cell=1 / CELLS)
    values = sk.simulate(sk.Exponential(range=RANGE), points, count=HOURS, seed=1).realisations
    values = values + NUGGET**0.5 * rng.normal(size=values.shape)
    values[rng.random(values.shape) < MISSING] = np.nan
    centres = (np.arange(CELLS) + 0.5) / CELLS
    targets = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    contenders = {
        "NumPy script": lambda: script(points, values, targets),
        "sparsekrig": lambda: library(points, values, grid),
    }
    seconds, results = {name: [] for name in contenders}, {}
    for _ in range(repeats):
        for name, work in contenders.items():
            start = time.process_time()
            results[name] = work()
            seconds[name].append(time.process_time() - start)
    print_table(["", "First run, CPU s", "Best run, CPU s"], [[n, s[0], min(s)] for n, s in seconds.items()])
    print("\nLargest difference:", f"{np.abs(np.subtract(*results.values())).max():.1e}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
