"""Realisations of a conditioned field: the kriging mean plus a draw of its error.

That error has three independent parts: the simple-kriging error of the field without its nugget, the
nugget, and u R ξ for the trend. Unless the engine draws the first itself, it is an unconditional draw less
the kriging of that draw from the data's sites, so that the one factor of the data serves every realisation.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from sparsekrig.engines.protocol import Columns
from sparsekrig.engines.vecchia.engine import VecchiaEngine, chain_sampler
from sparsekrig.engines.vecchia.prediction import Predictor
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.system import KrigingSystem, Query
from sparsekrig.linalg.cholesky import Backend
from sparsekrig.models.families.unbounded import any_unbounded
from sparsekrig.problem.bound_model import BoundModel
from sparsekrig.problem.problem import Problem
from sparsekrig.problem.targets import Places
from sparsekrig.problem.transforms import Transformation
from sparsekrig.random_fields.at_sites import each_variable, require_nodes, sampler_at
from sparsekrig.random_fields.base import TOLERANCE, Sampler
from sparsekrig.random_fields.choice import MOST_EIGEN_POINTS, DrawRequest
from sparsekrig.random_fields.combine import Weighted
from sparsekrig.random_fields.cost import forecast
from sparsekrig.random_fields.noise import Stream
from sparsekrig.random_fields.on_grid import distinct
from sparsekrig.runtime.memory import memory_budget
from sparsekrig.runtime.progress import unreported
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Indices, Notice

ENGINE_METHODS = ("lattice", "vecchia")  # draws whose covariance is the engine's own, and is not measured

_EXACT_SECONDS = 30.0
_SUMMED_DRAWS, _SUMMED_SECONDS = 200, 900.0
_TASK_VALUES = 1 << 17
_TARGETS_AT_A_TIME = 8192


class Scatter:
    """Independent noise with a variance for each target. Given `sites`, equal ones share theirs."""

    def __init__(self, name: str, variance: Floats, sites: Sites | None = None) -> None:
        self._name, self._deviations = name, np.sqrt(variance) if variance.any() else None
        self._places: Indices | slice = slice(None)
        if self._deviations is not None and sites is not None and sites.grid is None:
            self._places = distinct(sites.points)[1]

    def add_to(self, fields: Floats, seed: int, indices: range) -> None:
        if (deviations := self._deviations) is None:
            return

        def add(rows: slice) -> None:
            noise = Stream(seed).branch(self._name).normals(indices[rows], fields.shape[1])
            fields[rows] += deviations * noise[:, self._places]

        map_tasks(add, blocks(len(fields), _TASK_VALUES // fields.shape[1]))


class NodeAverages:
    """Means over blocks or polygons in the data's units, from transformed values at their nodes.

    A node stands for the points around it. Their nuggets average out, but only after the way back.
    """

    def __init__(
        self,
        nodes: Places,
        means: "scipy.sparse.csr_array",
        model: BoundModel,
        transformation: Transformation,
    ) -> None:
        self.nodes, self.means, self._transformation = nodes, means, transformation
        some = nodes.sites if model.kernel.varies else nodes.sites[:1]
        point, averaged = (model.covariance.diagonal(each) for each in (some.centres(), some))
        vanished = np.where(np.isclose(point, averaged, rtol=1e-12, atol=0), 0.0, point - averaged)
        nugget = model.nugget * model.covariance.nugget_factors(nodes.sites)
        self.nugget: Floats = (nugget + vanished) * np.square(nodes.scale)

    def of(self, scores: Floats) -> Floats:
        """Average realisations on the model's scale, shape (count, nodes) -> (count, targets)."""
        return (self.means @ self._transformation.expected(scores, self.nugget).T).T


class ConditionalDraws:
    """Realisations at the same places of each variable in turn, on the engine's scale."""

    def __init__(
        self,
        system: KrigingSystem,
        places: Sequence[Places],
        method: str,
        fewest: int = 1,
        summed: bool = False,
    ) -> None:
        """The sampler is chosen for `fewest` realisations, whatever their number, or for being `summed`."""
        system, notices = system.covering(places[0].sites)
        self._censoring = system.censoring
        if system.censoring:  # each realisation has censored values of its own, which it takes as measured
            system = KrigingSystem(system.censoring.with_means(), system.engine)
        problem, self._system = system.problem, system
        self._queries = [Query(problem.aligned(each.sites), each.trend, False) for each in places]
        self.sampler, self._draws_errors = self._sampler(method, fewest, summed)
        self.approximations = notices + approximations(self.sampler, problem, chosen=method != "auto")
        self.kriged = [system.krige(query) for query in self._queries]
        self.mean = np.concatenate([each.moments(system.regression)[0].ravel() for each in self.kriged])
        self._spread = np.vstack([each.unexplained @ system.regression.root for each in self.kriged]).T
        # Several variables have their nuggets in Z.
        self._shares = shares = problem.nugget_effect.at(self._queries[0].sites)
        self._share = np.tile(shares.share, len(places))
        self._nugget = Scatter("nugget", shares.noise_variance, self._queries[0].sites)

    def _sampler(self, method: str, fewest: int, summed: bool) -> tuple[Sampler, bool]:
        """Return the sampler, and whether it draws the errors themselves instead of the field."""
        system, problem, sites = self._system, self._system.problem, self._queries[0].sites
        mixes = [query.sites.mix[0] for query in self._queries if query.sites.mix is not None]
        require_lattice(system.engine.type, method)
        by_engine = method in ("auto", "lattice") and (
            system.solver.draws_as_it_predicts
            or not field_draws_at_hand(
                problem, sites, fewest * system.engine.forecast(problem).per_solve, summed
            )
        )
        if by_engine and (own := averaged(system.solver.error_sampler, sites, mixes)):
            return own, True
        backend: Backend = getattr(system.engine, "solver", "auto")
        if field := sampler_at(problem.covariance.kernel, 0.0, sites, mixes, problem.sites, method, backend):
            return field, False
        return sequential_sampler(problem, sites, mixes), True

    def draw(self, seed: int, indices: range) -> Floats:
        """Return the realisations with these indices, shape (len(indices), variables x targets)."""
        system, shares, moves = self._system, self._shares, self._censored_moves(seed, indices)
        if self._draws_errors:
            fields, observed = self.sampler.draw(Stream(seed).branch(self.sampler.method), indices), None
        else:
            fields, observed = np.hsplit(
                self.sampler.draw(Stream(seed).branch("field"), indices), [len(self.mean)]
            )
            Scatter("data", system.problem.noise).add_to(observed, seed, indices)
        shifts = Stream(seed).branch("trend").normals(indices, len(self._spread))
        if moves is not None:
            observed = -moves if observed is None else observed - moves
            if system.columns.solved is not None:
                shifts += moves @ system.problem.split(system.columns.solved)[1] @ system.regression.root
        if observed is not None:
            self._subtract_kriging(fields, np.ascontiguousarray(observed.T))

        def finish(part: slice) -> None:
            fields[:, part] *= self._share[part]
            fields[:, part] += self.mean[part] + shifts @ self._spread[:, part]

        map_tasks(finish, blocks(len(self.mean), _TASK_VALUES // len(indices)))
        if moves is not None:
            np.add.at(fields.T, shares.targets, (moves[:, shares.rows] * shares.weights).T)
        self._nugget.add_to(fields, seed, indices)
        return fields

    def _censored_moves(self, seed: int, indices: range) -> Floats | None:
        """Return how far each realisation's data lie from those of the system, shape (len(indices), n)."""
        if (censoring := self._censoring) is None:
            return None
        moves = np.zeros((len(indices), len(self._system.problem)))
        normals = Stream(seed).branch("censored").normals(indices, censoring.normals_needed)
        moves[:, censoring.rows] = censoring.deviations(normals).T
        return moves

    def _subtract_kriging(self, fields: Floats, values: Floats) -> None:
        """Take from each field the simple kriging of its column of values."""
        problem, solver, count = self._system.problem, self._system.solver, len(self._queries[0].sites)
        if solver.global_trend:
            columns = Columns(values, solver.solve(values) if solver.uses_solved else None)
        else:
            columns = Columns(np.hstack([values, problem.trend]), None)

        def subtract(task: tuple[int, slice]) -> None:
            (sites, trend, _), part = self._queries[task[0]], task[1]
            kriged = solver.predict(columns, sites[part], trend[part], variance=False).columns
            fields[:, task[0] * count :][:, part] -= kriged[:, : len(fields)].T

        # A product with many columns runs best in pieces.
        parts = blocks(count, _TARGETS_AT_A_TIME if solver.independent_targets else count)
        with unreported():
            map_tasks(subtract, [(index, part) for index in range(len(self._queries)) for part in parts])


def field_draws_at_hand(problem: Problem, sites: Sites, solving: float, summed: bool = False) -> bool:
    """Whether exact draws at the data and at these sites are quickly had, if kriging them takes `solving`.

    The spread of a sum over many targets rests on their long-range correlations, which draws from neighbour
    to neighbour miss. For realisations that are `summed`, a slower or a nearly exact method is worth it.
    """
    kernel = problem.covariance.kernel
    if not (kernel.univariate and problem.sites.are_points) and len(problem) + len(sites) > MOST_EIGEN_POINTS:
        return False
    require_nodes(sites, 1)
    if kernel.reshapes:
        return (
            len(problem) + (sites.support.counts.sum() if sites.support else len(sites)) <= MOST_EIGEN_POINTS
        )
    points = sites if sites.support is None else sites.nodes()[0]
    cost = forecast(DrawRequest(kernel.pooled(), 0.0, points, problem.sites.points), "auto")
    quick = cost.exact and cost.first_seconds + solving <= _EXACT_SECONDS
    if summed and (cost.exact or not any_unbounded(kernel.terms)):
        quick |= cost.first_seconds + _SUMMED_DRAWS * (cost.each_seconds + solving) <= _SUMMED_SECONDS
    return quick and cost.memory_bytes <= memory_budget() / 2


def averaged(
    sampler_of: Callable[[Sites], Sampler | None], sites: Sites, mixes: Sequence[Floats]
) -> Sampler | None:
    """Return an engine's own draws for each variable, made at the nodes of any supports."""
    if sites.support is None:
        return sampler_of(each_variable(sites, mixes))
    require_nodes(sites, len(mixes))
    nodes, means = sites.averaging()
    sampler = sampler_of(each_variable(nodes, mixes))
    return sampler and Weighted(sampler, scipy.sparse.block_diag([means] * max(len(mixes), 1), format="csr"))


def sequential_sampler(problem: Problem, sites: Sites, mixes: Sequence[Floats]) -> Sampler:
    """Return draws of the kriging error that go from site to site, where no exact method is affordable."""
    predictor = Predictor.of(problem, VecchiaEngine().neighbours)
    sampler = averaged(lambda targets: chain_sampler(predictor, targets), sites, mixes)
    assert sampler is not None
    message = (
        "No exact method fits this model and these targets in reasonable time and memory, so each "
        "target was drawn given its neighbours alone (vecchia), which is approximate. For exact draws, ask "
        'for the method "cholesky", or for fewer targets.'
    )
    sampler.notices.append(Notice(code="approximate-simulation", message=message))
    return sampler


def covariance_error(sampler: Sampler, problem: Problem) -> float | None:
    """Return the largest error in the covariance of the draws as a share of the sill, if it is known."""
    kernel = problem.covariance.kernel
    if sampler.method in ENGINE_METHODS:
        return None
    return sampler.covariance_error / (kernel.variance + problem.nugget if kernel.univariate else 1.0)


def approximations(sampler: Sampler, problem: Problem, *, chosen: bool) -> list[Notice]:
    """Warn of an approximation that was not asked for, or that is coarser than anyone would expect."""
    error = covariance_error(sampler, problem)
    if sampler.exact or sampler.notices or error is None or (chosen and error <= TOLERANCE):
        return list(sampler.notices)
    cause = (
        "The method asked for serves this model poorly"
        if chosen
        else "No exact method fits this model and these points in reasonable time and memory"
    )
    message = (
        f"{cause}, so the draws ({sampler.method}) are approximate. Their covariance was found to be within "
        f'{100 * error:.2g} % of the sill. For exact ones, ask for the method "cholesky".'
    )
    return [Notice(code="approximate-simulation", message=message)]


def require_lattice(engine: str, method: str) -> None:
    """The lattice model is not the kernel's, so that engine's own draws are the only right ones for it."""
    if method != "auto" and (engine == "lattice") != (method == "lattice"):
        raise UnsupportedError(
            'The lattice engine draws by the method "lattice" alone, and no other engine has that method.',
            remedy='Leave the method at "auto".',
        )
