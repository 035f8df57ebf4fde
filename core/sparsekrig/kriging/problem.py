"""Data and model, checked and placed in one space: all that precedes the choice of an engine."""

from dataclasses import dataclass
from typing import Any, Self

from sparsekrig.errors import InputError
from sparsekrig.geometry.space import Space
from sparsekrig.kriging.inputs import Data, FieldOptions
from sparsekrig.kriging.observations import LARGEST, Observations, usable_observations
from sparsekrig.models import Model, parse_model
from sparsekrig.models.kernel import Kernel
from sparsekrig.schema import Notice


@dataclass(frozen=True)
class Covariance:
    """A model that is valid in the space of the coordinates, split into its kernel and its nugget."""

    space: Space
    kernel: Kernel
    nugget: float
    notices: list[Notice]

    @classmethod
    def of(cls, model: Model, dim: int, crs: str | None, *, check: bool = True) -> Self:
        """Bind the model to `dim` coordinates in `crs`. On the sphere, chords are judged in one more."""
        space = Space.of(crs, model.metric)
        model.require_variance()
        if not 1 / LARGEST <= model.variance <= LARGEST:
            raise InputError(
                f"The model's total sill, {model.variance:g}, is too extreme for double precision.",
                remedy="Give the values in other units.",
            )
        if space.on_sphere:
            model, dim = parse_model(_on_sphere(model.model_dump())), dim + 1
        kernel, nugget = Kernel.split(model, dim)
        return cls(space, kernel, nugget, model.require_valid(dim) if check else [])


def pose(model: Model, data: Data, options: FieldOptions) -> tuple[Covariance, Observations]:
    observations = usable_observations(data, Space.of(options.crs, model.metric))
    return Covariance.of(model, data.coordinates.shape[1], options.crs), observations


def _on_sphere(node: Any) -> Any:
    """Rewrite a model's JSON for points in which lon and lat have become three axes."""
    if isinstance(node, list | tuple):
        return [_on_sphere(part) for part in node]
    if not isinstance(node, dict):
        return node
    node = {name: _on_sphere(part) for name, part in node.items()}
    axes = node.get("axes")
    spatial = 2 if axes is None else len({0, 1} & set(axes))
    if spatial == 1 or (spatial and node.get("anisotropy")):
        raise InputError(
            "Chords on a sphere have no fixed directions, so a structure on lon, lat can have neither "
            "anisotropy nor just one of the two axes.",
            remedy='Use a projected crs, or give the model the metric "local_plane(lon, lat)" with the '
            "centre of the region.",
        )
    if axes is not None:
        node["axes"] = ([0, 1, 2] if spatial else []) + [axis + 1 for axis in axes if axis > 1]
    return node
