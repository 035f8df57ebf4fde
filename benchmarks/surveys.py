"""Five large surveys from file to map with the defaults, beside an earlier release.

    python benchmarks/surveys.py FOLDER EARLIER [--seed N] [NAME ...]

FOLDER holds the surveys and their script `score`. EARLIER is the `sparsekrig` command of that release.
"""

import argparse
import runpy
import sys
from pathlib import Path

import numpy as np
from harness import print_table

COMPARED = ("rmse", "interval_score", "seconds")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("earlier")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0, help="of the split into data and test rows")
    arguments = parser.parse_intermixed_args()
    script, rows, ratios = runpy.run_path(str(arguments.folder / "score")), [], []
    commands = str(Path(sys.executable).with_name("sparsekrig")), arguments.earlier
    for name in arguments.names or script["SURVEYS"]:
        ours, theirs = (script["score"](command, name, arguments.seed) for command in commands)
        ratios.append([ours[key] / theirs[key] for key in COMPARED])
        figures = [
            ours["rmse"],
            ours["interval_score"],
            ours["coverage"],
            ours["worst_fifth"],
            ours["seconds"],
        ]
        rows.append([name, *(f"{each:.4g}" for each in figures), *(f"{each:.3f}" for each in ratios[-1])])
        print(*rows[-1], file=sys.stderr, flush=True)
    rows.append(
        ["Geometric mean", *[""] * 5, *(f"{each:.3f}" for each in np.exp(np.log(ratios).mean(axis=0)))]
    )
    own = ["RMSE", "Interval score", "Coverage", "Worst fifth", "Seconds"]
    print_table(["Survey", *own, "RMSE ratio", "Score ratio", "Time ratio"], rows)


if __name__ == "__main__":
    main()
