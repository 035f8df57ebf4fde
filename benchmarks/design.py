"""What a design costs beside the map, and what it gains: python benchmarks/design.py [short] [long] [gap]

100 places among 10,000 candidates, with 100,000 data in the unit square and a map of about as many cells.
Times are CPU seconds, and include conditioning. Each design is judged by kriging with its places added.
"""

import sys
import time
import warnings

import numpy as np
from harness import print_table
from scipy.spatial import KDTree

import sparsekrig as sk

ROWS, CANDIDATES, PLACES = 100_000, 10_000, 100
GRID = sk.Grid(bbox=[0, 0, 1, 1], cell=1 / 316)
SHORT = sk.Wendland(k=1, nu=4, range=(50 / np.pi / ROWS) ** 0.5) + sk.Nugget(sill=0.01)
LONG = sk.Spherical(range=0.3) + sk.Nugget(sill=0.01)
WORKLOADS = {"short": (SHORT, 0.0), "long": (LONG, 0.0), "gap": (LONG, 0.15)}  # model, and radius of a gap


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def space_filling(points, candidates):
    """Take the candidate farthest from all data and earlier places, again and again."""
    distances, chosen = KDTree(points).query(candidates)[0], []
    for _ in range(PLACES):
        chosen.append(candidates[distances.argmax()])
        distances = np.minimum(distances, np.linalg.norm(candidates - chosen[-1], axis=1))
    return np.array(chosen)


def measure(name):
    (model, gap), rng = WORKLOADS[name], np.random.default_rng(1)
    points, candidates = rng.random((2 * ROWS, 2)), rng.random((CANDIDATES, 2))
    points = points[np.linalg.norm(points - 0.4, axis=1) > gap][:ROWS]

    def field(places=points[:0], engine="auto"):
        sites = np.vstack([points, places])
        return sk.condition(model, sites, np.sin(9 * sites[:, 0]) * np.cos(7 * sites[:, 1]), engine=engine)

    warm = sk.condition(
        model, points[:3000], points[:3000, 0], engine="exact" if model is SHORT else "iterative"
    )
    warm.design(candidates[:500], 2, search="screened")  # loads the compiled code
    today, mapping = timed(lambda: field().predict(GRID))
    design, designing = timed(lambda: field().design(GRID, PLACES, candidates=candidates))
    row = [name, design.report.engine, mapping, designing, designing / mapping]
    rivals = design.coordinates, space_filling(points, candidates), candidates[:PLACES]
    after = [field(places, today.report.engine).predict(GRID).variance.mean() for places in rivals]
    falls = 100 * (1 - np.array([design.score[-1], *after]) / today.variance.mean())
    return [*row, *(f"{fall:.4g} %" for fall in falls)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.SparsekrigWarning)
    names = [name for name in sys.argv[1:] if name in WORKLOADS] or WORKLOADS
    times = ["Workload", "Engine", "Map", "Design", "Ratio"]
    print_table([*times, "Fall reported", "Kriged again", "Space-filling", "Random"], map(measure, names))
