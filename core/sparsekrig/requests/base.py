"""What every computing request can do."""

from abc import ABC, abstractmethod

from sparsekrig.engines.costs import Plan
from sparsekrig.requests.datasets.data import count_rows
from sparsekrig.requests.datasets.sources import Sources, references
from sparsekrig.schema import Result, Schema

_BYTES_PER_ROW = 2000
_SECONDS_PER_ROW = 5e-5


class Request(Schema, ABC):
    """A computation, as it stands in an HTTP body and as the command line assembles it."""

    @abstractmethod
    def run(self, sources: Sources) -> Result:
        """Compute. Warnings are in the result, and none is raised. Overrides name their result's class."""

    def plan(self, sources: Sources) -> Plan:
        """Estimate memory and time without doing the work: by default, from the number of data rows."""
        rows = count_rows(getattr(self, "data", None), sources)
        return Plan(
            engine="none", exact=True, memory_bytes=_BYTES_PER_ROW * rows, seconds=_SECONDS_PER_ROW * rows
        )

    def datasets(self) -> list[str]:
        """Return the ids of the datasets that the request uses, each once."""
        return list(dict.fromkeys(reference.dataset for reference in references(self)))
