"""The names that people give to columns."""

import re
import unicodedata
from collections.abc import Iterable

_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]")
_PLANE = (
    r"(?:utm|gk|rd|bng|point|pos|position|coords?|coordinates?|loc|location|centroid|proj"
    r"|k?m|ft|feet|met[er]{2}s)*"
)
_SPHERE = r"(?:decimal|dec|dd|deg|degrees?|gps|wgs(?:84)?|point|site|station|coords?)*"
_ROLES = {
    "x": rf"{_PLANE}(?:x|east(?:ings?)?|rechtswert){_PLANE}|utme|xc",
    "y": rf"{_PLANE}(?:y|north(?:ings?)?|hochwert){_PLANE}|utmn|yc",
    "z": rf"{_PLANE}z{_PLANE}|zc",
    "lon": rf"{_SPHERE}(?:lon|long|lng|longitude|longitud|längengrad){_SPHERE}e?",
    "lat": rf"{_SPHERE}(?:lat|latitude|latitud|breitengrad){_SPHERE}n?",
    "id": r"(?:f|o|object|sample|site|station|point|hole|well|row|bh|dh)?(?:id|no|nr|number)|index|row"
    r"|sample|site|station|hole|well|name|unnamed\d*|indexlevel\d+",
}


def folded(name: str) -> str:
    """Return a name without the differences that people do not see: case, spacing and accents' coding."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def stem(name: str) -> str:
    """Return a name's letters and digits alone, without a unit in brackets: "Zinc (ppm)" gives "zinc"."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", folded(name)))


def role(name: str) -> str | None:
    """Return "x", "y", "z", "lon", "lat" or "id" if that is what a column of this name usually holds."""
    if len(name) > 60:
        return None
    text = stem(name)
    found = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, text)), None)
    return found or ("id" if re.search(r"[ _.]id$", folded(name)) else None)


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Return the names, with "_2", "_3" ... added to each that has occurred before or is `taken`."""
    counts, result = dict.fromkeys(taken, 1), []
    for name in names:
        unique = name
        while unique in counts:
            counts[name] += 1
            unique = f"{name}_{counts[name]}"
        counts[unique] = 1
        result.append(unique)
    return result


def quoted(text: object) -> str:
    """Return a user's text for a message: in quotes, and not too long."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")
