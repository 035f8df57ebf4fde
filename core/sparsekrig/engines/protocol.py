"""What the kriging layer asks of an engine.

An engine sees a `Problem`: a zero-mean field Z with its covariance, observed at n sites with independent
noise, so that the data have the covariance S = K + diag(noise). The noise is the nugget plus the
measurement error; the kriging layer alone tells them apart. Engines predict Z.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import NDArray

from sparsekrig.engines.accuracy import MeasuredError
from sparsekrig.engines.costs import CostModel
from sparsekrig.engines.features import Feature
from sparsekrig.errors import UnsupportedError, enumerate_words
from sparsekrig.geometry.sites import Sites
from sparsekrig.problem.problem import Problem
from sparsekrig.random_fields.base import Sampler
from sparsekrig.schema import Floats, Indices, Notice, Schema

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Columns:
    """What is kriged, shape (n, columns). The trend's terms come last."""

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
    error: MeasuredError | None = None
    lagrange: Floats | float = 0.0  # if the engine fits the trend itself: Var(estimate) - Cov(estimate, Z)


@dataclass(frozen=True)
class Precisions:
    """What leave-one-out needs of a solver with a global trend."""

    diagonal: Floats  # of inv(S)
    error: MeasuredError | None = None  # of the means and variances that follow from them
    notices: list[Notice] = field(default_factory=list)


class Solver(Timed, ABC):
    """A problem's S, prepared for use."""

    global_trend: ClassVar[bool] = True  # False: `predict` estimates the trend itself, target by target
    uses_solved: ClassVar[bool] = True  # False: `predict` does not read `Columns.solved`
    draws_as_it_predicts: ClassVar[bool] = True  # False: `error_sampler` is quick, but less accurate
    independent_targets: ClassVar[bool] = False  # whether `predict` loses nothing by taking targets in parts

    def __init__(self, problem: Problem) -> None:
        assert problem.censored is None  # or limits would pass for measured values
        self.problem = problem
        self.backend: str | None = None  # what factorised S
        self.sizes: dict[str, int | float] = {}  # for the report, such as the entries of the factor
        self.seconds = {}
        self.notices: list[Notice] = []
        self.error: MeasuredError | None = None  # as far as it is known before any target is
        self.weak_sites: Indices = np.empty(0, np.int64)  # where S is nearly singular ...
        self.digits = 15  # ... and how many digits of the results then hold

    @abstractmethod
    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        """Krige each column at the targets, where the trend's terms are `trend`, shape (m, p)."""

    @property
    @abstractmethod
    def memory_bytes(self) -> int:
        """What this object keeps alive."""

    def prepare(self, values: Floats) -> Columns:
        """Return columns that end in the trend's terms, ready to be kriged any number of times."""
        return Columns(values, self.solve(values) if self.global_trend else None)

    def trend_moments(self, columns: Columns) -> Floats:
        """Return F' inv(S) [Y, F] for the problem's own prepared columns."""
        assert columns.solved is not None
        return np.einsum("ij,ik->jk", self.problem.trend, columns.solved)

    def error_sampler(self, targets: Sites) -> Sampler | None:
        """Return the engine's own joint draws of the simple-kriging error of Z, if it has such.

        The targets are points, or nodes as `Sites.averaging` gives them.
        """
        return None

    # A solver with a global trend has these.

    def solve(self, columns: Floats) -> Floats:
        """Return inv(S) @ columns, shape (n, k)."""
        raise NotImplementedError

    def logdet(self) -> float:
        """Return log det S."""
        raise NotImplementedError

    def misfit(self, values: Floats, solved: Floats) -> float:
        """Return the sum of y' inv(S) y over the columns, given what `prepare` has solved for them."""
        return float(np.vdot(values, solved))

    def inverse_forms(self, vectors: "csr_array") -> Floats:
        """Return v' inv(S) v for each row v. The sites that one row combines lie at one place."""
        raise NotImplementedError

    def inverse_diagonal(self) -> Floats:
        """Return diag(inv(S)), shape (n,), for leave-one-out without refitting."""
        from scipy.sparse import eye_array

        return self.inverse_forms(eye_array(len(self.problem), format="csr"))

    def precisions(self, of_trend: Floats) -> Precisions:
        """`of_trend` is the part of the diagonal that is lost as the trend must be estimated."""
        return Precisions(self.inverse_diagonal())

    # One without has this.

    def leave_out(self, data: Columns, sites: Indices, groups: Indices) -> Estimate:
        """Krige at these data sites, each from the sites whose entry in `groups` is not its own."""
        raise NotImplementedError


class Engine(Schema, ABC):
    """An engine's options, as they stand in a request."""

    exact: ClassVar[bool] = False  # whether results are exact up to rounding
    joint: ClassVar[bool] = True  # whether all targets are kriged under one joint model
    features: ClassVar[frozenset[Feature]] = frozenset(Feature)

    type: str

    @abstractmethod
    def forecast(self, problem: Problem) -> CostModel:
        """Estimate, quickly, what conditioning and any question would take."""

    def least_seconds(self, problem: Problem) -> float:
        """Return a bound on the core-seconds, where that can spare a slow forecast."""
        return 0.0

    @abstractmethod
    def condition(self, problem: Problem) -> Solver:
        """Prepare S, or raise `TooLargeError` before the memory is spent, or `SingularSitesError`."""

    def require(self, features: Iterable[Feature]) -> None:
        """Refuse a request that needs what this engine lacks."""
        if lacking := sorted(feature.value for feature in set(features) - self.features):
            raise UnsupportedError(
                f"The {self.type} engine cannot take {enumerate_words(lacking, last='or')}.",
                remedy='Set the engine to "auto", which takes one that can.',
            )
