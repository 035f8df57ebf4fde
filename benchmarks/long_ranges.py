"""The default engine at any range: beside gstat and ferreus_rbf, at a million points, and on real surveys.

python benchmarks/long_ranges.py gstat | means | million | window | surveys FOLDER
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from harness import HERE, PEER_PYTHON, print_table, run
from workloads import IN_UNIT_CUBE, NUGGET

COUNT = 100_000
BESIDE_GSTAT = ["standard", "200 neighbours", "60 clusters", "spherical", "vertical holes"]
SURVEYS = ["baja", "rio", "babbitt", "bcef", "argo"]


def ours(*arguments: object) -> dict[str, Any]:
    return run(sys.executable, HERE / "long_range_job.py", *arguments)


def gstat() -> None:
    rows, shares = [], []
    for name in sys.argv[2:] or BESIDE_GSTAT:
        work = IN_UNIT_CUBE[name](COUNT)
        axes = ",".join("xyz"[: work.points.shape[1]])
        with tempfile.TemporaryDirectory() as folder:
            data, targets = Path(folder, "data.csv"), Path(folder, "targets.csv")
            table = np.column_stack([work.points, work.values])
            np.savetxt(data, table, delimiter=",", header=f"{axes},value", comments="")
            np.savetxt(targets, work.targets, delimiter=",", header=axes, comments="")
            each = ours("map", name, COUNT)
            peer = run("Rscript", HERE / "peer_gstat.R", data, targets, work.structure.range, NUGGET)
        seconds = each["seconds"], peer["seconds"], each["seconds"] / peer["seconds"]
        rows.append([name, each["engine"], *seconds, *each["error"], each["peak_gb"], each["planned_time"]])
        phases = (f"{phase} {own / each['seconds']:.0%}" for phase, own in each["phases"].items())
        rates = (f"{phase} {rate:.0%}" for phase, rate in each["of_dgemm"].items())
        shares.append([name, ", ".join(phases), ", ".join(rates)])
    header = ["Workload", "Engine", "Seconds", "gstat", "Over gstat", "Error of means", "Of variances"]
    print_table([*header, "Peak GB", "Planned over actual time"], rows)
    print_table(["Workload", "Shares of the time", "Rates as shares of dgemm"], shares)


def means() -> None:
    """Both are held against a solve to 1e-6 standard deviations."""
    rows = []
    for name, count in (("exponential", COUNT), ("exponential, 3-D", COUNT // 2)):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "job.npz")
            each, peer = ours("means", name, count, file), run(PEER_PYTHON, HERE / "peer_ferreus.py", file)
        ratio = peer["seconds"] / each["seconds"]
        rows.append([name, count, each["seconds"], each["error"], peer["seconds"], peer["error"], ratio])
    print_table(["", "Points", "Seconds", "Error", "ferreus_rbf", "Its error", "Times as fast"], rows)


def million() -> None:
    small, large = (ours("map", "spherical", count) for count in (COUNT, 10 * COUNT))
    rows = [
        [
            each["engine"],
            each["seconds"],
            each["seconds"] / small["seconds"],
            each["peak_gb"],
            *each["error"],
            each["planned_time"],
            each["planned_memory"],
        ]
        for each in (small, large)
    ]
    header = ["Engine", "Seconds", "Over the first", "Peak GB", "Error of means", "Of variances"]
    print_table([*header, "Planned over actual time", "... memory"], rows)


def window() -> None:
    rows = []
    for name in ("spherical", "exponential"):
        each, peer = (ours("window", name, COUNT // 2, engine) for engine in ("auto", "vecchia"))
        rows.append([name, each["first"], each["later"], peer["first"], peer["first"] / each["first"]])
    print_table(["65,536 means", "First window", "Later ones", "vecchia", "Times as fast"], rows)


def surveys() -> None:
    rows = []
    for name in sys.argv[3:] or SURVEYS:
        each = ours("survey", name, sys.argv[2])
        rows.append([name, each["engine"], each["seconds"], each["vecchia"], *each["error"], *each["dense"]])
        print(*rows[-1], file=sys.stderr)  # each survey takes minutes
    header = ["Survey", "Engine", "Seconds", "vecchia", "Reported: means", "variances"]
    print_table([*header, "Against dense solves: means", "variances, least", "99 %", "vecchia's means"], rows)


if __name__ == "__main__":
    parts = {"gstat": gstat, "means": means, "million": million, "window": window, "surveys": surveys}
    parts[sys.argv[1] if sys.argv[1:] else "gstat"]()
