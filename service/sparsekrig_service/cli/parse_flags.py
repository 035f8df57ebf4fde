"""From the text of one flag to its value in a request."""

import json
import re
from pathlib import Path
from typing import Any

from sparsekrig.errors import InputError


def given(**fields: Any) -> dict[str, Any]:
    """Return the fields that are not None, so that the request's own defaults apply to the others."""
    return {name: value for name, value in fields.items() if value is not None}


def names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def numbers(text: str | None, flag: str) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers, not {text!r}.", remedy="Separate them with commas, as in 0.5,10."
        ) from None


def one_or_each(text: str | None, flag: str) -> float | list[float] | None:
    found = numbers(text, flag)
    return found[0] if found and len(found) == 1 else found


def number_or_text(text: str | None) -> float | str | None:
    try:
        return float(text or "")
    except ValueError:
        return text


def choice(text: str | None) -> str | None:
    """Return a name with "_" for "-", as flags themselves have hyphens."""
    return text and re.sub(r"(?<=[a-z])-(?=[a-z])", "_", text)


def pointers_from(flags: list[str] | None) -> list[str] | None:
    return flags and [pointer for flag in flags for pointer in names(flag) or ()]


def bounds_from(flags: list[str] | None) -> dict[str, list[float | None]] | None:
    """Return the bounds of "/range=10,500", where either end may be left out."""
    bounds = {}
    for text in flags or ():
        pointer, _, interval = text.partition("=")
        if interval.count(",") != 1:
            raise InputError(
                f"--bounds {text!r} is not an interval.",
                remedy="Write it as /range=10,500, or /range=10, for one end.",
            )
        ends = interval.split(",")
        bounds[pointer.strip()] = [next(iter(numbers(end, "--bounds") or ()), None) for end in ends]
    return bounds or None


def box_from(text: str | None, time_unit: str) -> list[float] | None:
    """Return the numbers of --bbox, with a date as the time since 1970."""
    if text is None or not (dates := re.findall(r"\d{4}-\d\d-\d\d[^,\s]*", text)):
        return numbers(text, "--bbox")
    import numpy as np

    from sparsekrig.geometry.time import SECONDS, stamp_seconds

    for date in sorted(dates, key=len, reverse=True):
        try:
            (seconds,) = stamp_seconds(np.array([date]))
        except InputError as error:
            raise InputError(f"--bbox holds {date!r}, which is not a date.", remedy=error.remedy) from None
        text = text.replace(date, str(seconds / SECONDS.get(time_unit, 1)))  # the request refuses other units
    return numbers(text, "--bbox")


def column_or_raster(word: str) -> Any:
    return {"dataset": word} if word.lower().endswith((".tif", ".tiff")) else word


def transform_from(text: str | None) -> Any:
    """Return the transform of "log", "normal_score" or "box_cox=0.5"."""
    name, equals, power = (text or "").partition("=")
    name = name.replace("-", "_")
    return (
        {name: number_or_text(power)}
        if equals
        else text and name_or_json(text if "{" in text else name, "--transform")
    )


def covariates_from(flags: list[str] | None) -> dict[str, Any] | None:
    """Return the covariates of "a,b", "a=dem.tif" or "dem.tif", which is named "dem"."""
    covariates: dict[str, Any] = {}
    for word in (word for flag in flags or () for word in names(flag) or ()):
        name, equals, path = word.partition("=")
        if not equals and column_or_raster(word) != word:
            name, path = Path(word).stem, word
        covariates[name] = {"dataset": path} if path else name
    return covariates or None


def _parsed(text: str | bytes, subject: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{subject} is not valid JSON: {error}.",
            remedy="Put names in double quotes, and on the command line the whole in single quotes.",
        ) from None


def name_or_json(text: str | None, flag: str) -> Any:
    """Return a JSON object or list as such, and any other text as it is."""
    return _parsed(text, flag) if text and text.lstrip().startswith(("{", "[")) else text


def model_document(text: str | None) -> Any:
    document = name_or_json(text, "The model")
    if isinstance(document, str) and document != "auto":
        try:
            document = _parsed(Path(document).read_bytes(), f"The model file {document!r}")
        except OSError as error:
            raise InputError(
                f"The model file {text!r} cannot be read: {error.strerror}.",
                remedy="""Give a file, or JSON such as '{"type": "spherical", "sill": 1, "range": 100}'.""",
            ) from None
    return document


def model_from(text: str | None) -> Any:
    """Return the model in JSON text or in a file, which may be a whole reply that holds one; or "auto"."""
    return model_in(model_document(text))


def model_in(document: Any) -> Any:
    if isinstance(document, dict) and "type" not in document:
        return document.get("model") or part_of(document, "report", "model") or document
    return document


def part_of(document: Any, *path: str) -> Any:
    for name in path:
        document = document.get(name) if isinstance(document, dict) else None
    return document
