"""Reading a large CSV, against plain pyarrow.

Ours goes from the path to checked NumPy coordinates and values, and finds dialect and columns by itself.
pyarrow is told the dialect and stops at its own table. Each figure is the best of several warm runs.

    python benchmarks/files.py [--rows 1000000]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from harness import print_table
from pyarrow import csv

import sparsekrig as sk

REPEATS = 7


def samples(rows):
    """Yield a name, a file's bytes, and what pyarrow must be told about it."""
    rng = np.random.default_rng(1)
    columns = {"x": rng.uniform(0, 1000, rows), "y": rng.uniform(0, 1000, rows), "v": rng.normal(size=rows)}

    def as_text(columns):
        csv.write_csv(
            pa.table(columns), sink := pa.BufferOutputStream(), csv.WriteOptions(include_header=False)
        )
        return ",".join(columns).encode() + b"\n" + sink.getvalue().to_pybytes()

    yield "x, y, v to 17 digits", as_text(columns), {}
    rounded = {name: column.round(2) for name, column in columns.items()}
    yield "x, y, v to 2 decimals", as_text(rounded), {}
    gaps = as_text(rounded | {"v": np.where(rng.uniform(size=rows) < 0.05, np.nan, columns["v"])})
    yield "5 % NA", gaps.replace(b"nan", b"NA"), {}
    yield "ids and quoted text", as_text({"id": np.arange(rows), **rounded, "note": ["wet, peat"] * rows}), {}
    european = {
        "parse_options": csv.ParseOptions(delimiter=";"),
        "convert_options": csv.ConvertOptions(decimal_point=","),
    }
    yield "semicolons, decimal commas", as_text(rounded).replace(b",", b";").replace(b".", b","), european


def best(function, *arguments, **options):
    """Return the least wall time, and the result."""
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows, lines = parser.parse_args().rows, []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for name, content, dialect in samples(rows):
            path.write_bytes(content)
            theirs, table = best(csv.read_csv, path, **dialect)
            ours, sample = best(sk.read, path)
            np.testing.assert_array_equal(sample.points, np.column_stack([table["x"], table["y"]]))
            np.testing.assert_array_equal(sample.values, table["v"].to_numpy())
            lines.append([name, len(content) / 1e6, theirs, ours, ours / theirs])
    print_table([f"CSV of {rows:,} rows", "MB", "pyarrow, s", "sparsekrig, s", "ratio (aim: 2)"], lines)


if __name__ == "__main__":
    main()
