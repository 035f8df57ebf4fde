"""The standard workload from Parquet to GeoTIFF on the tiled engine, start-up included.

python benchmarks/tiles.py [POINTS ...]
"""

import json
import sys
import tempfile
from pathlib import Path

from harness import HERE, print_table, run


def write_data(count: int, path: str) -> None:
    """In a process of its own, because a child's peak memory starts from that of its parent."""
    import pyarrow as pa
    import pyarrow.parquet as pq
    from workloads import standard

    work = standard(count)
    pq.write_table(pa.table({"x": work.points[:, 0], "y": work.points[:, 1], "value": work.values}), path)
    print(json.dumps({"model": work.model.model_dump_json(), "grid": work.targets.model_dump_json()}))


def krige(data: str, output: str, model: str, grid: str) -> None:
    import sparsekrig as sk

    targets = sk.Grid.model_validate_json(grid)
    report = sk.krige(data, targets, model=sk.parse_model(model), engine="tiled", output=output).report
    print(json.dumps(report.sizes | {"phases": report.phase_seconds}))


def main(counts: list[int]) -> None:
    exact = run(sys.executable, HERE / "kriging_job.py", "uniform", 100_000, '"exact"')
    rows, before = (
        [["100,000, exact, in memory", exact["seconds"], "", exact["peak_gb"], 1, "", ""]],
        exact["seconds"],
    )
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            data, output = Path(folder, "data.parquet"), Path(folder, "map.tif")
            job = run(sys.executable, __file__, "write", count, data)
            took = run(sys.executable, __file__, "krige", data, output, job["model"], job["grid"])
        seconds = took["process_seconds"]
        figures = (
            seconds,
            seconds / before,
            took["peak_gb"],
            took["tiles"],
            took["halo"],
            took["measured_error"],
        )
        rows.append([f"{count:,}, streamed", *figures])
        before = seconds
    print_table(
        ["Points and targets", "Seconds", "Over the row above", "Peak GB", "Tiles", "Halo", "Measured error"],
        rows,
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", count, path]:
            write_data(int(count), path)
        case ["krige", *arguments]:
            krige(*arguments)
        case counts:
            main([int(count) for count in counts] or [1_000_000, 10_000_000])
