"""Fit automatically and predict, in a fresh process. Arguments: crs or none, data.csv, targets.csv, out.csv.

The peers' scripts take the same three files. No contender sees the values at the targets.
"""

import json
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from harness import run

import sparsekrig as sk
from sparsekrig.cross_validation.scores import Scores, score


def read(path: Path, names: Sequence[str]) -> np.ndarray:
    table = np.genfromtxt(path, delimiter=",", names=True, usecols=names)
    return np.column_stack([table[name] for name in names])


def contend(
    command: list[Any], train: np.ndarray, test: np.ndarray, folder: Path
) -> tuple[Scores, dict[str, Any]]:
    """Run a contender on rows of x, y and value; return its scores, and what it says of its work."""
    files = [folder / name for name in ("data.csv", "targets.csv", "out.csv")]
    np.savetxt(files[0], train, delimiter=",")
    np.savetxt(files[1], test[:, :2], delimiter=",")
    cost = run(*command, *files)
    mean, variance = np.loadtxt(files[2], delimiter=",").T
    return score(test[:, 2], mean, np.maximum(variance, 1e-12 * train[:, 2].var())), cost


def predict(data: np.ndarray, targets: np.ndarray, crs: str | None) -> tuple[sk.Fit, sk.Prediction]:
    points, values = data[:, :2], data[:, 2]
    fit = sk.fit(points, values, targets=targets, crs=crs)
    return fit, sk.condition(fit.model, points, values, trend=fit.trend, crs=crs).predict(targets)


def main(crs: str, data_file: str, target_file: str, out: str) -> None:
    warnings.simplefilter("ignore", sk.SparsekrigWarning)
    data, targets = (np.loadtxt(path, delimiter=",") for path in (data_file, target_file))
    start = time.perf_counter()
    fit, result = predict(data, targets, None if crs == "none" else crs)
    seconds = time.perf_counter() - start
    np.savetxt(out, np.column_stack([result.mean, result.variance]), delimiter=",")
    print(json.dumps({"seconds": seconds, "model": f"{fit.candidates[0].name}, {fit.trend} trend"}))


if __name__ == "__main__":
    main(*sys.argv[1:])
