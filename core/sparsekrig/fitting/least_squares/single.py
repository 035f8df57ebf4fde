"""Weighted least squares fits of a model to empirical variograms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.fitting.fit_data import FitData
from sparsekrig.fitting.least_squares.search import (
    VariogramFit,
    minimise,
    range_starts,
    require_bins,
    root_weights,
    usual_structures,
)
from sparsekrig.fitting.parameters import Bounds, Parameter
from sparsekrig.fitting.requirements import Requirements
from sparsekrig.models import Anisotropy, Model, Nugget
from sparsekrig.schema import Floats, Notice
from sparsekrig.variograms.estimate import Survey

REJECTED = 1e6  # the misfit of each bin where the parameters are no valid model
_FLAT = 0.9  # the model at the first lag over that at the last, above which there is no structure
_SILL_REACHED = 0.6


def fit_variogram(
    model: Model | None,
    survey: Survey,
    sample: FitData,
    fixed: Sequence[str],
    bounds: Bounds,
    needs: Requirements,
) -> VariogramFit:
    """Fit the model from its own values and from the data's; or else return the best of a few."""
    starts = _usual_models(survey, needs) if model is None else [(model, list(fixed))]
    fits = sorted((_fit(*start, bounds, survey, sample) for start in starts), key=lambda fit: fit.objective)
    return replace(fits[0], candidates=[(fit.model, fit.objective) for fit in fits])


def _usual_models(survey: Survey, needs: Requirements) -> Iterator[tuple[Model, list[str]]]:
    """Yield a nugget plus one structure, which in 2-D has as much anisotropy as the directions can show."""
    azimuths = list(
        dict.fromkeys(d.azimuth % 180 for d in survey.options.directions if d.azimuth is not None)
    )
    turned = survey.dim == 2 and len(azimuths) > 1
    anisotropy = Anisotropy(azimuth=azimuths[0], ratios=(0.7,)) if turned else None
    fixed = ["/terms/1/anisotropy/azimuth"] * (turned and len(azimuths) == 2)
    for family in usual_structures(survey, needs):
        yield (
            Nugget() + family.replace(anisotropy=anisotropy),
            fixed + ["/terms/1/nu"] * hasattr(family, "nu"),
        )


def weighted_misfit(model: Model, survey: Survey) -> Floats:
    """Return the terms whose squares add up to the objective."""
    parts, rule = survey.variograms, survey.options.weights
    vectors = np.vstack([part.vectors(part.lag, survey.dim) for part in parts])
    expected = model.variogram(vectors) + parts[0].offset
    misfit = root_weights(parts, rule) * (np.concatenate([part.semivariance for part in parts]) - expected)
    return misfit / np.maximum(expected, 1e-12 * (parts[0].variance or 1)) if rule == "cressie" else misfit


def _fit(model: Model, fixed: list[str], bounds: Bounds, survey: Survey, sample: FitData) -> VariogramFit:
    space, parts = sample.parameters(model, fixed, bounds), survey.variograms
    roots, variance = root_weights(parts, survey.options.weights), sample.variances[0]
    require_bins(len(roots), len(space))
    sample.bind(space.model(space.start), check=True)
    unit = np.hypot.reduce(roots) * (1.0 if survey.options.weights == "cressie" else variance)

    def misfit(x: Floats) -> Floats:
        try:
            if space.admits(x):
                return weighted_misfit(space.model(x), survey) / unit
        except InputError:
            pass
        return np.full(len(roots), REJECTED)

    starts, sills = [space.start], space.of_kind("sill")
    for values in range_starts(space.parameters, lambda parameter: longest_lag(parameter, survey, sample)):
        values[sills], values[space.of_kind("nugget")] = (
            np.array([parameter.span for parameter in space.parameters])[sills] / max(sills.sum(), 1),
            variance / 10,
        )
        starts.append(space.encode(values))
        if (angles := space.of_kind("angle")).any():
            starts.append(starts[-1] + angles * np.pi / 3)
    minimum = minimise(misfit, starts, space.lower, space.upper)
    x = space.tidy(minimum.x)
    model = space.model(x)
    notices = [
        *shape_notices(model, survey),
        *space.bound_notices(x),
        *minimum.notices(space.pointers, space.on_bounds(x)),
        *sample.bind(model, check=True).notices,
    ]
    return VariogramFit(
        model, sum_of_squares(weighted_misfit(model, survey)), minimum.converged, notices, space.on_bounds(x)
    )


def sum_of_squares(misfit: Floats) -> float:
    if not (length := float(np.hypot.reduce(np.abs(misfit)))) < 1e150:
        raise InputError(
            "The sum of squares overflows double precision.",
            remedy="Give values, sill and coordinates in units that bring them nearer to 1.",
        )
    return length**2


def longest_lag(parameter: Parameter, survey: Survey, sample: FitData) -> float:
    """Return the longest lag binned, as the structure of this range measures it."""
    longest = max(part.lag.max(initial=0) for part in survey.variograms)
    return parameter.span * longest / float(np.hypot.reduce(sample.extent))


def shape_notices(model: Model, survey: Survey) -> list[Notice]:
    """Say so if the model is flat over the bins, or still far from its sill at the last."""
    ends = np.array(
        [
            model.variogram(part.vectors(part.lag[[0, -1]], survey.dim))
            for part in survey.variograms
            if len(part.lag)
        ]
    )
    if ends[:, 0].min() >= _FLAT * ends.max():
        message = (
            "The variogram is flat from the first bin on, like a pure nugget: the range means little, and a "
            "map would show little but the trend. It takes closer samples or finer bins."
        )
        return [Notice(code="pure-nugget", message=message)]
    if not model.unbounded and ends.max() < _SILL_REACHED * model.variance:
        message = (
            "The variogram still rises at the last bin, so sill and range are extrapolated. "
            "Try a trend, or a longer cutoff."
        )
        return [Notice(code="sill-not-reached", message=message)]
    return []
