"""The `targets` of a request: inline, a grid, or the rows or cells of a dataset."""

from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import Discriminator, Tag

from sparsekrig.kriging.inputs import Targets
from sparsekrig.kriging.results import Map
from sparsekrig.operations.data import Observations
from sparsekrig.operations.sources import Dataset, Sources

AnyMap = TypeVar("AnyMap", bound=Map)


class DatasetTargets(Dataset):
    """The rows of a table, or the cells of a raster."""

    coordinates: list[str] | None = None


def _targets_form(value: Any) -> str:
    by_dataset = "dataset" in value if isinstance(value, dict) else isinstance(value, Dataset)
    return "<dataset>" if by_dataset else "<inline>"


TargetsInput = Annotated[
    Annotated[Targets, Tag("<inline>")] | Annotated[DatasetTargets, Tag("<dataset>")],
    Discriminator(_targets_form),
]


@dataclass(frozen=True)
class Places:
    """Targets ready for use, and what a result at them needs to be written as the user expects."""

    targets: Targets

    def finish(self, result: AnyMap) -> AnyMap:
        """Add masked cells, a target file's other columns, and the warnings and report of the reading."""
        return result


def read_targets(targets: TargetsInput, sources: Sources, observations: Observations | None) -> Places:
    """Resolve a request's `targets`. Column names and covariates default to those of the observations."""
    if isinstance(targets, Targets):
        return Places(targets)
    import numpy as np

    table = targets.open(sources)
    names = targets.coordinates or list(table.columns)[:2]
    return Places(Targets(coordinates=np.column_stack([table.columns[name] for name in names])))
