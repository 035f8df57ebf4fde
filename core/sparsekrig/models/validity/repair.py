"""The nearest valid model: another value of a parameter, or a valid family of the same smoothness."""

import math
from collections.abc import Iterator
from typing import Any

from sparsekrig.errors import InputError
from sparsekrig.models.composites import Product, Sum
from sparsekrig.models.family import Family
from sparsekrig.models.limits import MAX_RANGE, MIN_RANGE
from sparsekrig.models.model import Model, parse_model
from sparsekrig.models.validity.verdict import Repair

_PLACEMENT = ("sill", "range", "anisotropy", "axes", "varying", "metric", "value_transform")


def compact_of_smoothness(smoothness: float, dim: int) -> dict[str, Any]:
    """Return the plainest compact family that has this α₀ and is valid in `dim` dimensions."""
    if smoothness < 1:
        return {"type": "truncated_power", "alpha": smoothness, "nu": (dim + 1) / 2}
    if smoothness == 1:
        named = "spherical" if dim <= 3 else "pentaspherical" if dim <= 5 else None
        return {"type": named} if named else {"type": "askey", "nu": (dim + 1) / 2}
    kappa = min((smoothness - 1) / 2, 50) if smoothness < math.inf else 3
    if kappa in (1, 2, 3):
        return {"type": "wendland", "k": int(kappa), "nu": (dim + 1) / 2 + kappa}
    return {"type": "generalized_wendland", "kappa": kappa, "nu": (dim + 1) / 2 + kappa}


def _candidates(family: Family, dim: int) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield the fields of possible replacements, best first, each with the advice to give."""
    for name, (low, high) in family._valid_intervals(dim).items():
        if (value := getattr(family, name)) is not None and not low <= value <= high:
            nearest = low if value < low else high
            yield (
                dict(family) | {name: nearest},
                f"set {name} = {nearest:.12g} in the {family.type} structure",
            )
    shapes: list[dict[str, Any]] = []
    smoothness = family.smoothness if family.smoothness > 0 else 1.0
    placement = {name: getattr(family, name) for name in _PLACEMENT}
    if family.reach < math.inf:
        shapes.append(compact_of_smoothness(smoothness, dim))
        placement["range"] = family.range * family.reach
    elif family.smoothness == math.inf and family.wavenumber > 0:
        shapes.append({"type": "bessel", "nu": (dim - 2) / 2})
        placement["range"] = family.range / family.wavenumber
    shapes += [{"type": "matern", "nu": smoothness / 2}, {"type": "gaussian"}]
    placement["range"] = min(max(placement["range"], MIN_RANGE), MAX_RANGE)
    for shape in shapes:
        values = ", ".join(f"{name} = {value:.12g}" for name, value in shape.items() if name != "type")
        name = f"{shape['type']}({values})" if values else shape["type"]
        yield placement | shape, f"replace {family.type} by {name}"


def _repaired(model: Model, dim: int, advice: list[str]) -> Model:
    if isinstance(model, Sum | Product):
        parts = tuple(_repaired(part, dim, advice) for part in model.parts)
        return model.replace(**{"terms" if isinstance(model, Sum) else "factors": parts})
    assert isinstance(model, Family)
    rank = len(model.transform(dim))
    if model.sill == 0 or model.admits(rank):
        return model
    for fields, words in _candidates(model, rank):
        try:
            candidate = parse_model(fields)
        except InputError:  # past the limits of that parameter
            continue
        if isinstance(candidate, Family) and candidate.admits(rank):
            advice.append(words)
            return candidate
    raise AssertionError("the Gaussian model is valid in every dimension")


def repair(model: Model, dim: int) -> Repair:
    """Return the model with every structure changed that is not proven valid in `dim` dimensions."""
    advice: list[str] = []
    repaired = _repaired(model, dim, advice)
    return Repair(description=f"For a valid model, {' and '.join(dict.fromkeys(advice))}.", model=repaired)
