"""Forecasts of memory and time, made once for a problem and good for any question about it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pydantic import Field

from sparsekrig.engines.features import Question
from sparsekrig.runtime.threads import flop_rate, thread_count
from sparsekrig.schema import Schema

CORE_FLOPS = 5e10
_BUSY = 0.75  # the share of the time that threads compute, and wait neither for each other nor for memory


class Plan(Schema):
    """What a job would take, estimated without doing it."""

    engine: str
    exact: bool = Field(description="Whether the result is exact up to rounding.")
    memory_bytes: int = Field(description="Peak memory beyond that of the idle process.")
    seconds: float = Field(description="Time on this machine's cores.")


class Cost(NamedTuple):
    """A forecast that does not depend on a clock, so that a choice made from it can be repeated."""

    memory_bytes: float
    core_seconds: float  # on a core whose matrix product reaches CORE_FLOPS

    def plan(self, engine: str, *, exact: bool) -> Plan:
        seconds = self.core_seconds * (CORE_FLOPS / flop_rate()) ** 0.7 / (_BUSY * thread_count())
        return Plan(engine=engine, exact=exact, memory_bytes=int(self.memory_bytes), seconds=seconds)


@dataclass(frozen=True)
class CostModel:
    """What one engine takes for one problem. Times are core-seconds."""

    conditioning: Cost
    kept_bytes: float  # of that memory, what is still held while targets are kriged
    per_target: float = 0.0
    per_node: float = 0.0  # of a target's support; a point is one node
    per_variance: float = 0.0
    per_solve: float = 0.0  # of one more column, where that is not small beside its kriging
    bytes_per_target: float = 0.0
    chunk_bytes_per_target: float = 0.0  # of work that goes in chunks ...
    most_chunk_bytes: float = 0.0  # ... and so takes no more than this
    setup: float = 0.0  # work that targets share, ...
    variance_setup: float = 0.0  # ... and that their variances share, ...
    setup_targets: float = math.inf  # ... all of which is done from so many targets on

    def asking(self, question: Question) -> Cost:
        """Return the cost of answering, once the field is conditioned."""
        count = question.targets
        each = self.per_target + self.per_node * question.nodes + self.per_variance * question.variance
        setup = (self.setup + self.variance_setup * question.variance) * min(count / self.setup_targets, 1)
        at_once = count / question.queries
        chunk = min(self.chunk_bytes_per_target * at_once, self.most_chunk_bytes)
        return Cost(self.bytes_per_target * at_once + chunk, setup + each * count)

    def total(self, question: Question) -> Cost:
        asking = self.asking(question)
        memory = max(self.conditioning.memory_bytes, self.kept_bytes + asking.memory_bytes)
        return Cost(memory, self.conditioning.core_seconds + asking.core_seconds)
