"""The `data` of a request, inline or as columns of a dataset."""

from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

from pydantic import Discriminator, Field, Tag

from sparsekrig.io.options import TimeUnit
from sparsekrig.kriging.inputs import Data
from sparsekrig.operations.sources import Dataset, Sources
from sparsekrig.schema import Notice, Result

AnyResult = TypeVar("AnyResult", bound=Result)


class DatasetData(Dataset):
    """Observations in the columns of a dataset. Columns with usual names need not be named."""

    coordinates: list[str] | None = None
    value: str | None = None
    time_unit: TimeUnit = Field("days", description="Of a coordinate that holds time stamps.")


def _data_form(value: Any) -> str:
    by_dataset = "dataset" in value if isinstance(value, dict) else isinstance(value, Dataset)
    return "<dataset>" if by_dataset else "<inline>"


DataInput = Annotated[
    Annotated[Data, Tag("<inline>")] | Annotated[DatasetData, Tag("<dataset>")], Discriminator(_data_form)
]


@dataclass(frozen=True)
class Observations:
    """Data ready for use, and what reading them has shown."""

    data: Data
    crs: str | None  # the request's, or else the file's
    notices: list[Notice] = field(default_factory=list)
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)

    def finish(self, result: AnyResult) -> AnyResult:
        """Add to a result the warnings and the report of the reading."""
        return annotate(result, self.notices, self.inputs)


def annotate(result: AnyResult, notices: list[Notice], inputs: dict[str, dict[str, Any]]) -> AnyResult:
    report = result.report.model_copy(update={"inputs": inputs | result.report.inputs})
    return result.model_copy(update={"warnings": [*notices, *result.warnings], "report": report})


def read_data(data: DataInput, sources: Sources, crs: str | None) -> Observations:
    """Resolve a request's `data`. From here on use the `crs` of what is returned, not the request's."""
    if isinstance(data, Data):
        return Observations(data, crs)
    import numpy as np

    table = data.open(sources)
    *names, last = table.columns
    coordinates = np.column_stack([table.columns[name] for name in data.coordinates or names])
    return Observations(Data(coordinates=coordinates, values=table.columns[data.value or last]), crs)


def count_rows(data: DataInput | None, sources: Sources) -> int:
    if data is None:
        return 0
    return sources.rows(data.dataset) if isinstance(data, Dataset) else len(data.values)
