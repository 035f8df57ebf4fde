"""Block kriging against point kriging on the standard workload: conditioning, mean and variance.

    python benchmarks/blocks.py [POINTS]

It fails if 4 x 4 blocks take more than three times as long as points.
"""

import json
import math
import sys
import time

import harness
import numpy as np
import workloads

import sparsekrig as sk

MOST_RATIO = 3.0
CASES = ("points", "4 x 4 blocks", "100 polygons")
ENGINES = ("exact", "vecchia")


def diamonds(side: float) -> dict:
    corners = np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]) * side / 20
    centres = (np.indices((10, 10)).reshape(2, -1).T + 0.5) * side / 10
    return {"polygons": [{"type": "Polygon", "coordinates": [centre + corners]} for centre in centres]}


def measure(engine: str, case: str, count: int) -> dict[str, float]:
    work = workloads.standard(count)
    targets = diamonds(math.sqrt(count)) if case == "100 polygons" else work.targets
    block = {"points": [4, 4]} if case == "4 x 4 blocks" else None
    start, processor = time.perf_counter(), time.process_time()
    result = sk.condition(work.model, work.points, work.values, engine=engine).predict(targets, block=block)
    return {
        "seconds": time.perf_counter() - start,
        "cpu_seconds": time.process_time() - processor,
        "targets": len(result.mean),
    }


def main(count: int) -> None:
    runs = {
        (engine, case): harness.run(sys.executable, __file__, count, engine, case)
        for engine in ENGINES
        for case in CASES
    }
    ratios = {key: run["seconds"] / runs[key[0], "points"]["seconds"] for key, run in runs.items()}
    harness.print_table(
        ["Engine", "Support", "Targets", "Seconds", "CPU seconds", "Peak GB", "Times points"],
        [
            [*key, run["targets"], run["seconds"], run["cpu_seconds"], run["peak_gb"], ratios[key]]
            for key, run in runs.items()
        ],
    )
    if any(ratios[engine, "4 x 4 blocks"] > MOST_RATIO for engine in ENGINES):
        raise SystemExit(f"Blocks take more than {MOST_RATIO:g} times as long as points.")


if __name__ == "__main__":
    if len(sys.argv) > 2:
        measure(*sys.argv[2:], 3000)  # loads the compiled code
        print(json.dumps(measure(*sys.argv[2:], int(sys.argv[1]))))
    else:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
