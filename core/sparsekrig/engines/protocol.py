"""What the kriging layer asks of an engine.

An engine sees a zero-mean field Z with covariance `kernel`, observed at n sites with independent
`noise`, so that the data have the covariance S = K + diag(noise). The noise is the nugget plus the
measurement error; the kriging layer alone tells them apart. Engines predict Z.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.runtime.threads import flop_rate, thread_count
from sparsekrig.schema import Floats, Indices, Notice, Schema

CORE_FLOPS = 5e10
BUSY = 0.75  # the share of the time that threads compute, and wait neither for each other nor for memory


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
        seconds = self.core_seconds * (CORE_FLOPS / flop_rate()) ** 0.7 / (BUSY * thread_count())
        return Plan(engine=engine, exact=exact, memory_bytes=int(self.memory_bytes), seconds=seconds)


@dataclass(frozen=True)
class Columns:
    """What is kriged, shape (n, k): the data first, then the trend's terms."""

    values: Floats
    solved: Floats | None  # inv(S) @ values, computed once; None for an engine without a global trend


class Timed:
    seconds: dict[str, float]  # for the report, by phase

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - start


@dataclass(frozen=True)
class Estimate(Timed):
    columns: Floats  # the simple kriging of each column, shape (m, k); NaN where there is no result
    variance: Floats | None  # of the simple-kriging error of Z, shape (m,)
    isolated: NDArray[np.bool_]  # the targets to which no datum is correlated
    notices: list[Notice] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    sizes: dict[str, int | float] = field(default_factory=dict)


@dataclass(frozen=True)
class ErrorSampler:
    """Joint draws of the simple-kriging error of Z at fixed targets."""

    draw: Callable[[int, range], Floats]  # (seed, realisation indices) -> shape (len(indices), m)
    method: str
    exact: bool
    notices: list[Notice] = field(default_factory=list)


class Solver(Timed, ABC):
    """S, prepared for use. A method that is not overridden is a capability that the engine lacks."""

    engine: ClassVar[str]
    exact: ClassVar[bool]
    global_trend: ClassVar[bool] = True  # False: `predict` estimates the trend itself, target by target
    uses_solved: ClassVar[bool] = True  # False: `predict` does not read `Columns.solved`

    def __init__(self) -> None:
        self.backend: str | None = None  # what factorised S
        self.sizes: dict[str, int | float] = {}  # for the report, such as the entries of the factor
        self.seconds = {}
        self.notices: list[Notice] = []
        self.weak_sites: Indices = np.empty(0, np.int64)  # where S is nearly singular ...
        self.digits = 15  # ... and how many digits of the results then hold

    @abstractmethod
    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        """Krige each column at the targets, where the trend's terms are `trend`, shape (m, k - 1)."""

    @property
    @abstractmethod
    def memory_bytes(self) -> int:
        """What this object keeps alive."""

    def prepare(self, values: Floats) -> Columns:
        """Return the data and the trend's terms, ready to be kriged any number of times."""
        return Columns(values, self.solve(values) if self.global_trend else None)

    def solve(self, columns: Floats) -> Floats:
        """Return inv(S) @ columns, shape (n, k)."""
        raise self._lacks("solve with the covariance of all data")

    def logdet(self) -> float:
        """Return log det S."""
        raise self._lacks("compute a likelihood")

    def inverse_diagonal(self) -> Floats:
        """Return diag(inv(S)), shape (n,), for leave-one-out without refitting."""
        raise self._lacks("leave one out in closed form")

    def error_sampler(self, targets: Sites) -> ErrorSampler | None:
        """Return the engine's own way to draw errors, or None to have unconditional draws kriged."""
        return None

    def _lacks(self, ability: str) -> UnsupportedError:
        return UnsupportedError(f"The {self.engine} engine cannot {ability}.", remedy="Use the exact engine.")


class Engine(Schema, ABC):
    """An engine's options, as they stand in a request."""

    extended: ClassVar[bool] = False  # whether it serves blocks, gradients and several variables

    type: str

    @abstractmethod
    def plan(self, kernel: Kernel, sites: Sites, targets: int = 0) -> Plan:
        """Estimate, quickly, the cost of factorising and of mean and variance at so many targets."""

    @abstractmethod
    def factor(self, kernel: Kernel, sites: Sites, noise: Floats) -> Solver:
        """Prepare S, or raise `TooLargeError` before the memory is spent, or `SingularSitesError`."""
