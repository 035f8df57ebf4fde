"""One factor for several problems under one model, and one pass over their common targets.

Problems with the same sites and trend are the columns of one problem, on any engine.

On the exact engine a problem may also lack some sites M. With Q the inverse of S for all sites, its own
inverse is Q - Q[:, M] inv(Q[M, M]) Q[M, :], which is 0 on M. So with w = Q k, the kriging weights of all
sites, a target's variance rises by w[M]' inv(Q[M, M]) w[M]. Nothing is approximated.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsekrig.covariance.covariance import UNCORRELATED
from sparsekrig.engines.costs import CORE_FLOPS, Cost
from sparsekrig.engines.features import Question
from sparsekrig.engines.protocol import Columns, Engine, Estimate, Solver
from sparsekrig.errors import SingularSitesError, TooLargeError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.planning import PlannedField
from sparsekrig.linalg.conditioning import HARMLESS
from sparsekrig.problem.formulation import ranks_among_equals
from sparsekrig.problem.problem import Problem
from sparsekrig.runtime.jit import FEW_ROWS
from sparsekrig.runtime.memory import memory_budget
from sparsekrig.runtime.threads import blocks, map_tasks, serial_blas
from sparsekrig.schema import Floats, Indices

_NUMBERS_AT_A_TIME = 1 << 23
_IN_CACHE = 1024  # targets
_FLOP_RATE, _SPARSE_FLOP_RATE = 0.7 * CORE_FLOPS, 2e9


class SharedFactor(ABC):
    """Gives each of its problems a solver. All of those must be asked about the same targets, once."""

    def __init__(self, problems: list[Problem], engine: Engine, whole: Problem, rows: list[Indices]) -> None:
        """`rows` says where the sites of each problem stand in the `whole`."""
        self.problems, self.engine, self.whole, self.rows = problems, engine, whole, rows
        self._estimates: dict[int, Estimate] = {}

    @cached_property
    def solver(self) -> Solver | None:
        """That of the whole, unless it is in doubt: then each problem is to be judged by itself."""
        try:
            solver = self.engine.condition(self.whole)
        except (SingularSitesError, TooLargeError):
            return None
        self._prepare(solver)
        return None if len(solver.weak_sites) else solver

    def solver_of(self, index: int) -> Solver | None:
        return self.solver and _SharedSolver(self, self.solver, index)

    def estimate(self, index: int, targets: Sites, trend: Floats, variance: bool) -> Estimate:
        """The first problem to ask has the estimates of all made."""
        assert self.solver is not None
        if index not in self._estimates:
            self._estimates = dict(enumerate(self._estimate_all(self.solver, targets, trend, variance)))
        return self._estimates.pop(index)

    def cost(self, question: Question) -> Cost:
        """Forecast the work for all problems."""
        whole, costs = self.whole, self.engine.forecast(self.whole)
        sparse = whole.covariance.compact and len(whole) > FEW_ROWS and whole.row_entries < 0.3 * len(whole)
        per_target = 2 * (whole.row_entries / _SPARSE_FLOP_RATE if sparse else len(whole) / _FLOP_RATE)
        per_column = question.targets * per_target + costs.kept_bytes / 2 / _FLOP_RATE
        memory, seconds = costs.total(question)
        return Cost(memory + 40.0 * len(whole) * self._width, seconds + per_column * self._width)

    @property
    @abstractmethod
    def _width(self) -> int:
        """How many columns are kriged."""

    @abstractmethod
    def _prepare(self, solver: Solver) -> None:
        """Solve for the columns of all problems."""

    @abstractmethod
    def solved(self, index: int) -> Floats | None:
        """Return inv(S) @ columns for one problem."""

    @abstractmethod
    def trend_moments(self, index: int) -> Floats:
        """Return F' inv(S) [Y, F] for one problem."""

    @abstractmethod
    def _estimate_all(self, solver: Solver, targets: Sites, trend: Floats, variance: bool) -> list[Estimate]:
        """Krige the columns of each problem."""


class _SharedSolver(Solver):
    """Answers for the columns of its own problem."""

    def __init__(self, factor: SharedFactor, whole: Solver, index: int) -> None:
        super().__init__(factor.problems[index])
        self._factor, self._index = factor, index
        self.backend, self.notices, self.error = whole.backend, whole.notices, whole.error
        self.seconds, self.sizes = whole.seconds, whole.sizes | {"sharing_the_factor": len(factor.problems)}
        vars(self)["global_trend"] = whole.global_trend

    @property
    def memory_bytes(self) -> int:
        return 0

    def prepare(self, values: Floats) -> Columns:
        return Columns(values, self._factor.solved(self._index))

    def trend_moments(self, columns: Columns) -> Floats:
        return self._factor.trend_moments(self._index)

    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        return self._factor.estimate(self._index, targets, trend, variance)


class _SameSites(SharedFactor):
    @property
    def _width(self) -> int:
        return len(self.problems)

    def _own(self, index: int) -> Indices:
        return np.append(index, self._width + np.arange(self.whole.trend.shape[1]))

    def _prepare(self, solver: Solver) -> None:
        self._columns = solver.prepare(self.whole.columns)
        self._moments = solver.trend_moments(self._columns) if solver.global_trend else np.empty((0, 0))

    def solved(self, index: int) -> Floats | None:
        solved = self._columns.solved
        return None if solved is None else solved[np.ix_(self.rows[index], self._own(index))]

    def trend_moments(self, index: int) -> Floats:
        return self._moments[:, self._own(index)]

    def _estimate_all(self, solver: Solver, targets: Sites, trend: Floats, variance: bool) -> list[Estimate]:
        found = solver.predict(self._columns, targets, trend, variance=variance)
        return [replace(found, columns=found.columns[:, self._own(index)]) for index in range(self._width)]


class _SomeOfTheSites(SharedFactor):
    @cached_property
    def _lacking(self) -> list[Indices]:
        return [np.setdiff1d(np.arange(len(self.whole)), rows, assume_unique=True) for rows in self.rows]

    @cached_property
    def _gaps(self) -> Indices:
        """The sites that any problem lacks."""
        return np.unique(np.concatenate(self._lacking))

    @cached_property
    def _starts(self) -> Indices:
        """Of the columns of each problem: its values, its trend, and one that tells what is in range."""
        return np.cumsum([0, *(problem.trend.shape[1] + 2 for problem in self.problems)])

    @property
    def _width(self) -> int:
        return int(self._starts[-1]) + len(self._gaps)

    def cost(self, question: Question) -> Cost:
        memory, seconds = super().cost(question)
        squares = sum(len(lacking) ** 2 for lacking in self._lacking)
        seconds += 4 * squares * question.targets * question.variance / _FLOP_RATE
        return Cost(memory + 8 * squares + 24 * _NUMBERS_AT_A_TIME, seconds)

    def _prepare(self, solver: Solver) -> None:
        from scipy.linalg import solve_triangular

        starts, whole = self._starts, self.whole
        # Where most weights are needed, all of them give the variance for less than the engine takes.
        every = solver.backend == "dense" and 2 * len(self._gaps) > len(whole)
        weighed = np.arange(len(whole)) if every else self._gaps
        columns = np.zeros((len(whole), starts[-1] + len(weighed)))
        columns[weighed, starts[-1] + np.arange(len(weighed))] = 1
        for start, end, problem, rows in zip(starts, starts[1:], self.problems, self.rows, strict=False):
            columns[rows, start : end - 1] = problem.columns
        self._solved = solved = solver.solve(columns)
        self._units = [starts[-1] + np.searchsorted(weighed, lacking) for lacking in self._lacking]
        self._roots: list[Floats] = []  # R, with R'R = inv(Q[M, M])
        deviations = np.sqrt(whole.covariance.diagonal(whole.sites) + whole.noise)
        inverse_norm = np.abs(solved[:, starts[-1] :]).sum(axis=0).max(initial=0) * deviations.max() ** 2
        self._whole_inverse = every and inverse_norm * HARMLESS <= 1  # or it would cost the variance digits
        with serial_blas:
            for start, end, lacking, units in zip(
                starts, starts[1:], self._lacking, self._units, strict=False
            ):
                lower, own = np.linalg.cholesky(solved[np.ix_(lacking, units)]), solved[:, start:end]
                root = solve_triangular(lower, np.eye(len(lower)), lower=True) if len(lower) else lower
                own -= solved[:, units] @ (root.T @ (root @ own[lacking]))
                own[:, -1] = 1 / deviations
                own[lacking] = 0
                self._roots.append(root)

    def solved(self, index: int) -> Floats:
        return self._solved[self.rows[index], self._starts[index] : self._starts[index + 1] - 1]

    def trend_moments(self, index: int) -> Floats:
        return self.problems[index].trend.T @ self.solved(index)

    def _estimate_all(self, solver: Solver, targets: Sites, trend: Floats, variance: bool) -> list[Estimate]:
        count, starts, covariance = len(targets), self._starts, self.whole.covariance
        solved = self._solved if variance else np.ascontiguousarray(self._solved[:, : starts[-1]])
        means, variances = np.empty((starts[-1], count)), np.empty((len(self.problems), count * variance))

        def keep(part: slice, kriged: Floats, simple: Floats | None) -> None:
            """Take the kriged columns, a row each, and the variance from all sites."""
            means[:, part] = kriged[: len(means)]
            for own, root, units in zip(variances, self._roots, self._units, strict=True) if variance else ():
                lost = root @ kriged[units]
                own[part] = simple + np.einsum("ij,ij->j", lost, lost)

        def from_all_weights(part: slice) -> None:
            across = covariance.dense(targets[part], self.whole.sites).T
            kriged = solved.T @ across
            explained = np.einsum("ij,ij->j", kriged[len(means) :], across)
            keep(part, kriged, covariance.diagonal(targets[part]) - explained)

        def from_engine(chunk: slice) -> None:
            found = solver.predict(Columns(solved, solved), targets[chunk], trend[chunk], variance=variance)
            for part in blocks(len(found.columns), _IN_CACHE):
                kriged = np.ascontiguousarray(found.columns[part].T)
                simple = None if found.variance is None else found.variance[part]
                keep(slice(chunk.start + part.start, chunk.start + part.stop), kriged, simple)

        if variance and self._whole_inverse:
            map_tasks(from_all_weights, blocks(count, _IN_CACHE))
        else:
            for chunk in blocks(count, _NUMBERS_AT_A_TIME // solved.shape[1]):
                with serial_blas:
                    from_engine(chunk)
        least = UNCORRELATED * np.sqrt(covariance.diagonal(targets.centres())) * (not covariance.compact)
        return [
            Estimate(means[start : end - 1].T, own if variance else None, np.abs(means[end - 1]) <= least)
            for start, end, own in zip(starts, starts[1:], variances, strict=False)
        ]


def shared_factors(fields: Sequence[PlannedField]) -> list[tuple[SharedFactor, list[int]]]:
    """Return the factors that are worth sharing, each with the fields that it serves.

    The fields have one model, and are asked the same at the same targets. Their data are values at points.
    """
    problems = [field.formulation.problem for field in fields]
    keys = [np.column_stack([problem.sites.points, problem.noise]) for problem in problems]
    keys = [np.column_stack([each, ranks_among_equals(each)]) for each in keys]
    numbers = np.unique(np.vstack(keys), axis=0, return_inverse=True)[1].ravel()
    stations = np.split(numbers, np.cumsum([len(problem) for problem in problems])[:-1])
    alike = defaultdict(list)
    for index, (field, own) in enumerate(zip(fields, stations, strict=True)):
        alike[field.engine, np.sort(own).tobytes()].append(index)

    found: list[tuple[SharedFactor, list[int]]] = []
    for indices in alike.values():
        if same := _with_same_sites([fields[i] for i in indices], [stations[i] for i in indices]):
            found.append((same, indices))
    common = np.count_nonzero(np.bincount(numbers) > len(fields) / 2)
    indices = [i for i, field in enumerate(fields) if field.engine.exact and common / 2 < len(stations[i])]
    if len(alike) == 1 == len(found) or len(indices) < 2 or fields[0].formulation.model.unbounded:
        return found  # a model without a sill has a covariance that depends on the data's box
    merged = _with_some_sites([fields[i] for i in indices], [stations[i] for i in indices])
    question, served = fields[0].question or Question(), {i for _, own in found for i in own}
    apart = sum(factor.cost(question).core_seconds for factor, own in found if own[0] in indices)
    if alone := [i for i in indices if i not in served]:
        typical = fields[sorted(alone, key=lambda i: len(stations[i]))[len(alone) // 2]]
        apart += len(alone) * typical.costs.total(question).core_seconds
    memory, seconds = merged.cost(question)
    if seconds < apart and memory < memory_budget() / 2:
        return [(merged, indices), *(each for each in found if each[1][0] not in indices)]
    return found


def _with_same_sites(fields: list[PlannedField], stations: list[Indices]) -> SharedFactor | None:
    """Return None unless there are several, with one trend: covariates may differ from group to group."""
    problems, order = [field.formulation.problem for field in fields], np.argsort(stations[0])
    first, rows = problems[0], [order[np.searchsorted(stations[0][order], own)] for own in stations]
    values = np.empty((len(first), len(problems)))
    for column, problem, own in zip(values.T, problems, rows, strict=True):
        trend = first.trend[own]
        if problem.trend.shape != trend.shape or not np.allclose(problem.trend, trend, rtol=0, atol=1e-13):
            return None
        column[own] = problem.values[:, 0]
    if len(fields) < 2 or first.prior is not None:  # a prior follows each problem's own offset
        return None
    return _SameSites(problems, fields[0].engine, replace(first, values=values), rows)


def _with_some_sites(fields: list[PlannedField], stations: list[Indices]) -> SharedFactor:
    problems = [field.formulation.problem for field in fields]
    every, first = np.unique(np.concatenate(stations), return_index=True)
    sites, noise = Sites.join([p.sites for p in problems]), np.concatenate([p.noise for p in problems])
    whole = Problem.without_values(problems[0].covariance, sites[first], noise[first])
    return _SomeOfTheSites(problems, fields[0].engine, whole, [np.searchsorted(every, s) for s in stations])
