"""Units of measure, as the names of columns and the cells of a column of units state them."""

import re
from collections.abc import Iterable

from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import folded

# For each quantity its units, and for each unit its spellings.
_UNITS = {
    "length": [
        "km",
        "m metre metres meter meters masl mamsl",
        "dm",
        "cm",
        "mm",
        "ft feet foot ftus usft",
        "in inch inches",
        "mi miles",
        "fathoms",
    ],
    "share": ["% pct percent wt%", "‰ g/kg mg/g", "ppm mg/kg ug/g g/t gpt", "ppb ug/kg ng/g", "oz/t opt"],
    "concentration": ["g/l kg/m3", "mg/l g/m3", "ug/l mg/m3", "ng/l ug/m3", "ng/m3", "mmol/l", "umol/l"],
    "temperature": ["c °c degc celsius", "f °f degf fahrenheit", "k °k degk kelvin"],
    "pressure": ["pa", "hpa mbar mb", "kpa", "mpa", "bar", "dbar", "psi", "inhg", "mmhg"],
    "speed": ["m/s", "cm/s", "km/h kmh kph", "mph", "kn kt knots"],
    "conductivity": ["us/cm", "ms/cm ds/m", "ms/m", "s/m"],
    "angle": ["° deg degree degrees", "rad radians", "gon"],
}
_SPELLINGS = {
    spelling: (quantity, spellings)
    for quantity, units in _UNITS.items()
    for spellings in units
    for spelling in spellings.split()
}
_IN_NAME = re.compile(r"[(\[]([^()\[\]]*)[)\]]|[ _]([^ _()\[\]]+)$")


def unit_of(text: str) -> tuple[str, str] | None:
    """Return the quantity and the unit that a text spells, if it is known. Synonyms give the same."""
    return _SPELLINGS.get(re.sub(r"[\s._^]", "", folded(text)).replace("μ", "u"))


def _unit_in(name: str) -> tuple[str, str] | None:
    return next(filter(None, (unit_of(inner or last) for inner, last in _IN_NAME.findall(name))), None)


def require_same_units(pairs: Iterable[tuple[str, str]]) -> None:
    """Refuse a pair of names, the data's and the targets', that state different units."""
    for theirs, own in pairs:
        one, other = _unit_in(theirs), _unit_in(own)
        # A last letter, as in x_c, may be no unit at all; what stands in brackets is one.
        if one and other and one != other and (one[0] == other[0] or own.endswith((")", "]"))):
            raise InputError(
                f"Column {own!r} is in another unit than the data's {theirs!r}.",
                remedy="Convert one of them; for coordinates, you may state the crs of each instead.",
            )
