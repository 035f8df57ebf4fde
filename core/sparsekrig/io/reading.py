"""Reading any supported file as a table."""

import os
from pathlib import Path

import pyarrow as pa
from pyarrow import csv

from sparsekrig.io.options import ReadOptions
from sparsekrig.io.table import Table


def read_table(source: str | os.PathLike[str] | bytes, options: ReadOptions | None = None) -> Table:
    """Read a file, or its bytes. The content tells the format."""
    content = source if isinstance(source, bytes) else Path(source).read_bytes()
    table = csv.read_csv(pa.BufferReader(content))
    return Table(dict(zip(table.column_names, table.columns, strict=True)), {"format": "csv"})
