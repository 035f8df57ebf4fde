"""Exact kriging beside its peers, by phase, on both back ends, and at scale.

python benchmarks/exact.py peers | layouts | million | start-up
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from harness import HERE, PEER_PYTHON, print_table, run
from workloads import NUGGET, WORKLOADS, standard


def ours(
    workload: str = "uniform", count: int = 100_000, threads: int | None = None, **engine: object
) -> dict[str, Any]:
    limits = dict.fromkeys(("SPARSEKRIG_THREADS", "OPENBLAS_NUM_THREADS"), str(threads)) if threads else None
    choice = json.dumps({"type": "exact"} | engine)
    time.sleep(5)  # on a virtual machine, memory that the run before has just freed is quicker to get
    return run(sys.executable, HERE / "kriging_job.py", workload, count, choice, environment=limits)


def median(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return sorted(runs, key=lambda measured: measured["seconds"])[len(runs) // 2]


def peers() -> None:
    work = standard()
    with tempfile.TemporaryDirectory() as folder:
        data, targets = Path(folder, "data.csv"), Path(folder, "targets.csv")
        np.savetxt(
            data, np.column_stack([work.points, work.values]), delimiter=",", header="x,y,value", comments=""
        )
        np.savetxt(targets, work.targets.layout().centres(), delimiter=",", header="x,y", comments="")
        arguments = data, targets, work.support, NUGGET
        rounds = [
            (ours(), ours(threads=1), run("Rscript", HERE / "peer_gstat.R", *arguments)) for _ in range(3)
        ]
        exact, serial, gstat = (median(list(runs)) for runs in zip(*rounds, strict=True))
        contenders = {
            "sparsekrig, exact": exact,
            "sparsekrig, exact, one core": serial,
            "sparsekrig, exact, CHOLMOD": ours(solver="cholmod"),
            "gstat, 50 neighbours (approximate)": gstat,
            "GPBoost, exact (variance extrapolated)": run(PEER_PYTHON, HERE / "peer_gpboost.py", *arguments),
        }
    print_table(
        ["", "Seconds", "Over gstat", "Peak GB"],
        [
            [name, each["seconds"], each["seconds"] / gstat["seconds"], each["peak_gb"]]
            for name, each in contenders.items()
        ],
    )
    flops = {"factor": exact["factor_flops"], "variance": exact["sweep_flops"]}
    print_table(
        ["Phase", "Share of the time", "Share of dgemm"],
        [
            [
                phase,
                f"{seconds / exact['seconds']:.0%}",
                f"{flops[phase] / seconds / exact['dgemm']:.0%}" if phase in flops else "",
            ]
            for phase, seconds in exact["phases"].items()
        ],
    )
    print(
        f"\ndgemm: {exact['dgemm'] / 1e9:.0f} Gflop/s. "
        f"All cores over one: {serial['seconds'] / exact['seconds']:.2f}."
    )


def layouts() -> None:
    rows = []
    for name in WORKLOADS:
        builtin, cholmod = ours(name, solver="builtin"), ours(name, solver="cholmod")
        rows.append(
            [
                name,
                builtin["factor_entries"] / 1e6,
                builtin["seconds"],
                builtin["peak_gb"],
                cholmod["phases"]["factor"] / builtin["phases"]["factor"],
                cholmod["peak_gb"],
                builtin["planned_time"],
                builtin["planned_memory"],
            ]
        )
    header = [
        "Points",
        "Factor, M entries",
        "Seconds",
        "Peak GB",
        "CHOLMOD's factor time over built-in",
        "Its peak GB",
    ]
    print_table([*header, "Planned over actual time", "... memory"], rows)


def million() -> None:
    rows, baseline = [], ours()["seconds"]
    for engine in ("exact", "tiled", "vecchia"):
        for count in (100_000, 1_000_000):
            each = ours(count=count, type=engine)
            figures = (
                each["seconds"],
                each["seconds"] / baseline,
                each["peak_gb"],
                each["planned_time"],
                each["planned_memory"],
            )
            rows.append([engine, f"{count:,}", *figures])
    print_table(
        [
            "Engine",
            "Points and targets",
            "Seconds",
            "Over exact at 100,000",
            "Peak GB",
            "Planned over actual time",
            "... memory",
        ],
        rows,
    )


def start_up() -> None:
    def seconds(*command: object, repeats: int = 7, **environment: str) -> float:
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            subprocess.run(
                [str(word) for word in command], check=True, capture_output=True, env=os.environ | environment
            )
            times.append(time.perf_counter() - start)
        return statistics.median(times)

    program, work = Path(sys.executable).with_name("sparsekrig"), standard(400)
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.csv")
        np.savetxt(
            data, np.column_stack([work.points, work.values]), delimiter=",", header="x,y,value", comments=""
        )
        predict = program, "predict", data, "--model", work.model.model_dump_json(), "--cell", 1
        sparse = "--engine", '{"type": "exact", "solver": "builtin"}'
        imports = seconds(sys.executable, "-c", "import numpy, scipy, numba")
        times = {
            "import numpy, scipy, numba": imports,
            "sparsekrig --help": seconds(program, "--help"),
            "A small predict": seconds(*predict),
            "A sparse predict with nothing compiled": seconds(
                *predict, *sparse, repeats=1, NUMBA_CACHE_DIR=folder
            ),
            "The same again": seconds(*predict, *sparse, NUMBA_CACHE_DIR=folder),
        }
    print_table(
        ["", "Seconds", "Over the imports"], [[name, each, each / imports] for name, each in times.items()]
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["peers"]:
        {"peers": peers, "layouts": layouts, "million": million, "start-up": start_up}[part]()
