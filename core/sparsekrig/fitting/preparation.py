"""From the user's data and options to the sample that a likelihood is computed on."""

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.fitting.fit_data import FitData
from sparsekrig.geometry.space import Space
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.planning import BYTES_PER_TARGET
from sparsekrig.models import Exponential, Model
from sparsekrig.problem.bound_model import with_metric
from sparsekrig.problem.duplicates import merge_duplicates
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.problem.observations import Observations, transform_observations, usable_observations
from sparsekrig.problem.targets import DataSystem
from sparsekrig.schema import Floats


def prepare(model: Model | None, data: Data, options: FieldOptions) -> tuple[FitData, int]:
    """Return the sample for this model, or for auto's, and the number of usable rows before any merging."""
    metric = options.metric if model is None else with_metric(model, options.metric).metric
    space = Space.of(options.crs, metric)
    usable = transform_observations(usable_observations(data, space), options.transform)[0]
    sample = FitData.of(usable, space, options.crs, options.trend, settled=metric is not None)
    if model is not None and _has_directions(model):
        sample = sample.in_plane() or sample
    observations = sample.observations
    if model is not None and not _has_nugget(model):
        kernel = sample.covariance(model.model_copy(update={"metric": sample.space.metric})).kernel
        observations = merge_duplicates(observations, kernel, 0.0, options.duplicates)
    else:
        observations = _without_copies(observations)
    if len(observations) < len(usable):
        sample = FitData.of(observations, sample.space, options.crs, options.trend, settled=sample.settled)
    return sample, len(usable)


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
    kept = observations.values[np.searchsorted(observations.rows, merged.rows)]
    return merged if np.allclose(merged.values, kept, rtol=1e-13, atol=0) else observations


def target_points(targets: Targets | None, data: Data, sample: FitData) -> Floats | None:
    """Return the targets in the sample's space. Polygons cover an area, so they are left to be guessed."""
    if targets is None or targets.polygons is not None:
        return None
    frame, centres = DataSystem(data, sample.crs, sample.space), targets.model_copy(update={"block": None})
    extent = frame.extent(centres, sample.observations.coordinates)
    return frame.locate(centres, extent, Kernel((), sample.points.shape[1]), BYTES_PER_TARGET).sites.points
