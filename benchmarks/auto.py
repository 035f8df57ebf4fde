"""The automatic fit on three classic data sets, beside gstat's fitted variogram and PyKrige's defaults.

    python benchmarks/auto.py FOLDER [NAME ...]

FOLDER holds sic97_full.csv, jura_pred.csv, jura_val.csv, walker.csv, walker_exhaustive.csv and meuse.csv,
exported from the R packages gstat and sp. Names, such as SIC97, pick rows of the table.

A second table, named "time", has what leaving out the model costs `sparsekrig predict`, start-up included.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from fitting_job import contend, read
from harness import HERE, PEER_PYTHON, print_table

import sparsekrig as sk

CONTENDERS = {
    "sparsekrig": [sys.executable, HERE / "fitting_job.py", "none"],
    "gstat, spherical": ["Rscript", HERE / "peer_fitting.R", "Sph"],
    "PyKrige": [PEER_PYTHON, HERE / "peer_fitting.py", "pykrige"],
}


def tasks(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    stations = read(folder / "sic97_full.csv", ["x", "y", "rainfall", "observed"])
    yield "SIC97", stations[stations[:, 3] == 1, :3], stations[stations[:, 3] == 0, :3]
    for metal in ("cd", "co", "cr", "cu", "ni", "pb", "zn"):
        train, test = (read(folder / f"jura_{part}.csv", ["x", "y", metal]) for part in ("pred", "val"))
        yield f"Jura {metal.title()}", train, test
    train, test = (read(folder / f"{name}.csv", ["x", "y", "v"]) for name in ("walker", "walker_exhaustive"))
    yield "Walker Lake", train, test


def small_jobs(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    yield "Meuse zinc", read(folder / "meuse.csv", ["x", "y", "zinc"])
    rng, model = np.random.default_rng(0), sk.Nugget(sill=0.1) + sk.Exponential(range=15)
    for count in (155, 1000):
        points = rng.uniform(0, 100, size=(count, 2))
        values = np.linalg.cholesky(model.covariance(points[:, None] - points)) @ rng.normal(size=count)
        yield "Simulated", np.column_stack([points, values])


def seconds(*words: object) -> np.ndarray:
    """Return the least time of three runs of a command, by the clock and of all its threads."""

    def now() -> np.ndarray:
        return np.array([time.perf_counter(), os.times().children_user + os.times().children_system])

    command, times = [sys.executable, "-m", "sparsekrig_service.cli", *map(str, words)], []
    for _ in range(3):
        start = now()
        subprocess.run(command, check=True, capture_output=True)
        times.append(now() - start)
    return np.min(times, axis=0)


def print_times(source: str) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        data, model, out = (Path(folder) / name for name in ("data.csv", "model.json", "map.csv"))
        for name, table in small_jobs(Path(source)):
            np.savetxt(data, table, delimiter=",", header="x,y,value", comments="")
            model.write_text(sk.fit(table[:, :2], table[:, 2]).model_dump_json())
            job = "predict", data, "--cell", np.ptp(table[:, :2], axis=0).max() / 50, "-o", out
            given, chosen = seconds(*job, "--model", model), seconds(*job)
            rows.append([name, len(table), given[0], chosen[0], *(chosen / given)])
    print_table(["Predict", "Rows", "Seconds with a model", "Without", "Ratio", "Ratio of CPU time"], rows)


def print_scores(source: str, names: Sequence[str]) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, train, test in tasks(Path(source)):
            if names and name not in names:
                continue
            results = [contend(command, train, test, Path(folder)) for command in CONTENDERS.values()]
            errors, (scores, cost) = [scores.rmse for scores, _ in results], results[0]
            ratio = f"{errors[0] / min(errors[1:]):.3f}"
            rows.append(
                [
                    name,
                    *(f"{error:.4g}" for error in errors),
                    ratio,
                    scores.coverage,
                    cost["seconds"],
                    cost["model"],
                ]
            )
    print_table(
        ["RMSE", *CONTENDERS, "Ours over the better", "Our coverage", "Our seconds", "Our model"], rows
    )


def main(source: str, *names: str) -> None:
    if set(names) != {"time"}:
        print_scores(source, names)
    if not names or "time" in names:
        print_times(source)


if __name__ == "__main__":
    main(*sys.argv[1:])
