"""From the user's data and options to the problem that a likelihood is computed on."""

from dataclasses import replace

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.fitting.fit_data import FitData, names_in, nested
from sparsekrig.geometry.space import is_geographic
from sparsekrig.kriging.planning import BYTES_PER_TARGET
from sparsekrig.models import Exponential, Matern, Model, Nugget
from sparsekrig.problem.bound_model import with_metric
from sparsekrig.problem.duplicates import merge_duplicates
from sparsekrig.problem.inputs import LARGEST, Data, Targets, Variables
from sparsekrig.problem.observations import Observations
from sparsekrig.problem.options import ProblemOptions
from sparsekrig.problem.variables import bind_to, variables_of
from sparsekrig.schema import Floats, Indices


def prepare(model: Model | None, data: Data | Variables, options: ProblemOptions) -> FitData:
    """Return the data as this start sees them, or with None as auto's candidates do."""
    model = with_metric(model or like_any_candidate(data), options.metric)
    options = options.model_copy(update={"metric": model.metric, "prior": None})
    if _has_directions(model) and not model.metric:  # on lon, lat it cannot be bound without a plane
        plane = prepare(None, data, options).in_plane() if is_geographic(options.crs) else None
        if plane is not None:
            return prepare(model, data, plane.options)
    bound = bind_to(model, data, options, check=False)
    if not _has_nugget(model):
        return FitData(data, options, variables_of(model, data, bound, options))
    # However small the start's nugget, the fitted one may tell the rows at one place apart.
    sample = FitData(data, options, variables_of(model, data, replace(bound, nugget=LARGEST**2), options))
    merged = [_without_copies(variable.observations) for variable in sample.variables]
    return sample if sum(map(len, merged)) == len(sample) else sample.changed(merged)


def like_any_candidate(data: Data | Variables) -> Model:
    """Return a model with a nugget that can take whatever data one of auto's candidates can."""
    return nested(names_in(data), [Nugget(), Matern(nu=1.5)])


def _has_directions(model: Model) -> bool:
    """Whether lon and lat are treated unlike, which a sphere cannot do."""
    spatial = len({0, 1} & set(getattr(model, "axes", None) or (0, 1)))
    turned = spatial == 1 or (spatial == 2 and getattr(model, "anisotropy", None) is not None)
    return turned or any(map(_has_directions, model.parts))


def _has_nugget(model: Model) -> bool:
    return model.type == "nugget" or any(map(_has_nugget, model.parts))


def _without_copies(observations: Observations) -> Observations:
    """Merge rows at one place if they always agree: the likelihood would have no maximum, but at nugget 0."""
    points = observations.sites.points
    kernel = Kernel.split(Exponential(range=float(np.ptp(points, axis=0).max())), points.shape[1])[0]
    merged = merge_duplicates(observations, kernel, 0.0, "mean")
    if len(merged) == len(observations):
        return observations

    def keys(entries: Observations) -> Indices:
        return entries.rows + (0 if entries.axes is None else entries.axes * (observations.rows.max() + 1))

    kept = observations.values[np.searchsorted(keys(observations), keys(merged))]
    return merged if np.allclose(merged.values, kept, rtol=1e-13, atol=0) else observations


def target_points(targets: Targets | None, sample: FitData) -> Floats | None:
    """Return the targets in the data's space. Polygons cover an area, so they are left to be guessed."""
    if targets is None or targets.polygons is not None:
        return None
    posed, centres = sample.formulation, targets.model_copy(update={"block": None})
    return posed.system.locate(
        centres, posed.extent(centres), posed.bound.kernel, BYTES_PER_TARGET
    ).sites.points
