"""Which targets lie `within` the data's hull, or within a distance of a datum."""

import numpy as np
from numpy.typing import NDArray

from sparsekrig.categories.indicators import without_classes
from sparsekrig.geometry.space import Space
from sparsekrig.problem.footprint import Covers, Footprint
from sparsekrig.problem.inputs import Targets, Variables
from sparsekrig.problem.observations import usable_observations
from sparsekrig.problem.targets import DataSystem
from sparsekrig.problem.variables import naming
from sparsekrig.requests.datasets.data import LoadedData
from sparsekrig.schema import Floats


def used_coordinates(loaded: LoadedData) -> list[Floats]:
    """Return those of each variable's rows that are not left out as missing."""
    data, found = loaded.data, []
    for name, each in data.variables.items() if isinstance(data, Variables) else [(None, data)]:
        with naming(name):
            each = without_classes(each) if each.categorical else each
            found.append(usable_observations(each, Space.of(loaded.crs), extended=True).coordinates)
    return found


def inside(targets: Targets, points: Floats, data: LoadedData, covers: Covers | None) -> NDArray[np.bool_]:
    """Judge the targets at these `points`. `covers` stands in for data that are not all in memory."""
    assert targets.within is not None
    own = DataSystem(data.data.first, data.crs, Space.of(data.crs)).converted(targets, points)
    covers = covers or Footprint(data.data.first, data.crs).covering(targets.within, used_coordinates(data))
    found = np.asarray(np.isfinite(own).all(axis=1))
    if found.any():
        found[found] = covers(own if found.all() else own[found])
    return found
