"""Cross-validation of a conditioned field, by row of the user's data."""

import time
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sparsekrig.errors import IllConditionedError, InputError, name_rows
from sparsekrig.kriging.cross_validation_folds import HeldOut, hold_out, leave_one_out
from sparsekrig.kriging.cross_validation_schemes import (
    CrossValidationOptions,
    LeaveOneOut,
    SchemeObject,
    SpatialBlocks,
)
from sparsekrig.kriging.cross_validation_scores import Scores, doubts, outlying, score, z_scores
from sparsekrig.kriging.observations import usable_observations
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.results import FieldReport, Map
from sparsekrig.schema import Floats, Indices, Notice, Vector


class CrossValidationReport(FieldReport):
    scheme: SchemeObject = Field(description="With the size of the blocks, if that was chosen.")
    folds: int


class CrossValidation(Map):
    """Each row as the other data predict it, in the data's order; null for a row that was not predicted."""

    picture: ClassVar[str] = "cross_validation"

    scores: Scores
    observed: Vector
    mean: Vector
    variance: Vector = Field(description="Of the residual: with nugget and measurement error.")
    residual: Vector = Field(description="Observed minus mean.")
    z_score: Vector = Field(description="The residual over its standard deviation.")
    fold: Vector | None = Field(description="From 1; null for leave-one-out.")
    outliers: list[int] = Field(description="Rows, counted from 1, that the others contradict; worst first.")
    report: CrossValidationReport

    def columns(self) -> dict[str, NDArray[Any]]:
        names = ("observed", "mean", "variance", "residual", "z_score", "fold")
        flags = np.zeros(len(self.mean), np.int64)
        flags[np.array(self.outliers, np.int64) - 1] = 1
        return {name: column for name in names if (column := getattr(self, name)) is not None} | {
            "outlier": flags
        }


def cross_validate(posterior: Posterior, options: CrossValidationOptions) -> CrossValidation:
    start, scheme, observations = time.perf_counter(), options.scheme, posterior.observations
    if len(observations) < 2:
        raise InputError("There are too few data to cross-validate: one row.", remedy="Give more rows.")
    points, folds = observations.sites.points, None
    if isinstance(scheme, SpatialBlocks):
        scheme = scheme.model_copy(update={"size": scheme.sides(points)})
    if isinstance(scheme, LeaveOneOut):
        held = leave_one_out(posterior)
    else:
        folds = scheme.assign(points)
        held = hold_out(posterior, folds)
    notices = [*posterior.notices, *held.notices, *_check(held, observations.rows)]

    rows, source = _sources(posterior)

    def by_row(column: NDArray[Any]) -> Floats:
        spread = np.full(len(posterior.data.values), np.nan)
        spread[rows] = column
        return spread

    observed = by_row(posterior.data.values[rows])
    mean, variance = by_row(posterior.basis.offset + held.mean[source]), by_row(held.variance[source])
    z = z_scores(observed - mean, variance)
    scores, outliers = score(observed, mean, variance), outlying(z)
    seconds = time.perf_counter() - start
    report = dict(posterior.report) | {
        "seconds": posterior.report.seconds + seconds,
        "phase_seconds": posterior.report.phase_seconds | {"cross_validation": seconds},
    }
    return CrossValidation(
        scores=scores,
        observed=observed,
        mean=mean,
        variance=variance,
        residual=observed - mean,
        z_score=z,
        fold=None if folds is None else by_row(folds[source] + 1),
        outliers=(outliers + 1).tolist(),
        coordinates=posterior.data.coordinates,
        crs=posterior.options.crs,
        warnings=[*notices, *doubts(scores, outliers)],
        report=CrossValidationReport(
            **report, scheme=scheme, folds=len(points) if folds is None else folds.max() + 1
        ),
    )


def _sources(posterior: Posterior) -> tuple[Indices, Indices]:
    """Return the usable rows, and the observation that stands for each. Merged rows leave together."""
    observations = posterior.observations
    if not posterior.report.rows_merged:
        return observations.rows, np.arange(len(observations))
    from scipy.spatial import KDTree

    usable = usable_observations(posterior.data, posterior.covariance.space)
    source = KDTree(observations.sites.points).query(usable.sites.points)[1]
    source[np.searchsorted(usable.rows, observations.rows)] = np.arange(len(observations))
    return usable.rows, source


def _check(held: HeldOut, rows: Indices) -> list[Notice]:
    if (vanished := held.variance <= 0).any():
        raise IllConditionedError(
            f"The other data leave {name_rows(rows[vanished])} no variance, so there is no z-score.",
            remedy="Add a nugget or a measurement error, or use a rougher model.",
        )
    missed = np.isnan(held.mean)
    cause = "the data that remain are too few to determine the trend, or none is in the neighbourhood"
    if missed.all():
        raise InputError(
            f"No row can be predicted from the others: {cause}.",
            remedy="Use a simpler trend, more folds or a wider neighbourhood, or give more data.",
        )
    message = f"There is no result, and no part in the scores, for {name_rows(rows[missed])}: {cause}."
    return [Notice(code="not-cross-validated", message=message)] if missed.any() else []
