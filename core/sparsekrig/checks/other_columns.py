"""What the columns that were not used say of those that were: that the rows are not all of one kind."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sparsekrig.checks.nodata import Nodata, without_codes
from sparsekrig.checks.units import unit_of
from sparsekrig.errors import InputError, name_rows
from sparsekrig.geometry.column_roles import HEIGHT, role, stem, words_of
from sparsekrig.geometry.places import number_places
from sparsekrig.schema import Floats, Indices, Notice

_MOST_COLUMNS = 200  # that are looked at
_MOST_LABELS = 100  # in a column of units, zones or flags
_REVISITS = 0.1  # the share of rows at a place that has a row already, from which they are no mere duplicates

_AXIS = re.compile(
    rf"{HEIGHT.pattern}|.*(depth|tiefe|prof[ou]nd|diepte|date|datum|fecha|time).*|from|to|top|yyyy.*"
    r"|year|month|day|doy|hour|jahr|monat|annee|mois|ano|mes"
)
_HOLE = re.compile(r"(drill|bore)?hole(id|no|name)?|[bd]hid")
_REPLICATE = re.compile(r"rep|replicate|dup|duplicate")
_ANALYTE = re.compile(
    r"(param|parameter|parametr[eo]|analyte?|analito|determinand|characteristic|variable|element|elemento"
    r"|substance|pollutant|constituent|compound|stoff)(name|code|cd|id)?"
)
_UNIT = re.compile(r"units?|uom|unitcode|einheit|unites?|unidad|unidade|unita|eenheid")
_ZONE = re.compile(r"(utm|gk|mga)?(zone|zona|huso|fuso|fuseau|streifen|hemi|hemisphere)|utm")
_SYSTEM = re.compile(
    r"(epsg|srid|crs|srs)(code|id)?|(geodetic|horizontal|coord|coordinate)(datum|system).*|projection"
)
_FLAG = re.compile(
    r"q?flags?|qc|qa|qaqc|qual|qualifier|quality|valid|validity|censored|detect(ed)?|nondetect"
)
_MINUTES = re.compile(r"(lat|lon)[a-z]{0,6}(m|min|minutes?)|min(utes?)?(lat|lon).*")
_BEYOND_LIMIT = re.compile(r"[<>≤≥]=? ?(lo[dqr]|[mr]?[dr]l)?|bdl|non-?detect|not detected|below detection.*")
_REJECTED = re.compile(r"bad|reject(ed)?|invalid|suspect|doubtful|erroneous|fail(ed)?|outlier|do not use")


class TableColumns(Protocol):
    """A file's columns, as `io.table.Table` has them."""

    @property
    def columns(self) -> Mapping[str, Any]: ...

    @property
    def detected(self) -> Mapping[str, Any]: ...

    def lookup(self, name: str) -> str | None: ...

    def numbers(self, name: str) -> Floats: ...

    def kind(self, name: str) -> str: ...

    def labels(self, name: str) -> tuple[Indices, Callable[[int], str]]: ...

    def listing(self, names: Sequence[str]) -> str: ...


@dataclass(frozen=True)
class UsedRows:
    """The rows of a file that have a place and a value, and the columns that were taken from it."""

    table: TableColumns
    rows: Indices
    points: Floats  # of these rows
    coordinates: list[str]
    others: list[str]  # the values, covariates and the like
    stated: bool  # whether the user named the coordinates
    by: Floats | None = None  # each row's group, if they are kriged apart

    @cached_property
    def unused(self) -> list[str]:
        free = [name for name in self.table.columns if name not in (*self.coordinates, *self.others)]
        return [name for name in free if len(name) <= 100][:_MOST_COLUMNS]

    def codes(self, name: str) -> Indices:
        """Return a number for each row, which is the same for equal cells."""
        return self.table.labels(name)[0][self.rows]

    def groups(self, name: str) -> dict[str, Indices]:
        """Return the rows of each label in a column, or nothing if it has many."""
        codes, text = self.table.labels(name)
        codes = codes[self.rows]
        found = np.flatnonzero(np.bincount(codes)).tolist()
        labels = {code: text(code) for code in found} if len(found) <= _MOST_LABELS else {}
        alike = {label: [code for code in labels if labels[code] == label] for label in labels.values()}
        return {label: self.rows[np.isin(codes, own)] for label, own in alike.items()}

    def follows_groups(self, name: str) -> bool:
        """Whether a column is the same throughout each group, as the unit of an analyte is."""
        if self.by is None:
            return False
        return number_places(np.column_stack([self.by, self.codes(name)])).max() < len(np.unique(self.by))

    def remarks(self, pattern: re.Pattern[str]) -> Iterator[tuple[str, bool]]:
        """Yield the columns of text or of such a name, and whether so named. Pb_flag is about Pb alone."""
        subjects = [
            words for name in self.unused if not _says(name, pattern) and (words := set(words_of(name)))
        ]
        for name in self.unused:
            named, words = _says(name, pattern), set(words_of(name))
            if (named or self.table.kind(name) == "text") and not any(other < words for other in subjects):
                yield name, named


def doubts_about_columns(used: UsedRows) -> list[Notice]:
    if not len(used.rows):
        return []
    return [
        *(_revisits(used) or _analytes(used) or _heights(used)),
        *_units(used),
        *mixed_systems(used),
        *_flags(used),
        *_minutes(used),
    ]


def _says(name: str, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, [stem(name), *words_of(name)]))


def _is_like_an_axis(used: UsedRows, name: str) -> bool:
    return (
        role(name) == "z" or bool(_AXIS.fullmatch("".join(words_of(name)))) or used.table.kind(name) == "time"
    )


def _axis_unused(used: UsedRows, cause: str, found: list[str]) -> list[Notice]:
    example = ",".join([*used.coordinates, found[0] if len(found) == 1 else "COLUMN"])
    message = (
        f"{cause}, but only {used.table.listing(used.coordinates)} were taken for coordinates. If there is a "
        f"further axis, name all, as in --coordinates {example}; a time must be one column of dates or "
        "numbers."
    )
    return [Notice(code="axis-unused", message=message)]


def _mixed(cause: str) -> list[Notice]:
    message = (
        f"{cause}, but all rows were kriged as one variable. If they are not one, keep the rows of one kind, "
        "or name the column with `by` (--by) for a map of each."
    )
    return [Notice(code="mixed-rows", message=message)]


def _revisits(used: UsedRows) -> list[Notice]:
    """Warn if many rows share places, and a column tells them apart: a time, a depth, an analyte."""
    if not used.unused:
        return []
    places = number_places(used.points if used.by is None else np.column_stack([used.points, used.by]))
    revisits = len(places) - (count := places.max() + 1)
    if revisits < max(_REVISITS * len(places), 1 + used.stated):
        return []
    shared = np.bincount(places)[places] > 1
    axes, texts, numbers = list[str](), list[str](), list[str]()
    for name in used.unused:
        numbered = role(name) == "id" and used.table.kind(name) != "text"
        if numbered or role(name) in ("x", "y", "lon", "lat") or _says(name, _REPLICATE):
            continue
        codes = used.codes(name)
        parted = len(np.unique(places * (codes.max() + 1) + codes)) - count
        if parted < _REVISITS * len(places):
            continue
        if _is_like_an_axis(used, name):
            axes.append(name)
        elif revisits > 2 and 2 * len(np.unique(codes[shared])) <= revisits + 1:  # labels that recur
            (texts if used.table.kind(name) == "text" else numbers).append(name)
    labels = texts or ([] if axes else numbers)
    cause = "Rows at one place differ in {}".format
    return (_axis_unused(used, cause(used.table.listing(axes)), axes) if axes else []) + (
        _mixed(cause(used.table.listing(labels))) if labels else []
    )


def _heights(used: UsedRows) -> list[Notice]:
    """Warn of unused heights along holes, or in the file's own geometry."""
    if used.stated or len(used.coordinates) > 2:
        return []
    heights = [name for name in used.unused if HEIGHT.fullmatch(stem(name))]
    holes = (used.codes(name) for name in used.unused if _HOLE.fullmatch(stem(name)))
    if heights and any(2 * len(np.unique(codes)) <= len(codes) for codes in holes):
        cause = "The rows are samples along holes, with heights in"
    elif heights := [name for name in used.unused if name == used.table.detected.get("z_column")]:
        cause = "The points have heights, in"
    else:
        return []
    return _axis_unused(used, f"{cause} {used.table.listing(heights)}", heights)


def _holding(used: UsedRows, name: str, labels: Sequence[str]) -> str:
    return f"Column {used.table.listing([name])} holds {used.table.listing(labels)}"


def _analytes(used: UsedRows) -> list[Notice]:
    for name in used.unused:
        if _ANALYTE.fullmatch("".join(words_of(name))) and not used.follows_groups(name):
            labels = [label for label in used.groups(name) if label]
            if 1 < len(labels) <= len(used.rows) / 2:
                return _mixed(f"The rows differ in kind. {_holding(used, name, labels)}")
    return []


def _units(used: UsedRows) -> Iterator[Notice]:
    for name, named in used.remarks(_UNIT):
        units = {unit_of(label) or label.lower(): label for label in used.groups(name) if label}
        # A letter such as C, F or M may as well be a class, and a unit may be one of rock.
        known = [len(label) > 1 for unit, label in units.items() if isinstance(unit, tuple) or "/" in label]
        mixed = len(units) > 1 and (known if named else any(known) and all(map(unit_of, units.values())))
        if mixed and not used.follows_groups(name):
            message = (
                f"{_holding(used, name, list(units.values()))}, but all rows were taken to be in one unit. "
                "Convert them to one."
            )
            yield Notice(code="mixed-units", message=message)


def mixed_systems(used: UsedRows) -> Iterator[Notice]:
    """Warn of rows in several coordinate systems, or in several zones of one such as UTM."""
    for name in used.unused:
        if _SYSTEM.fullmatch(stem(name)):
            labels = [label for label in used.groups(name) if label]
        elif _says(name, _ZONE) and used.points.shape[1] > 1:
            labels = _zones([label for label in used.groups(name) if label], used.points)
        else:
            continue
        if len(labels) > 1:
            message = (
                f"{_holding(used, name, labels)}, but all rows were taken to be in one zone of one crs. "
                "If they are not, convert the coordinates to one, or give longitude and latitude."
            )
            yield Notice(code="mixed-crs", message=message)


def _zones(labels: list[str], points: Floats) -> list[str]:
    """Return the labels if they are zones of a projection, and not of a field or an ore body.

    Coordinates jump where two zones meet: by 100 km at least in x, and at the equator by 10,000 km in y.
    """
    found = [re.fullmatch(r"(?:\D{3,10})?(\d\d?)? ?([a-z]|north|south)?", label, re.I) for label in labels]
    if not all(found):
        return []
    numbers = sorted({int(match[1]) for match in found if match and match[1]})
    in_turn = len(numbers) > 1 and numbers[-1] <= 60 and (numbers[0] > 1 or numbers[-1] == 60)
    width, height = np.ptp(points[:, :2], axis=0)
    return labels if points[:, 0].min() > 1e5 and ((in_turn and width > 1e5) or height > 5e6) else []


def _minutes(used: UsedRows) -> Iterator[Notice]:
    found = [name for name in used.unused if _MINUTES.fullmatch(stem(name))]
    if found and (used.points[:, :2] % 1 == 0).all():
        message = (
            f"The coordinates are whole degrees, and the minutes in {used.table.listing(found)} were not "
            "added to them. Give decimal degrees, or degrees and minutes in one cell, such as 52 7.5 N."
        )
        yield Notice(code="minutes-unused", message=message)


def _flags(used: UsedRows) -> Iterator[Notice]:
    for name, named in used.remarks(_FLAG):
        groups = used.groups(name)
        limits = [label for label in groups if _BEYOND_LIMIT.fullmatch(label.lower())]
        marks = limits or [label for label in groups if _REJECTED.fullmatch(label.lower())]
        if not marks and named and len(groups) > 1:
            plain = "" if "" in groups else max(groups, key=lambda label: len(groups[label]))
            marks = [label for label in groups if label != plain]
        if marks:
            rows = np.sort(np.concatenate([groups[label] for label in marks]))
            meaning = "a detection limit" if limits else "a doubtful value or a detection limit"
            message = (
                f"{_holding(used, name, marks)} in {name_rows(rows)}. Such a flag or qualifier may mark "
                f"{meaning}, but the values were used as measured. Remove those that are doubtful, or "
                f"to take limits for censored values, give --flags {name}."
            )
            yield Notice(code="flagged-rows", message=message)


def overridden_column(table: TableColumns, name: str, raster: Floats, nodata: Nodata) -> list[Notice]:
    """Warn that a covariate was read from a raster, though the file has other numbers under its name."""
    try:
        if (column := table.lookup(name)) is None:
            return []
        own = without_codes(table.numbers(column), nodata)
    except InputError:  # a column that cannot be read is no alternative
        return []
    both = np.isfinite(own) & np.isfinite(raster)
    if np.allclose(own[both], raster[both], rtol=1e-6, atol=0):
        return []
    message = (
        f"The covariate {name!r} was read from the raster, and not from the file's own column "
        f"{table.listing([column])}, which differs by {np.abs(own - raster)[both].mean():.3g} on average. "
        f"To use the column, give the raster to the targets alone: --covariates {name} "
        f"--at-covariates {name}=RASTER."
    )
    return [Notice(code="column-overridden", message=message)]
