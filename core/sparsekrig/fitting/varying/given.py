"""The start of a fit whose variation the user gives."""

import math

from sparsekrig.models import Exponential, Family, Model, Sum
from sparsekrig.problem.given_variation import GivenVariation


def start_from_choice(model: Model, given: GivenVariation) -> Model:
    """Return auto's stationary choice in a form that can take the variation.

    A range or direction can vary only in families that are valid in every dimension. A given direction
    replaces the fitted one, and on lon, lat needs the plane that the next fit will choose.
    """
    if not (given.range or given.turns):
        return model
    nugget, *structures = model.parts
    suited = [nugget]
    for structure in structures:
        if isinstance(structure, Family) and structure.max_dim < math.inf:
            placed = {name: getattr(structure, name) for name in ("sill", "anisotropy", "axes")}
            structure = Exponential(range=structure.range / 3, **placed)
        suited.append(
            structure.replace(anisotropy=None) if given.turns and isinstance(structure, Family) else structure
        )
    metric = None if given.turns and model.metric == "chordal" else model.metric
    return Sum(terms=suited, metric=metric, value_transform=model.value_transform)
