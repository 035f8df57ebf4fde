"""What the name of a column says of it. Those named lon and lat are never a plane unannounced."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from sparsekrig.errors import InputError
from sparsekrig.geometry.space import is_geographic
from sparsekrig.schema import Notice

LON_LAT = "EPSG:4326"

_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_PLANE = (
    r"(?:utm|gk|rd|bng|point|pos|position|coords?|coordinates?|loc|location|centroid|mid|proj"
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
HEIGHT = re.compile(r"(rl|elev|elevation|level|height|alt|altitude)(m|ft)?")

# Further names, without accents. Alone, "est", "Länge" or "N" may well be a variable, so they count in pairs.
_AROUND = (  # coordinate systems, words for "coordinate", what has the place, and units
    r"(?:\d[ns]?|utm|zone|gk|rd|bng|mga|lamb(?:ert)?|l93|lv|ch|etrs|wgs|sweref|nad|gda|osgb|sirgas|nztm|epsg|gps"
    r"|[ck]oord(?:inat|enad|onnee|ynat)?[aeo]?[ns]?|coordinaat|координата|坐标|座標|좌표"
    r"|collar|hole|well|cent(?:re|er|roid|ro)|mid|world|local|orig|grid|map|geom?|shape|site|station|sample"
    r"|point|pt|punto|pos|proj|loc(?:ation)?|activity|measure|va|at"
    r"|decimal|dec|dd|deg|grad|grados|graus|k?m|ft)*"
)
_AXIS_WORDS = {
    "x": "x|х|east(?:ing)?|l?este?|ost(?:en|wert|lig)?|øst|oost|rechts(?:wert)?|rw|abscisse|ita|wschod"
    "|vychod|dogu|восток|东|東",
    "y": "y|у|north(?:ing)?|norte|nord(?:en|wert|lig)?|noord|norr|hoch(?:wert)?|hw|ordonnee|pohjoinen"
    "|połnoc|sever|kuzey|север|北",
    "z": "z",
    "lon": "(?:long?|longitud(?:e|ine)?)(?:w|west)?|lae?nge(?:ngrad)?|lengte(?:graad)?|lengdegrad|længdegrad"
    "|pituusaste|długosc(?:geograficzna)?|boylam|bujur|долгота|довгота|经度|經度|経度|东经|경도",
    "lat": "(?:lat|latitud(?:e|ine)?)(?:s|south)?|breite(?:ngrad)?|breedte(?:graad)?|breddegrad|leveysaste"
    "|szerokosc(?:geograficzna)?|enlem|lintang|широта|纬度|緯度|北纬|위도",
}


def folded(name: str) -> str:
    """Return a name without the differences that people do not see: case, spacing and accents' coding."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def stem(name: str) -> str:
    """Return a name's letters and digits alone, without a unit in brackets: "Zinc (ppm)" gives "zinc"."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", folded(name)))


def unit_in(name: str) -> str | None:
    """Return the letters and digits that a name has in brackets: "Zinc (mg/kg)" gives "mgkg"."""
    found = _UNIT.search(name)
    return (found and re.sub(r"[\W_]", "", found[1].casefold())) or None


def role(name: str) -> str | None:
    """Return "x", "y", "z", "lon", "lat" or "id" if that is what a column of this name usually holds."""
    if len(name) > 60:
        return None
    text = stem(name)
    found = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, text)), None)
    return found or ("id" if re.search(r"[ _.]id$", folded(name)) else None)


def words_of(name: str) -> list[str]:
    """Return the words of a name, without accents or a unit: "windDir (°)" gives "wind" and "dir"."""
    parted = folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT.sub(" ", name)))
    plain = "".join(part for part in unicodedata.normalize("NFD", parted) if not unicodedata.combining(part))
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFC", plain))


@lru_cache(maxsize=1024)
def axis_of(name: str) -> str | None:
    """Return the axis that a name stands for beside a like one: as `role`, in more languages."""
    if (plain := role(name)) or len(name) > 60:
        return None if plain == "id" else plain
    text = "".join({"e": "east", "n": "north"}.get(word, word) for word in words_of(name))
    patterns = {axis: f"{_AROUND}(?:{words}){_AROUND}" for axis, words in _AXIS_WORDS.items()}
    return next((axis for axis, pattern in patterns.items() if re.fullmatch(pattern, text)), None)


def are_lon_lat(names: Sequence[object]) -> bool:
    """Whether the first two names are those of longitude and latitude, in either order."""
    return {axis_of(str(name)) for name in names[:2]} == {"lon", "lat"}


def require_lon_lat_first(names: Sequence[object], crs: str | None) -> None:
    """Refuse lon and lat behind another axis, unless the crs makes them a plane: a model's `axes` count."""
    named = {"lon", "lat"} <= {role(str(name)) for name in names}
    if named and not are_lon_lat(names) and (crs is None or is_geographic(crs)):
        raise InputError(
            "The coordinates hold longitude and latitude, but not as their first two columns.",
            remedy='Order them as lon, lat, then the others; or state the crs "none" for a plane.',
        )


def lon_lat_crs(subject: str, stated: str | None) -> tuple[str, list[Notice]]:
    """Return the crs of the `subject`, columns named lon and lat, and what the user must be told of it."""
    if stated is None:
        message = (
            f"{subject} were taken for degrees on a sphere ({LON_LAT}), so ranges are in km. "
            'State the crs to confirm it, or "none" for a plane.'
        )
        return LON_LAT, [Notice(code="crs-assumed", message=message)]
    message = f"{subject} were taken for a plane, as the crs says, and not for a sphere."
    return stated, [] if is_geographic(stated) else [Notice(code="lon-lat-as-plane", message=message)]
