"""From the Gaussian at each target to what is reported in the data's units."""

from typing import Any

import numpy as np

from sparsekrig.errors import name_rows
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.kriging.results import Moments
from sparsekrig.problem.transforms import Transformation
from sparsekrig.schema import Floats, Notice


def needs_variance(options: PredictOptions, transformation: Transformation) -> bool:
    asked = (
        options.variance or options.covariance or options.quality or options.quantiles or options.thresholds
    )
    return bool(asked) or not transformation.identity


def describe(
    mean: Floats, variance: Floats | None, transformation: Transformation, options: PredictOptions
) -> tuple[dict[str, Any], list[Notice]]:
    """Return the fields of an `Estimates`, from the mean and variance on the model's scale."""
    if variance is None:
        return {"mean": mean, "variance": None}, []
    expected, spread = transformation.moments(mean, variance)
    arrays = {"mean": expected, "variance": spread if options.variance else None}
    deviation, notices = np.sqrt(variance), transformation.notices(mean, variance)
    if options.quantiles:
        from scipy.special import ndtri

        arrays["quantiles"] = transformation.backward(mean + ndtri(options.quantiles)[:, None] * deviation)
    if options.thresholds:
        from scipy.special import ndtr

        margin = mean - transformation.threshold(np.array(options.thresholds))[:, None]
        # A datum that equals the threshold does not exceed it, whatever rounding has done to it.
        certain = np.where(margin > 1e-13 * np.nanmax(np.abs(mean), initial=0), np.inf, -np.inf)
        with np.errstate(over="ignore"):
            arrays["exceedance"] = ndtr(np.divide(margin, deviation, out=certain, where=deviation != 0))
    if transformation.identity:
        return arrays, notices

    arrays["median"] = transformation.backward(mean)
    endless = np.isinf(np.vstack([array for array in arrays.values() if array is not None])).any(axis=0)
    if endless.any():
        arrays = {name: None if a is None else np.where(np.isinf(a), np.nan, a) for name, a in arrays.items()}
        message = (
            f"At {name_rows(np.flatnonzero(endless), 'target')} a back-transformed result is infinite, and "
            "given as null. Check that the model's sill is on the transformed scale."
        )
        notices.append(Notice(code="infinite-result", message=message))
    return arrays | {
        "transformed": Moments(mean=mean, variance=variance if options.variance else None)
    }, notices
