"""What the flags and qualifiers of laboratories say about a value."""

import re

_LIMIT = r"=? ?(lo[dqr]|[mr]?[dr]l|[ul]?loq|[ul]?dl)?"
_BELOW = re.compile(
    rf"[<≤]{_LIMIT}|uj?|n[./]? ?d\.?|b\.?[dqr]\.?l\.?|bl[dq]|lt|non[- ]?detect(ed)?|not[- ]detected"
    r"|undetected|below.*|less.*|left"
)
_ABOVE = re.compile(rf"[>≥]{_LIMIT}|gt|tntc|(above|over|greater).*|right")
_MEASURED = re.compile(r"|==?|d|j[-+]?|det(ect(ed)?)?|measured|ok|none|valid|good")
_TRUTHS = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), False
)
# By a column's name, the sides that true and false stand for. The first that matches counts.
_NAMES = {
    r"above|over|greater|right|(^|_)gt(_|$)": (1, 0),
    r"no[nt]_?det|undet|cens|below|less|bdl|(^|_)(nd|lt|cen)(_|$)": (-1, 0),
    r"(^|_)det(ect(ed)?)?(_?flag)?$": (0, -1),
}


def side_of(flag: str) -> int | None:
    """Return -1 for a flag that puts a value below its limit, 1 above, 0 if it is measured, or else None."""
    flag = " ".join(flag.lower().split())
    forms = {-1: _BELOW, 1: _ABOVE, 0: _MEASURED}
    return next((side for side, form in forms.items() if form.fullmatch(flag)), None)


def truth_of(flag: str) -> bool | None:
    return _TRUTHS.get(flag.strip().lower().removesuffix(".0"))


def sides_by_name(column: str) -> tuple[int, int] | None:
    """Return the sides that true and false stand for in a column of this name, if it tells."""
    name = re.sub(r"[\W_]+", "_", column.lower()).strip("_")
    return next((sides for pattern, sides in _NAMES.items() if re.search(pattern, name)), None)
