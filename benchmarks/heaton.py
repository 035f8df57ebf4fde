"""The Heaton et al. (2019) competition with default settings, beside GPBoost's default Vecchia fit.

    python benchmarks/heaton.py FOLDER [--no-peer] [--every N]

FOLDER holds satellite_train.csv, satellite_test.csv, simulated_train.csv and simulated_test.csv, with
the columns lon, lat and temperature. GPBoost takes minutes, and runs on the satellite data only.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from fitting_job import contend, read
from harness import HERE, PEER_PYTHON, print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--every", type=int, default=1, help="use every Nth row, for a quick trial")
    arguments, rows = parser.parse_args(), []
    contenders = {
        "sparsekrig": [sys.executable, HERE / "fitting_job.py", "EPSG:4326"],
        "GPBoost": [PEER_PYTHON, HERE / "peer_fitting.py", "gpboost"],
    }
    with tempfile.TemporaryDirectory() as folder:
        for name in ("satellite", "simulated"):
            train, test = (
                read(arguments.folder / f"{name}_{part}.csv", ["lon", "lat", "temperature"])[
                    :: arguments.every
                ]
                for part in ("train", "test")
            )
            ours = np.nan
            for tool in list(contenders)[: 1 if arguments.no_peer or name == "simulated" else None]:
                scores, cost = contend(contenders[tool], train, test, Path(folder))
                ours = cost["seconds"] if tool == "sparsekrig" else ours
                quality = (
                    f"{value:.3f}" for value in (scores.mae, scores.rmse, scores.crps, scores.coverage)
                )
                rows.append(
                    [
                        name,
                        tool,
                        cost["model"],
                        *quality,
                        cost["seconds"],
                        cost["seconds"] / ours,
                        cost["peak_gb"],
                    ]
                )
    print_table(
        ["Data", "Tool", "Model", "MAE", "RMSE", "CRPS", "Coverage", "Seconds", "Times ours", "Peak GB"], rows
    )


if __name__ == "__main__":
    main()
