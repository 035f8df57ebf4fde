"""The model with which a request is checked and planned, before its own is fitted."""

from typing import TypeVar

import numpy as np

from sparsekrig.fitting.fit_data import names_in, nested
from sparsekrig.fitting.json_pointers import entry_at
from sparsekrig.fitting.parameters import families_of
from sparsekrig.fitting.request_checks import method_for
from sparsekrig.fitting.requirements import compact_and_differentiable
from sparsekrig.fitting.results import FitOptions
from sparsekrig.fitting.unfitted import start_of
from sparsekrig.geometry.space import Space
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.models import Exponential, Family, Matern, Model, Nugget, parse_model
from sparsekrig.problem.inputs import Data, Variables
from sparsekrig.problem.observations import usable_observations
from sparsekrig.problem.variables import naming

AnyOptions = TypeVar("AnyOptions", bound=FieldOptions)

_SHARE_OF_EXTENT = 0.05  # the range of a model without compact support
_IN_RANGE = 30  # data in a cube whose side is the range of a compact one


def with_trend_of_prior(data: Data | Variables, options: AnyOptions) -> AnyOptions:
    """A prior is for the terms of one trend. Of the two that a fit chooses between, its length says which."""
    if options.prior is None or "trend" in options.model_fields_set:
        return options
    variables = data.variables.values() if isinstance(data, Variables) else [data]
    constant = len(options.prior.mean) <= sum(1 + len(each.covariates) for each in variables)
    return options.model_copy(update={"trend": "constant" if constant else "linear"})


def stand_in(data: Data | Variables, options: FieldOptions, wanted: str = "auto") -> Model:
    """Return a model that allows whatever some fitted model would, and that costs what is likely.

    It has a nugget, so that rows may share a place, and is smooth, so that it has gradients. Most fitted
    models have a long range, but it is compact for the engines that need that or are quick only then.
    Families that are `wanted` stand for themselves, with such a range.
    """
    names, space = names_in(data), Space.of(options.crs, options.metric)
    if (start := start_of(wanted, names)) is None:
        method_for(None, FitOptions.model_construct(engine=options.engine), 0, further=False)  # or refuses
    with naming(names[0] if names else None):
        points = usable_observations(data.first, space, extended=True).sites.points
    extent = float(np.ptp(points, axis=0).max()) or 1.0
    if options.engine_name in ("exact", "tiled"):
        share = min(_IN_RANGE / len(points), 1) ** (1 / data.first.coordinates.shape[1])
        structure: Family = compact_and_differentiable(points.shape[1]).model_copy(
            update={"range": share * extent}
        )
    elif space.metric == "great_circle":  # where no smoother Matérn model is valid
        structure = Exponential(range=_SHARE_OF_EXTENT * extent)
    else:
        structure = Matern(nu=1.5, range=_SHARE_OF_EXTENT * extent)
    if start is None:
        return nested(names, [Nugget(), structure])
    document = start.model_dump(mode="json")
    for path, family in families_of(start):  # on lon, lat, directions need the plane that the fit will choose
        size = {"scale": 1 / extent} if family.unbounded else {"range": structure.range}
        entry_at(document, path).update(size, anisotropy=None)
    return parse_model(document)


def without_variation(data: Data | Variables) -> Data | Variables:
    """The stand-in is stationary. It is the fit that checks a variation against the model."""
    return data.model_copy(update={"varying": None}) if isinstance(data, Data) and data.varying else data
