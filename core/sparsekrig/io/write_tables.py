"""Results as tables: CSV, TSV, Parquet and Arrow."""

from typing import IO, Any

import pyarrow as pa

from sparsekrig.errors import UnsupportedError
from sparsekrig.kriging.results import Map
from sparsekrig.schema import Result


def result_table(result: Result) -> pa.Table:
    columns: dict[str, Any] = {}
    if isinstance(result, Map):
        columns = dict(zip("xyzt", result.coordinates.T, strict=False))
    columns |= result.columns()
    if not columns:
        raise UnsupportedError("This result holds no table.", remedy="Ask for json.")
    return pa.table({name: pa.array(column, from_pandas=True) for name, column in columns.items()})


def write_csv(result: Result, stream: IO[bytes], delimiter: str = ",") -> None:
    from pyarrow import csv

    table = result_table(result)
    stream.write(delimiter.join(table.column_names).encode() + b"\n")
    csv.write_csv(table, stream, csv.WriteOptions(include_header=False, delimiter=delimiter))


def write_tsv(result: Result, stream: IO[bytes]) -> None:
    write_csv(result, stream, "\t")


def write_parquet(result: Result, stream: IO[bytes]) -> None:
    from pyarrow import parquet

    parquet.write_table(result_table(result), stream)


def write_arrow(result: Result, stream: IO[bytes]) -> None:
    table = result_table(result)
    with pa.ipc.new_file(stream, table.schema) as writer:
        writer.write_table(table)
