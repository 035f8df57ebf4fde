"""The automatic choice of a transform for censored values.

Held-out rows cannot judge it, as the scales differ most beyond the limits. The likelihood can.
"""

from contextlib import suppress

import numpy as np

from sparsekrig.engines.exact import ExactEngine
from sparsekrig.errors import InputError
from sparsekrig.fitting.auto.transform import FLOOR, LEAST_SIZE, TransformChosen, powers_for
from sparsekrig.fitting.censored import simplest_model
from sparsekrig.fitting.fit_data import FitData
from sparsekrig.kriging.system import KrigingSystem
from sparsekrig.models.value_transform import BoxCox, Transform, scale_name
from sparsekrig.problem.options import Trend

_MOST_ROWS = 1000
_BY_CHANCE = 2.0  # in log likelihood


def choose_censored_transform(sample: FitData, trend: Trend) -> TransformChosen:
    """Take the likeliest power, or keep the plain values and only stop them at 0."""
    observations = sample.variables[0].observations
    rows = np.sort(np.random.default_rng(0).permutation(len(observations))[:_MOST_ROWS])
    # A value of 0 has no density under a power.
    powers = powers_for(observations.values, trend) if observations.values.min() > 0 else []
    found: dict[Transform | None, float] = {}
    for transform in (None, *powers) if powers else ():
        with suppress(InputError):
            found[transform] = _log_likelihood(sample.changed([observations[rows]], trend=trend), transform)
    best = max(found, key=found.__getitem__, default=None)
    if (gain := found.get(best, 0) - found.get(None, np.inf)) > _BY_CHANCE:
        return TransformChosen(
            best,
            f"The values are skewed: on {scale_name(best)} their log likelihood, with the censored ones as "
            f"bounds, was {gain:.1f} higher than without a transform.",
        )
    if (observations.sides < 0).any() and observations.values.max() >= LEAST_SIZE:
        return TransformChosen(
            FLOOR, "No power was clearly likelier, so the transform only keeps results above 0."
        )
    return TransformChosen(reason="It has no transform: none was clearly likelier.")


def _log_likelihood(plain: FitData, transform: Transform | None) -> float:
    """Return that of the values in their own units, under the simplest form."""
    observations, scaled = (
        plain.variables[0].observations,
        plain.transformed(transform) if transform else plain,
    )
    if (model := simplest_model(scaled)) is None:
        return -np.inf
    power = transform.box_cox if isinstance(transform, BoxCox) else float(transform is None)
    slopes = (power - 1) * float(np.log(observations.values[observations.sides == 0]).sum())
    return KrigingSystem(scaled.under(scaled.bind(model)), ExactEngine()).log_likelihood() + slopes
