"""The prediction of held-out rows, on any engine. The model is kept; the trend is estimated anew.

A row is predicted as the observation that it is: its variance includes its nugget and its measurement
error, which it shares with no other row, even at the same place.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.local.engine import LocalSolver
from sparsekrig.engines.protocol import Engine, Estimate
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.add_trend import Kriged, combine
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.runtime.cluster import Shared, map_units, on_cluster
from sparsekrig.runtime.progress import Stage, unreported
from sparsekrig.schema import Floats, Indices, Notice

_MOST_REFITS = 1000
_BY_TARGET = ("no-neighbours", "local-trend-not-identifiable")  # told again by row, for all folds together
_INDISPENSABLE = 1e-10  # what is left of a trend term, squared, without the rows held out


@dataclass(frozen=True)
class HeldOut:
    """On the engine's scale; NaN where a row could not be predicted."""

    mean: Floats
    variance: Floats
    notices: list[Notice] = field(default_factory=list)


@dataclass(frozen=True)
class System:
    """All that a fold needs. Unlike a factor, it can be pickled."""

    engine: Engine
    kernel: Kernel
    sites: Sites
    noise: Floats
    columns: Floats  # the values, then the trend's terms
    prior: tuple[Floats, Floats] | None
    needed: Floats  # an orthonormal basis of the terms that the data alone must determine

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        columns, prior = posterior.columns.values, posterior.prior
        needed = np.linalg.qr(columns[:, 1:]).Q if prior is None else columns[:, :0]
        kernel, sites = posterior.covariance.kernel, posterior.stack.sites
        return cls(posterior.engine, kernel, sites, posterior.noise, columns, prior, needed)


def predict_fold(system: System, held: Indices) -> HeldOut:
    """Predict the sites `held` from all others."""
    kept, needed = np.delete(np.arange(len(system.sites)), held), system.needed[held]
    if np.linalg.eigvalsh(needed.T @ needed).max(initial=0) > 1 - _INDISPENSABLE:
        return HeldOut(np.full(len(held), np.nan), np.full(len(held), np.nan))
    trend = system.columns[held, 1:]
    with unreported():
        solver = system.engine.factor(system.kernel, system.sites[kept], system.noise[kept])
        columns = solver.prepare(system.columns[kept])
        estimate = solver.predict(columns, system.sites[held], trend, variance=True)
    result = _observed(estimate, system.noise[held])
    if columns.solved is None:
        return result
    regression = Regression.of(columns.values[:, 1:].T @ columns.solved, system.prior)
    kriged = Kriged(result.mean, trend - estimate.columns[:, 1:], result.variance, estimate.isolated)
    mean, variance = combine(kriged, regression)
    assert variance is not None
    return HeldOut(mean, variance, result.notices)


def _observed(estimate: Estimate, noise: Floats) -> HeldOut:
    assert estimate.variance is not None
    return HeldOut(estimate.columns[:, 0], estimate.variance + noise, estimate.notices)


def hold_out(posterior: Posterior, sites: Indices, folds: Indices) -> HeldOut:
    """Predict these sites, each from all that are not in its fold."""
    order = np.argsort(folds, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(folds[order])) + 1)
    mean, variance, notices = np.empty(len(folds)), np.empty(len(folds)), dict[str, str]()
    stage, system = Stage("Cross-validating", len(groups)), Shared(System.of(posterior))
    if on_cluster():
        parts = map_units(predict_fold, ((system, sites[held]) for held in groups))
    else:  # each engine uses all threads by itself, and factors side by side would multiply the memory
        parts = (predict_fold(system.value, sites[held]) for held in groups)
    for held, part in zip(groups, parts, strict=True):
        mean[held], variance[held] = part.mean, part.variance
        notices |= {notice.code: notice.message for notice in part.notices if notice.code not in _BY_TARGET}
        stage.advance()
    return HeldOut(
        mean, variance, [Notice(code=code, message=f"In a fold: {text}") for code, text in notices.items()]
    )


def leave_one_out(posterior: Posterior, sites: Indices) -> HeldOut:
    """Predict each of these sites from all others, without factorising again (Dubrule 1983).

    With P = inv(S) - inv(S) F R R' F' inv(S), the residual is (P y)_i / P_ii and its variance 1 / P_ii.
    """
    solver, columns = posterior.solver, posterior.columns
    if isinstance(solver, LocalSolver):  # which takes one variable only, so that these are all sites
        held = _observed(solver.leave_one_out(columns), posterior.noise)
        return replace(held, notices=[notice for notice in held.notices if notice.code not in _BY_TARGET])
    try:
        diagonal = solver.inverse_diagonal()
    except UnsupportedError as error:
        if len(sites) > _MOST_REFITS:
            raise UnsupportedError(error.detail, remedy="Use k_fold, or the exact engine.") from None
        return hold_out(posterior, sites, np.arange(len(sites)))
    assert columns.solved is not None
    precision = diagonal - np.square(columns.solved[:, 1:] @ posterior.coefficient_root).sum(axis=1)
    leverage = np.square(System.of(posterior).needed).sum(axis=1)
    variance = 1 / np.where(leverage > 1 - _INDISPENSABLE, np.nan, precision)
    residual = variance * (columns.solved @ np.append(1.0, -posterior.coefficients))
    return HeldOut((columns.values[:, 0] - residual)[sites], variance[sites])
