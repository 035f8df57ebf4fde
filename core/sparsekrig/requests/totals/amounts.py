"""The area, volume and mass of each target, in stated units."""

import numpy as np

from sparsekrig.errors import InputError, name_rows
from sparsekrig.geometry.space import is_geographic, parse_crs, reproject
from sparsekrig.requests.totals.options import TotalsOptions
from sparsekrig.requests.totals.pieces import TargetPieces
from sparsekrig.schema import Floats, Indices, Notice
from sparsekrig.simulation.target_sizes import MEASURES, POWERS, axis_units

_LENGTHS = {
    "m": ("m", 1.0),
    "km": ("km", 1e3),
    "ft": ("foot", 0.3048),
    "us_ft": ("US survey foot", 1200 / 3937),
}
_UNKNOWN = ("units", 1.0)
_SHARES = {"%": 1e-2, "ppm": 1e-6, "g/t": 1e-6, "mg/kg": 1e-6, "ppb": 1e-9, "fraction": 1.0}
_DENSEST = 23.0  # t/m³: osmium
_LARGEST = 1e30
_DISTORTION = 0.02


def amounts_of(
    pieces: TargetPieces, options: TotalsOptions, counted: Indices
) -> tuple[dict[str, Floats], dict[str, str], float]:
    """Return the amounts at each piece, the units of all totals, and what a grade of 1 contains.

    Only the pieces that are `counted` need a thickness and a density.
    """
    _require_sense(pieces, options)
    known, notices = axis_units(pieces.crs), pieces.notices
    stated = _LENGTHS.get(options.length_unit or "")
    across = known.get(0) or stated or _UNKNOWN
    down = stated or known.get(2) or (_LENGTHS["m"] if is_geographic(pieces.crs) else across)
    cubic_metres = across[1] ** 2 * down[1]  # in a unit of area times depth
    amounts, units = dict[str, Floats](), dict[str, str]()
    if pieces.axes < 3:
        measure = MEASURES[pieces.axes - 1]
        amounts[measure], units[measure] = pieces.sizes, across[0] + POWERS[pieces.axes - 1]
    volumes = pieces.sizes if pieces.axes == 3 else None
    if options.thickness is not None:
        volumes = pieces.sizes * _checked(pieces, options, "thickness", counted)
    if volumes is not None:
        alike = across[0] == down[0]
        amounts["volume"], units["volume"] = (
            (volumes, f"{down[0]}³") if alike else (volumes * cubic_metres, "m³")
        )
    if options.density is not None:
        density = _checked(pieces, options, "density", counted)
        layers = pieces.sizes * across[1] ** 2 if volumes is None else volumes * cubic_metres
        amounts["mass"], units["mass"] = layers * density, "t"
        notices += _doubts_about_mass(across is _UNKNOWN, volumes is None, density[counted].max())
    notices += _distorted_areas(pieces)
    units["mean_grade"] = options.grade_unit or ""
    units["contained"] = "t" if options.grade_unit else f"value × {units[list(amounts)[-1]]}"
    return amounts, units, _SHARES.get(options.grade_unit or "", 1.0)


def _require_sense(pieces: TargetPieces, options: TotalsOptions) -> None:
    if options.thickness is not None and pieces.axes != 2:
        raise InputError(
            f"A thickness turns an area into a volume, but the targets have {pieces.axes} axes of space.",
            remedy="Leave it out.",
        )
    if options.density is not None and pieces.axes == 1:
        raise InputError("Targets on one axis have no volume, and so no mass.", remedy="Leave `density` out.")
    if options.grade_unit and options.density is None:
        raise InputError(
            "`grade_unit` is a share of the mass, and without a density there is none.",
            remedy="Give `density`, in t/m³.",
        )


def _checked(pieces: TargetPieces, options: TotalsOptions, name: str, counted: Indices) -> Floats:
    values = pieces.numbers(getattr(options, name), name)
    if (bad := counted[~((values[counted] >= 0) & (values[counted] <= _LARGEST))]).size:
        raise InputError(
            f"The {name} of {name_rows(pieces.kept[bad], 'target')} is missing, negative or infinite.",
            remedy="Give 0 or more for every target, or leave these out with a mask; a raster serves as one.",
        )
    return values


def _doubts_about_mass(unit_unknown: bool, without_depth: bool, densest: float) -> list[Notice]:
    said = {}
    if unit_unknown:
        said["metres-assumed"] = (
            "There is no crs, so for the masses lengths were taken to be in metres. State `length_unit` "
            "(--length-unit ft)."
        )
    if without_depth:
        said["thickness-assumed"] = "There is no `thickness`, so the masses are those of a layer 1 m thick."
    if densest > _DENSEST:
        said["density-unlikely"] = (
            f"A density of {densest:g} t/m³ is more than any metal has. If it is in kg/m³, divide it by 1000."
        )
    return [Notice(code=code, message=message) for code, message in said.items()]


def _distorted_areas(pieces: TargetPieces) -> list[Notice]:
    """Warn of a projection, such as Web Mercator, in which areas are not those on the ground."""
    crs = pieces.crs
    if not crs or pieces.axes < 2 or not (system := parse_crs(crs)).is_projected or not system.geodetic_crs:
        return []
    square = np.median(pieces.points[:, :2], axis=0) + 100 * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    degrees = reproject(square, crs, system.geodetic_crs.to_wkt())
    geod = system.get_geod()
    if geod is None or np.isnan(degrees).any() or system.geodetic_crs.axis_info[0].unit_name != "degree":
        return []
    ratio = (100 * axis_units(crs)[0][1]) ** 2 / abs(geod.polygon_area_perimeter(*degrees.T)[0])
    message = (
        f"Here the crs makes areas {ratio:.3g} times as large as they are on the ground, and so all totals. "
        "Give the targets a local or an equal-area crs (--at-crs)."
    )
    return [Notice(code="areas-distorted", message=message)] if abs(ratio - 1) > _DISTORTION else []
