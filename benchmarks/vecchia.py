"""How the vecchia engine scales: an exponential model, with as many grid targets as data.

python benchmarks/vecchia.py [ROWS ...]
"""

import json
import sys
import time

import numpy as np
from harness import print_table, run

import sparsekrig as sk


def job(count: int) -> float:
    """Return the seconds for mean and variance. The density of the data is the same at every size."""
    rng, side = np.random.default_rng(0), count**0.5
    points = rng.uniform(0, side, size=(count, 2))
    values = np.sin(points[:, 0] / 30) + rng.normal(0, 0.1, size=count)
    model = sk.Nugget(sill=0.01) + sk.Exponential(range=50)
    start = time.perf_counter()
    sk.condition(model, points, values, engine="vecchia").predict(sk.Grid(cell=1))
    return time.perf_counter() - start


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        job(500)  # loads the kernels
        print(json.dumps({"seconds": job(int(sys.argv[2]))}))
    else:
        counts = [int(word) for word in sys.argv[1:]] or [100_000, 1_000_000]
        costs = [run(sys.executable, __file__, "--job", count) for count in counts]
        rows = [
            [f"{count:,}", cost["seconds"], cost["seconds"] / costs[0]["seconds"], cost["peak_gb"]]
            for count, cost in zip(counts, costs, strict=True)
        ]
        print_table(["Data and targets", "Seconds", "Times the first", "Peak GB"], rows)
