"""The start of a fit, from text that names families but no sill and no range, such as "spherical"."""

from typing import TypeVar

from sparsekrig.fitting.fit_data import nested
from sparsekrig.fitting.parameters import families_of, real_shapes
from sparsekrig.models import Model, Nugget, Sum, parse_model
from sparsekrig.models.text import is_unfitted
from sparsekrig.schema import Schema

Options = TypeVar("Options", bound=Schema)


def start_of(wanted: Model | str, variables: list[str]) -> Model | None:
    """Return None for "auto". Families get a nugget before them, and are shared by all `variables`."""
    if wanted == "auto":
        return None
    model = parse_model(wanted)
    if not is_unfitted(wanted):
        return model
    if variables:
        model.require_sill("A fit to several variables")
    terms = model.terms if isinstance(model, Sum) else (model,)
    nugget = [] if any(isinstance(term, Nugget) for term in terms) else [Nugget()]
    return nested(variables, [*nugget, *terms]).model_copy(
        update={"metric": model.metric, "value_transform": model.value_transform}
    )


def with_stated_fixed(options: Options, wanted: Model | str, start: Model | None) -> Options:
    """Add to `fixed` the shapes and the anisotropy that such text states, unless they have `bounds`.

    A compact family always keeps its shape, which a fit would trade for a far longer support.
    """
    if not is_unfitted(wanted):
        return options
    fixed, bounds = dict(options)["fixed"], dict(options)["bounds"]
    stated = [
        f"{path}/{name}"
        for path, family in families_of(start)
        for name in real_shapes(family) + ["anisotropy"] * bool(family.anisotropy)
        if name in family.model_fields_set or family.compact
    ]
    unbounded = [pointer for pointer in stated if not any(key.startswith(pointer) for key in bounds)]
    return options.model_copy(update={"fixed": [*fixed, *unbounded]})
