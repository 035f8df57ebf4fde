"""A summary of data as a request."""

from pydantic import ConfigDict

from sparsekrig.engines.costs import Plan
from sparsekrig.exploration.results import Summary, SummaryOptions
from sparsekrig.exploration.summary import BYTES_PER_ROW, summarise
from sparsekrig.requests.base import Request
from sparsekrig.requests.datasets.data import DataInput, count_rows, read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.prediction import EXAMPLE_DATA, options_of
from sparsekrig.requests.presentation import Styled

_SECONDS_PER_ROW = 1e-5


class SummaryRequest(Request, Styled, SummaryOptions):
    """A first look at one variable: statistics, histogram, declustering weights, spacing and outliers."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"data": EXAMPLE_DATA}]})

    data: DataInput

    def run(self, sources: Sources) -> Summary:
        found = read_data(self.data, sources, self.crs)
        summary = summarise(found.single("A summary"), options_of(self, SummaryOptions, crs=found.crs))
        names = tuple(found.source.coordinates or ()) if found.source else None
        return found.finish(summary.model_copy(update={"coordinate_names": names}))

    def plan(self, sources: Sources) -> Plan:
        rows = count_rows(self.data, sources)
        return Plan(
            engine="none", exact=True, memory_bytes=BYTES_PER_ROW * rows, seconds=_SECONDS_PER_ROW * rows
        )
