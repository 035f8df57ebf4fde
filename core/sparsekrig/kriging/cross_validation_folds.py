"""The prediction of held-out rows, on any engine. The model is kept; the trend is estimated anew.

A row is predicted as the observation that it is: its variance includes its nugget and its measurement
error, which it shares with no other row, even at the same place.
"""

from dataclasses import dataclass, field

import numpy as np

from sparsekrig.cluster import Shared, map_units, on_cluster
from sparsekrig.engines.local import LocalSolver
from sparsekrig.engines.protocol import Columns, Engine, Estimate
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.models.kernel import Kernel
from sparsekrig.progress import Stage, on_progress
from sparsekrig.schema import Floats, Indices, Notice

_MOST_REFITS = 1000
_INDISPENSABLE = 1e-10  # what is left of a trend term, squared, without the rows held out


@dataclass(frozen=True)
class HeldOut:
    """Of the values less the trend's offset; NaN where a row could not be predicted."""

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
    columns: Floats  # the values, then the trend's terms, which are orthonormal on all rows

    @classmethod
    def of(cls, posterior: Posterior) -> "System":
        return cls(
            posterior.engine,
            posterior.covariance.kernel,
            posterior.observations.sites,
            posterior.noise,
            posterior.columns.values,
        )


def predict_fold(system: System, held: Indices) -> HeldOut:
    """Predict the rows `held` from all others."""
    kept = np.delete(np.arange(len(system.sites)), held)
    values, trend = system.columns[kept], system.columns[held, 1:]
    if np.linalg.eigvalsh(values[:, 1:].T @ values[:, 1:]).min(initial=1) < _INDISPENSABLE:
        return HeldOut(np.full(len(held), np.nan), np.full(len(held), np.nan))
    with on_progress(lambda *_: None):
        solver = system.engine.factor(system.kernel, system.sites[kept], system.noise[kept])
        columns = Columns(values, solver.solve(values) if solver.global_trend else None)
        estimate = solver.predict(columns, system.sites[held], trend, variance=True)
    result = _observed(estimate, system.noise[held])
    if columns.solved is None:
        return result
    moments = values[:, 1:].T @ columns.solved
    unexplained = trend - estimate.columns[:, 1:]
    weights = np.linalg.solve(moments[:, 1:], unexplained.T).T
    return HeldOut(
        result.mean + weights @ moments[:, 0],
        result.variance + np.einsum("ij,ij->i", weights, unexplained),
        result.notices,
    )


def _observed(estimate: Estimate, noise: Floats) -> HeldOut:
    assert estimate.variance is not None
    return HeldOut(estimate.columns[:, 0], estimate.variance + noise, estimate.notices)


def hold_out(posterior: Posterior, folds: Indices) -> HeldOut:
    """Predict each fold from the others. `folds` labels the observations."""
    order = np.argsort(folds, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(folds[order])) + 1)
    mean, variance, notices = np.empty(len(folds)), np.empty(len(folds)), {}
    stage = Stage("Cross-validating", len(groups))
    system = Shared(System.of(posterior))
    if on_cluster():
        parts = map_units(predict_fold, ((system, held) for held in groups))
    else:  # each engine uses all threads by itself, and factors side by side would multiply the memory
        parts = (predict_fold(system.value, held) for held in groups)
    for held, part in zip(groups, parts, strict=True):
        mean[held], variance[held] = part.mean, part.variance
        notices |= {notice.code: notice for notice in part.notices}
        stage.advance()
    told = [Notice(code=code, message=f"In one fold: {notice.message}") for code, notice in notices.items()]
    return HeldOut(mean, variance, told)


def leave_one_out(posterior: Posterior) -> HeldOut:
    """Predict each row from all others, without factorising again (Dubrule 1983).

    With P = inv(S) - inv(S) F inv(G) F' inv(S), the residual is (P y)_i / P_ii and its variance 1 / P_ii.
    """
    solver, columns = posterior.solver, posterior.columns
    count = len(columns.values)
    if isinstance(solver, LocalSolver):
        return _observed(solver.leave_one_out(columns), posterior.noise)
    try:
        diagonal = solver.inverse_diagonal()
    except UnsupportedError as error:
        if count > _MOST_REFITS:
            raise UnsupportedError(error.detail, remedy="Use k_fold, or the exact engine.") from None
        return hold_out(posterior, np.arange(count))
    assert columns.solved is not None
    precision = diagonal - np.square(columns.solved[:, 1:] @ posterior.coefficient_root).sum(axis=1)
    leverage = np.square(columns.values[:, 1:]).sum(axis=1)
    variance = 1 / np.where(1 - leverage < _INDISPENSABLE, np.nan, precision)
    residual = variance * (columns.solved @ np.append(1.0, -posterior.coefficients))
    return HeldOut(columns.values[:, 0] - residual, variance)
