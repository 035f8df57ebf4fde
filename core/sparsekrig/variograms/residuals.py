"""From the user's data to residuals in one space, binned as a model needs them."""

from dataclasses import replace

import numpy as np

from sparsekrig.errors import InputError, UnsupportedError, enumerate_words
from sparsekrig.geometry.space import Space
from sparsekrig.models import Family, Model
from sparsekrig.models.multivariate import Coregionalisation, Multivariate
from sparsekrig.models.value_transform import Transform
from sparsekrig.problem.bound_model import with_metric
from sparsekrig.problem.inputs import Data, Variables
from sparsekrig.problem.labels import number_labels
from sparsekrig.problem.observations import transform_observations, usable_observations
from sparsekrig.problem.options import KnownMean, Trend
from sparsekrig.problem.variables import naming
from sparsekrig.variograms.downhole import with_downhole
from sparsekrig.variograms.estimate import Residuals, Survey
from sparsekrig.variograms.options import Direction, LeastSquaresOptions

_COMPASS = tuple(Direction(azimuth=azimuth) for azimuth in (0, 45, 90, 135))
_SLOPES = (*(Direction(azimuth=azimuth, dip=45) for azimuth in (0, 90, 180, 270)), Direction(dip=90))


def survey_of(
    data: Data | Variables,
    options: LeastSquaresOptions,
    model: Model | None,
    *,
    trend: Trend,
    crs: str | None,
    metric: str | None,
    transform: Transform | None,
    holes: str | tuple[str, ...] | None = None,
) -> Survey:
    """Compute the variograms. For directions, regional lon, lat go to a plane unless a metric is set."""
    named: dict[str | None, Data] = (
        dict(data.variables.items()) if isinstance(data, Variables) else {None: data}
    )
    if model is not None:
        _require_match(model, list(named))
        metric = with_metric(model, metric).metric
        if not options.directions and holes is None and not model.isotropic:
            options = options.model_copy(update={"directions": _directions_for(model)})
    space, observed = Space.of(crs, metric), {}
    for name, each in named.items():
        with naming(name):
            observed[name] = transform_observations(usable_observations(each, space), transform)[0]
    needs_north = holes is not None or any(direction.needs_north for direction in options.directions)
    if space.on_sphere and not metric and needs_north:
        space = space.regional_plane(np.vstack([each.coordinates for each in observed.values()])) or space
        observed = {name: each.placed_in(space) for name, each in observed.items()}
    variables = []
    for name, observations in observed.items():
        with naming(name):
            own = KnownMean(mean=trend.of(name)) if isinstance(trend, KnownMean) else trend
            ids = (
                None
                if holes is None
                else number_labels(holes, named[name].rows, observations.rows, "downhole")
            )
            variables.append(replace(Residuals.of(name, observations, space, own), holes=ids))
    options = with_downhole(options, variables[0].points, variables[0].holes)
    return Survey(variables, space, options, data.first.time_axes)


def _require_match(model: Model, names: list[str | None]) -> None:
    if isinstance(model, Multivariate) and not isinstance(model, Coregionalisation):
        raise UnsupportedError(
            f"A {model.type} model has no variogram to fit or draw.",
            remedy='Fit it with the method "reml", or use a coregionalisation.',
        )
    wanted = model.variables if isinstance(model, Coregionalisation) else (None,)
    if set(wanted) != set(names):
        has, needs = (
            "one variable" if None in each else enumerate_words(map(repr, each)) for each in (names, wanted)
        )
        raise InputError(
            f"The model is for {needs}, but the data hold {has}.",
            remedy='Several variables take a coregionalisation with their names, or the model "auto".',
        )


def _families(model: Model) -> list[Family]:
    return (
        [model] if isinstance(model, Family) else [each for part in model.parts for each in _families(part)]
    )


def _directions_for(model: Model) -> tuple[Direction, ...]:
    """Return enough directions to tell the model's angles and ratios."""
    families = _families(model)
    dims = {family.anisotropy.dim for family in families if family.anisotropy}
    if any(family.axes for family in families) or not dims <= {2, 3}:
        raise InputError(
            "This model differs between the axes, so one variogram of all directions cannot show it.",
            remedy='Give directions, such as [{"axes": [0, 1]}, {"axes": [2]}] for space and time.',
        )
    return _COMPASS + _SLOPES * (3 in dims)
