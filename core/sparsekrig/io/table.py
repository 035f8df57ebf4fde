"""A file's content as named columns."""

from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.schema import Notice


@dataclass(frozen=True, eq=False)
class Table:
    columns: dict[str, pa.ChunkedArray]
    detected: dict[str, Any]
    crs: str | None = None
    grid: GridLayout | None = None
    notices: list[Notice] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values())))

    def describe(self) -> dict[str, Any]:
        return {"rows": self.rows, "columns": list(self.columns), "detected": self.detected}
