"""Variograms, local kriging and leave-one-out beside gstat: python benchmarks/variograms.py [SCALE].

SCALE multiplies every size. Both sides print a figure of their result, and the table gives the difference.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from harness import HERE, print_table, run
from workloads import NUGGET, Workload, standard

import sparsekrig as sk

CASES = [  # task, rows, whether gstat finishes in minutes
    ("variogram", 30_000, True),
    ("variogram", 1_000_000, False),
    ("local", 100_000, True),
    ("leave_one_out", 500, True),
    ("leave_one_out", 100_000, False),
]


def compute(task: str, work: Workload) -> float:
    if task == "variogram":
        return sk.variogram(work.points, work.values).variograms[0].semivariance.mean()
    model = sk.Nugget(sill=NUGGET) + sk.Spherical(range=work.support)
    field = sk.condition(model, work.points, work.values, engine="local" if task == "local" else "exact")
    return (
        field.predict(work.targets).variance.mean() if task == "local" else field.cross_validate().scores.rmse
    )


def measure(task: str, rows: int) -> None:
    warnings.simplefilter("ignore", sk.SparsekrigWarning)
    compute(task, standard(min(rows, 2000)))  # loads the compiled code
    work, start = standard(rows), time.perf_counter()
    check = compute(task, work)
    print(json.dumps({"seconds": time.perf_counter() - start, "check": check}))


def gstat(task: str, rows: int) -> dict[str, float]:
    work = standard(rows)
    with tempfile.TemporaryDirectory() as folder:
        data, targets = Path(folder, "data.csv"), Path(folder, "targets.csv")
        np.savetxt(
            data, np.column_stack([work.points, work.values]), delimiter=",", header="x,y,value", comments=""
        )
        np.savetxt(
            targets, work.targets.layout(work.points).centres(), delimiter=",", header="x,y", comments=""
        )
        return run("Rscript", HERE / "variograms.R", task, data, targets, work.support, NUGGET)


def main(scale: float) -> None:
    table = []
    for task, size, with_peer in CASES:
        rows = max(int(size * scale), 100)
        ours, compared = run(sys.executable, __file__, "--measure", task, rows), ["", "", ""]
        if with_peer:
            peer = gstat(task, rows)
            compared = [
                peer["seconds"],
                peer["seconds"] / ours["seconds"],
                abs(ours["check"] / peer["check"] - 1),
            ]
        table.append([task, f"{rows:,}", ours["seconds"], ours["peak_gb"], *compared])
    print_table(
        ["Task", "Rows", "Seconds", "Peak GB", "gstat seconds", "Times faster", "Relative difference"], table
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0)
