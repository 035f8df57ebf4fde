"""Warnings and refusals about a factor or a prediction, in the user's terms."""

import numpy as np
from numpy.typing import NDArray

from sparsekrig.errors import (
    ROUGHEN,
    IllConditionedError,
    InputError,
    InvalidModelError,
    SingularSitesError,
    name_rows,
)
from sparsekrig.geometry.sites import Sites
from sparsekrig.problem.bound_model import BoundModel
from sparsekrig.problem.formulation import Formulation
from sparsekrig.schema import Floats, Indices, Notice

_ROUNDING = 1e-9  # of the sill
_OVERSHOOT = 10  # times the spread of the data


def singular(rows: Indices, model: BoundModel) -> InputError:
    error = SingularSitesError.at(rows)
    if not model.notices:
        return error
    return InvalidModelError(
        f"{error.detail} The model is not proven valid, and may not be positive definite.",
        remedy="Use a model that is known to be valid, or add a nugget if this one is.",
    )


def weak_rows(rows: Indices, digits: int) -> list[Notice]:
    message = (
        f"The covariance matrix is ill-conditioned near {name_rows(rows)}: results may hold as few as "
        f"{digits} digits, and hang on tiny differences between the data. {ROUGHEN}"
    )
    return [Notice(code="ill-conditioned", message=message)] if len(rows) else []


def on_censored_rows(sites: Sites, formulation: Formulation, index: int) -> list[Notice]:
    """Name the targets whose distribution is cut off at a limit, as their own value is known to pass it."""
    own = formulation.variables[index].observations
    bounded = (own.sides != 0) & (own.error_variance == 0)
    if sites.support is not None or formulation.noise_sills[index, index] or not bounded.any():
        return []
    from scipy.spatial import KDTree

    distances = KDTree(own.sites.points[bounded]).query(sites.points)[0]
    if not (targets := np.flatnonzero(distances == 0)).size:
        return []
    message = (
        f"A censored row lies at {name_rows(targets, 'target')}. Quantiles and exceedance there come from a "
        "Gaussian, which spills over the row's limit. Those of a simulation keep to it."
    )
    return [Notice(code="censored-targets", message=message)]


def non_negative(variance: Floats, sill: float | Floats) -> Floats:
    """Return 0 where rounding alone took a variance below it, and refuse one that is clearly negative."""
    if (negative := np.flatnonzero(variance < -_ROUNDING * sill)).size:
        raise IllConditionedError(
            f"The variance at {name_rows(negative, 'target')} is negative, down to "
            f"{np.nanmin(variance):.3g}: the model is not positive definite there, or rounding has "
            "decided the result.",
            remedy=f"Check the model's validity. {ROUGHEN}",
        )
    return np.maximum(variance, 0)


def require_finite(mean: Floats, variance: Floats | None, answered: NDArray[np.bool_]) -> None:
    finite = np.isfinite(mean) & (variance is None or np.isfinite(variance))
    if (overflowed := np.flatnonzero(answered & ~finite)).size:
        raise InputError(
            f"The result at {name_rows(overflowed, 'target')} overflows double precision.",
            remedy="Give values, sill and coordinates in units that bring them nearer to 1.",
        )


def about_nodes(notices: list[Notice]) -> list[Notice]:
    """Reword warnings about targets for the nodes of blocks or polygons, which were kriged in their place."""
    prefix = "Among the nodes that stand for the blocks or polygons: "
    return [
        Notice(code=each.code, message=prefix + each.message.replace("target", "node")) for each in notices
    ]


def isolated_targets(isolated: NDArray[np.bool_]) -> list[Notice]:
    return isolated_count(int(isolated.sum()), len(isolated))


def isolated_count(count: int, total: int) -> list[Notice]:
    message = (
        f"{count:,} of {total:,} targets ({100 * count / total:.3g} %) have no datum within the model's "
        "range, and get the trend alone. If that is unexpected, check that range and coordinates have the "
        "same units."
    )
    return [Notice(code="no-data-in-range", message=message)] if count else []


def may_leave_the_data(formulation: Formulation, index: int) -> bool:
    """Whether gradients, a prior or other variables can explain means that lie outside a variable's data."""
    observations = formulation.variables[index].observations
    explained = observations.axes is not None or formulation.options.prior is not None
    return explained or (formulation.several and not np.ptp(observations.values))


def overshoot(mean: Floats, formulation: Formulation, index: int) -> list[Notice]:
    """Warn of means of a variable that lie far outside its data, unless something else can explain them."""
    variable = formulation.variables[index]
    values, offset = variable.observations.values, variable.basis.offset
    if may_leave_the_data(formulation, index):
        return []
    low, high = min(values.min(), offset), max(values.max(), offset)
    margin = _OVERSHOOT * (high - low) + 1e-9 * max(abs(low), abs(high))
    if not (beyond := np.flatnonzero((mean < low - margin) | (mean > high + margin))).size:
        return []
    message = (
        f"The mean at {name_rows(beyond, 'target')} lies far outside the data's {values.min():.4g} to "
        f"{values.max():.4g}. Either the trend is extrapolated far, or the model is smoother than the "
        f"data. {ROUGHEN}"
    )
    return [Notice(code="overshoot", message=message)]
