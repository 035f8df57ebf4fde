"""Parameters that the user gives beside the data, and how they become the variation of a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ConfigDict, Field

from sparsekrig.checks.nodata import declared_words, without_codes
from sparsekrig.errors import InputError, UnsupportedError, enumerate_words
from sparsekrig.models import Anisotropy, Family, Model, Nugget, Sum
from sparsekrig.models.limits import absent
from sparsekrig.models.variation import ANGLES, MOST_PLACES, PARAMETERS, Factors, Variation
from sparsekrig.problem.data_frames import without_words
from sparsekrig.schema import Floats, Indices, as_floats

NAMES = (*PARAMETERS, "nugget")
VARYING_HELP = (
    "Parameters that change over the map: factors on `sill`, `range` and `nugget`, and the angles "
    "`azimuth`, `dip` and `rake`."
)
_FIRST_RATIO = 0.5  # from which a fit sets out


class GivenVariation(Variation):
    """A variation for every structure of the model, and one for its nugget."""

    model_config = ConfigDict(json_schema_extra=lambda schema: schema.pop("required", None))

    nugget: Factors | None = Field(None, exclude_if=absent, description="The factor on the nugget.")

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for name in NAMES if getattr(self, name) is not None)

    def applied_to(self, model: Model, *, dim: int = 0) -> Model:
        """Return the model with this variation. With `dim`, a structure that turns gets ratios to fit."""
        if isinstance(model, Sum):
            if self.nugget and not any(isinstance(term, Nugget) for term in model.terms):
                raise InputError("The nugget is to vary, but the model has none.", remedy="Add one.")
            varied: Model = model.replace(terms=[self._applied_to_term(term, dim) for term in model.terms])
            return varied
        return self.applied_to(Sum(terms=[model]), dim=dim).parts[0]

    def _applied_to_term(self, term: Model, dim: int) -> Model:
        if not isinstance(term, Family):
            raise UnsupportedError(
                f"The data's `varying` serves a sum of families, and not a {term.type}.",
                remedy="Give `varying` to the structures inside the model instead.",
            )
        names = (
            {"sill": "nugget"} if isinstance(term, Nugget) else dict(zip(PARAMETERS, PARAMETERS, strict=True))
        )
        columns = {name: getattr(self, source) for name, source in names.items() if getattr(self, source)}
        if not columns:
            return term
        own = Variation(coordinates=self.coordinates, **columns)
        if term.varying not in (None, own):
            raise InputError(
                f"The {term.type} structure varies over the map already, and the data's `varying` differs.",
                remedy="Leave `varying` out, or give a stationary model.",
            )
        unturned = own.turns and dim and term.anisotropy is None
        ratios = (
            {"anisotropy": Anisotropy(ratios=[_FIRST_RATIO] * (min(max(dim, 2), 3) - 1))} if unturned else {}
        )
        varied: Model = term.replace(varying=own, **ratios)
        return varied


def require_names(names: Any) -> None:
    if unknown := [name for name in names if name not in NAMES]:
        raise InputError(
            f"There is no parameter {str(unknown[0])[:40]!r} that could vary.",
            remedy=f"Use {enumerate_words(NAMES, last='or')}, as in azimuth=strike.",
        )


def at_places(coordinates: Floats, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a `GivenVariation`. Places that lack a parameter are left to be interpolated."""
    require_names(columns)
    table = {name: as_floats(column) for name, column in columns.items()}
    if any(column.shape != (len(coordinates),) for column in table.values()):
        raise InputError(
            "A column of `varying` does not have one number for each row.",
            remedy="Give null where one is missing, or give `varying` its own `coordinates`.",
        )
    known = np.flatnonzero(~np.isnan(np.column_stack([coordinates, *table.values()])).any(axis=1))
    known = known[_first_at_each_place(coordinates[known], {name: table[name][known] for name in table})]
    if not 0 < len(known) <= MOST_PLACES:
        raise InputError(
            f"{len(known):,} places have all that is to vary, and it takes 1 to {MOST_PLACES:,}.",
            remedy="Give it at some of the rows and leave the others empty, or give a raster.",
        )
    for name, column in table.items():
        if name not in ANGLES and not (column[known] > 0).all():
            raise InputError(
                f"The varying {name} is {column[known].min():g} somewhere, and must be positive.",
                remedy=f"Give the factor on the model's {name}, and declare any code as nodata.",
            )
    return {"coordinates": coordinates[known]} | {name: column[known] for name, column in table.items()}


def _first_at_each_place(coordinates: Floats, table: Mapping[str, Floats]) -> Indices:
    """Repeats would crowd all other places out of the interpolation. Refuse those that disagree."""
    _, first, place = np.unique(coordinates, axis=0, return_index=True, return_inverse=True)
    for name, column in table.items():
        if len(rows := np.flatnonzero(~np.isclose(column, earlier := column[first[place.ravel()]], atol=0))):
            where = ", ".join(f"{each:.10g}" for each in coordinates[rows[0]])
            raise InputError(
                f"The varying {name} is both {earlier[rows[0]]:g} and {column[rows[0]]:g} at ({where}).",
                remedy="Give one number for a place, whatever the date or group, and leave its other rows "
                "empty. For what differs from row to row there are `scale` and `error_variance`.",
            )
    return np.sort(first)


def with_rows_as_places(fields: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the fields of `Data`, with the rows' own places for a `varying` that names none."""
    if not isinstance(given := fields.get("varying"), Mapping) or "coordinates" in given:
        return fields
    if fields.get("coordinates") is None:
        return fields
    coordinates = as_floats(fields["coordinates"])
    places = coordinates.reshape(len(coordinates), -1)[
        :, : min(fields.get("time_axes", ()), default=0) or None
    ]
    nodata = fields.get("nodata")
    columns = {
        name: without_codes(as_floats(without_words(column, declared_words(nodata))), nodata)
        for name, column in given.items()
    }
    return {**fields, "varying": at_places(places, columns) if given else None}
