"""Simulation beside RandomFields, fields, GSTools and gstat.

    python benchmarks/simulation.py [--scale 0.3]

Each time covers the set-up and all realisations, and leaves out starting the process and loading code.
The semivariance of neighbouring cells shows that the contenders drew the same model.
"""

import argparse
import json
import math
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import HERE, PEER_PYTHON, print_table, run

RANGE = 50.0  # cells, without data
UNCONDITIONAL_COUNT = 10
CONDITIONAL_COUNT = 100


def timed(draw: Callable[[], np.ndarray], side: int) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    fields = draw().reshape(-1, side, side)
    took = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    semivariance = np.mean([np.mean(np.diff(field) ** 2) / 2 for field in fields])
    print(json.dumps(took | {"semivariance": semivariance}))


def ours(side: int, support: float, count: int, path: str | None) -> None:
    import sparsekrig as sk

    model = sk.Spherical(range=support)
    table = np.loadtxt(path, delimiter=",", skiprows=1) if path else None

    def draw(side: int, count: int) -> np.ndarray:
        grid = sk.Grid(bbox=[0, 0, side, side], cell=1)
        if table is None:
            return sk.simulate(model, grid, count=count, seed=1).realisations
        return sk.condition(model, table[:, :2], table[:, 2]).simulate(grid, count=count, seed=1).realisations

    draw(min(side, 316), 1)  # loads the compiled code
    timed(lambda: draw(side, count), side)


def gstools(side: int, support: float, count: int, path: None) -> None:
    import gstools as gs

    axis, field = np.arange(side) + 0.5, gs.SRF(gs.Spherical(dim=2, var=1, len_scale=support))
    timed(lambda: np.array([field.structured([axis, axis], seed=seed) for seed in range(count)]), side)


def contender(name: str, *arguments: object) -> dict:
    if name in ("sparsekrig", "GSTools"):
        python = sys.executable if name == "sparsekrig" else PEER_PYTHON
        return run(python, __file__, "--child", name, *arguments)
    return run("Rscript", HERE / "simulation.R", name, *arguments)


def compare(title: str, counts: dict[str, int], side: int, support: float, *data: Path) -> None:
    results = {name: contender(name, side, support, count, *data) for name, count in counts.items()}
    each = {name: result["seconds"] / counts[name] for name, result in results.items()}
    print(f"\n{title}")
    print_table(
        ["", "realisations", "seconds", "CPU seconds", "ms each", "times ours", "peak GB", "semivariance"],
        [
            [
                *(name, counts[name], float(result["seconds"]), float(result["cpu_seconds"])),
                *(round(1000 * each[name]), each[name] / each["sparsekrig"]),
                *(result["peak_gb"], result["semivariance"]),
            ]
            for name, result in results.items()
        ],
    )


def main(scale: float) -> None:
    import sparsekrig as sk

    side, counts = (
        round(1000 * scale),
        dict.fromkeys(("sparsekrig", "RandomFields", "fields"), UNCONDITIONAL_COUNT),
    )
    compare(f"Spherical, range {RANGE:g} cells, {side} x {side}", counts | {"GSTools": 1}, side, RANGE)

    side, rows = round(316 * scale), round(10_000 * scale**2)
    support = side * math.sqrt(50 / (math.pi * rows))
    points = np.random.default_rng(1).uniform(0, side, (rows, 2))
    values = sk.simulate(sk.Spherical(range=support), points, seed=2).realisations[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        np.savetxt(path, np.column_stack([points, values]), delimiter=",", header="x,y,v", comments="")
        title = f"Conditional on {rows:,} data, 50 in range, {side} x {side}; gstat with 30 neighbours"
        compare(title, dict.fromkeys(("sparsekrig", "gstat"), CONDITIONAL_COUNT), side, support, path)

    side = round(4096 * scale)
    compare(f"Spherical, range {RANGE:g} cells, {side} x {side}", {"sparsekrig": 1}, side, RANGE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="Of each grid's side.")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        name, side, support, count, *path = options.child
        (ours if name == "sparsekrig" else gstools)(
            int(side), float(support), int(count), next(iter(path), None)
        )
    else:
        main(options.scale)
