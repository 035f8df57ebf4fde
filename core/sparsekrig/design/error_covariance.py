"""The covariance of the kriging errors at targets with those of new samples at candidates.

It has three parts: the simple-kriging errors of the field without its nugget, the trend's uncertainty,
which is of low rank, and the nugget that a sample shares with a target at its very place.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from sparsekrig.engines.protocol import Columns
from sparsekrig.engines.vecchia.prediction import Predictor
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.system import Kriged, KrigingSystem, Query
from sparsekrig.neighbourhoods.ordering import Neighbours
from sparsekrig.problem.nugget import NuggetEffect
from sparsekrig.problem.targets import Places
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

NEIGHBOURS = 20  # of a site in the chain, which has twice as many data and earlier sites in all


@dataclass(frozen=True)
class Errors:
    """What is known of the kriging error at each of some sites, on the engine's scale."""

    sites: Sites
    trend: Floats  # F₀
    smooth: Floats  # the variance of the simple-kriging error of the field without its nugget ...
    share: Floats  # ... and the share of that error in this one
    spread: Floats  # u R: the trend's part is this times standard normal numbers
    variance: Floats  # in all

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: Indices) -> Self:
        return replace(self, **{name: column[rows] for name, column in vars(self).items()})

    @classmethod
    def at_targets(cls, system: KrigingSystem, places: Places) -> tuple[Self, Kriged]:
        kriged = system.krige(Query(places.sites, places.trend, True))
        variance, sites = kriged.moments(system.regression)[1], system.problem.aligned(places.sites)
        assert variance is not None
        assert kriged.variance is not None
        shares = system.problem.nugget_effect.at(sites)
        smooth = np.divide(
            kriged.variance - shares.noise_variance,
            shares.share**2,
            out=np.zeros(len(sites)),
            where=shares.share > 0,
        )
        spread = kriged.unexplained @ system.regression.root
        return cls(sites, places.trend, _answered(smooth), shares.share, spread, variance), kriged

    @classmethod
    def of_samples(cls, system: KrigingSystem, places: Places, noise: Floats) -> Self:
        """A new sample has `noise` of its own, even at the place of an old one."""
        sites = system.problem.aligned(places.sites)
        estimate = system.solver.predict(system.columns, sites, places.trend, variance=True)
        assert estimate.variance is not None
        spread = (places.trend - system.problem.split(estimate.columns)[1]) @ system.regression.root
        smooth = _answered(estimate.variance)
        variance = smooth + np.square(spread).sum(axis=1) + noise
        return cls(sites, places.trend, smooth, np.ones(len(sites)), spread, variance)


def _answered(variance: Floats) -> Floats:
    if np.isnan(variance).any():
        raise UnsupportedError(
            "The engine gives no variance at some targets or candidates, so a design cannot weigh them.",
            remedy='Widen its neighbourhood, or set the engine to "auto".',
        )
    return np.maximum(variance, 0)


class ErrorCovariance(ABC):
    """Its columns are the targets, and then the candidates, which must lie at different places."""

    def __init__(self, system: KrigingSystem, targets: Errors, candidates: Errors) -> None:
        self.system, self.targets, self.candidates = system, targets, candidates
        self._share = np.append(targets.share, candidates.share)
        self._spread = np.vstack([targets.spread, candidates.spread])
        nuggets = system.problem.nugget_at(targets.sites)
        nuggets[system.problem.nugget_effect.at(targets.sites).targets] = 0  # a target on data keeps theirs
        pairs = NuggetEffect(1.0, candidates.sites, np.zeros(len(candidates))).at(targets.sites)
        self._nuggets = scipy.sparse.csr_array(
            (nuggets[pairs.targets], (pairs.rows, pairs.targets)),
            (len(candidates), len(self._share)),
        )

    def rows(self, chosen: Indices) -> Floats:
        """Return the rows of these candidates, without the noise that each has with itself."""
        rows = np.multiply(self._smooth_rows(chosen), self._share, order="C")
        rows += self.candidates.spread[chosen] @ self._spread.T
        shared = self._nuggets[chosen].tocoo()
        rows[shared.row, shared.col] += shared.data
        return rows

    @abstractmethod
    def _smooth_rows(self, chosen: Indices) -> Floats: ...


class SolvedCovariance(ErrorCovariance):
    """Exact: the covariance with a candidate, less the kriging of its covariance with the data."""

    def _smooth_rows(self, chosen: Indices) -> Floats:
        solver, covariance = self.system.solver, self.system.problem.covariance
        samples = self.candidates.sites[chosen]
        with_data = covariance.dense(self.system.problem.sites, samples)
        columns = Columns(with_data, solver.solve(with_data))
        return np.vstack(
            [
                covariance.dense(each.sites, samples)
                - solver.predict(columns, each.sites, each.trend, variance=False).columns
                for each in (self.targets, self.candidates)
            ]
        ).T


class ChainCovariance(ErrorCovariance):
    """Approximate, and quick to multiply by: Vecchia's chain of errors, scaled to the engine's variances."""

    def __init__(self, system: KrigingSystem, targets: Errors, candidates: Errors) -> None:
        super().__init__(system, targets, candidates)
        nodes, means = targets.sites, scipy.sparse.eye_array(len(targets), format="csr")
        if nodes.support is not None:
            nodes, means = nodes.averaging()
        members, repeats = Sites.join([nodes.centres(), candidates.sites]).distinct()
        predictor = Predictor.of(system.problem, NEIGHBOURS)
        self._chain = chain = predictor.link(np.empty((len(system.problem), 0)), members)[0]
        positions = chain.ordering.by_row(np.arange(len(members)))[repeats]
        loads = scipy.sparse.block_diag([means, scipy.sparse.eye_array(len(candidates))], format="csr")
        loads = scipy.sparse.csr_array(
            (loads.data, positions[loads.indices], loads.indptr), (loads.shape[0], len(members))
        )
        loads.sum_duplicates()
        own, accurate = (
            chain.variances(loads, np.zeros(loads.shape[0])),
            np.append(targets.smooth, candidates.smooth),
        )
        scales = np.sqrt(np.divide(accurate, own, out=np.zeros_like(own), where=own > 0))
        self._loads = scipy.sparse.diags_array(scales) @ loads

    def _multiply(self, at_members: Floats) -> Floats:
        """Return inv(I - B) D inv(I - B)' @ at_members, in their place."""
        chain = self._chain
        _propagate_back(chain.ordering.sequence, chain.parents, chain.weights, at_members)
        at_members *= chain.innovations[:, None]
        return chain.propagate(at_members)

    def _smooth_rows(self, chosen: Indices) -> Floats:
        return (self._loads @ self._multiply(self._loads[len(self.targets) + chosen].T.toarray(order="C"))).T

    def product(self, at_targets: Floats) -> Floats:
        """Return the covariance of the candidates with the targets times columns, (targets, k)."""
        count = len(self.targets)
        at_members = np.ascontiguousarray(self._loads[:count].T @ (self.targets.share[:, None] * at_targets))
        return (
            self._loads[count:] @ self._multiply(at_members)
            + self.candidates.spread @ (self.targets.spread.T @ at_targets)
            + self._nuggets[:, :count] @ at_targets
        )


@compiled
def _propagate_back(sequence: Indices, parents: Neighbours, weights: Floats, values: Floats) -> None:
    """Overwrite the values with inv(I - B)' @ values. A few candidates have few ancestors."""
    own = np.empty(values.shape[1])
    for i in sequence[::-1]:
        size = 0.0
        for column in range(len(own)):
            own[column] = values[i, column]
            size += abs(own[column])
        for slot in range(parents.shape[1] if size else 0):
            parent, weight = parents[i, slot], weights[i, slot]
            if parent < 0:
                break
            for column in range(len(own)):
                values[parent, column] += weight * own[column]
