"""The automatic fit on three classic data sets, beside gstat's fitted variogram and PyKrige's defaults.

    python benchmarks/auto.py FOLDER [NAME ...]

FOLDER holds sic97_full.csv, jura_pred.csv, jura_val.csv, walker.csv and walker_exhaustive.csv, exported
from the R package gstat. Names, such as SIC97, pick rows of the table.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from fitting_job import contend, read
from harness import HERE, PEER_PYTHON, print_table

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


def main(source: str, *names: str) -> None:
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


if __name__ == "__main__":
    main(*sys.argv[1:])
