"""What each datum adds to a map.

Without datum i, the variance at a target rises by λᵢ² σᵢ², where λᵢ is its kriging weight there and σᵢ² the
variance of its own leave-one-out error.
"""

import numpy as np
import scipy

from sparsekrig.cross_validation.folds import leave_one_out
from sparsekrig.design.error_covariance import Errors
from sparsekrig.engines.protocol import Columns
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.system import KrigingSystem
from sparsekrig.neighbourhoods.across_scales import ScaleSearch
from sparsekrig.neighbourhoods.batched_cholesky import regress
from sparsekrig.neighbourhoods.inverse_factor import SINGULAR, OrderedData
from sparsekrig.neighbourhoods.search import as_rows
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks
from sparsekrig.schema import Floats

DATA_AROUND = 64  # from which a target's weights are taken, where not from all

_WEIGHTS_AT_A_TIME = 4_000_000


def station_gains(system: KrigingSystem, targets: Errors, weights: Floats, *, exactly: bool) -> Floats:
    """Return for each site of the problem the rise in the targets' mean of `weights` x variance."""
    squares = (_all_weights if exactly else _near_weights)(system, targets, weights)
    return squares / len(targets) * leave_one_out(system, np.arange(len(system.problem))[:, None]).variance


def _all_weights(system: KrigingSystem, targets: Errors, weights: Floats) -> Floats:
    """Krige the unit vectors, and return each datum's weighted sum of squares."""
    problem, solver, identity = system.problem, system.solver, np.eye(len(system.problem))
    columns, squares = Columns(identity, solver.solve(identity)), np.zeros(len(problem))
    through_trend = solver.solve(problem.trend) @ system.regression.root
    for part in blocks(len(targets), _WEIGHTS_AT_A_TIME // len(problem)):
        sites = targets.sites[part]
        simple = solver.predict(columns, sites, targets.trend[part], variance=False).columns
        found = (
            problem.nugget_effect.at(sites).columns(simple, identity) + targets.spread[part] @ through_trend.T
        )
        squares += weights[part] @ np.square(found)
    return squares


def _near_weights(system: KrigingSystem, targets: Errors, weights: Floats) -> Floats:
    """The same with simple kriging from all data that are near a target, and ever fewer far away."""
    problem, count = system.problem, len(system.problem)
    data = OrderedData.from_sites(problem.covariance, problem.sites, problem.noise, problem.kinds)
    search, everyone = ScaleSearch(data.order), Sites.join([data.sites, targets.sites.centres()])
    assembler = problem.covariance.in_sets(everyone, np.append(data.noise, np.zeros(len(targets))))
    squares, stage = np.zeros(count), Stage("Weighing stations", len(targets))
    for part in blocks(len(targets), assembler.sets_a_task(DATA_AROUND + 1)):
        sites = targets.sites[part]
        near = search.members(np.repeat(data.scaled(sites.points)[:, None], 2, axis=1), DATA_AROUND)
        sets = np.column_stack([near, count + np.arange(part.start, part.stop)]).astype(np.int32)
        across = np.column_stack([assembler.across(sites, sets[:, :-1]), problem.covariance.diagonal(sites)])
        simple = -regress(assembler.among(sets), across[None], SINGULAR)[0][1, :, :-1]
        shares = problem.nugget_effect.at(sites)
        found = as_rows(data.order.rows[near].astype(np.int32), shares.share[:, None] * simple, count)
        found += scipy.sparse.csr_array((shares.weights, (shares.targets, shares.rows)), found.shape)
        squares += found.power(2).T @ weights[part]
        stage.advance(len(sites))
    return squares
