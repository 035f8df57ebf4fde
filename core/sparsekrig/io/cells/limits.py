"""Censored values as laboratories write them: <0.5 in a cell, or a flag in a column of its own."""

import re

import numpy as np
import pyarrow as pa

from sparsekrig.io.arrays import to_floats
from sparsekrig.problem.censoring import Sides

_BELOW, _ABOVE = "<≤＜⩽", ">≥＞⩾"
_SIGN = rf"^\s*[{_BELOW}{_ABOVE}]=?[\s\xa0]*([-+−]?[.,]?\d)"
_SIGNED = re.compile(_SIGN)


def without_sign(cell: str) -> str:
    """Return 0.5 for <0.5, and any other cell as it is."""
    return _SIGNED.sub(r"\1", cell)


def split_signs(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Sides]:
    """Return a text column without the signs before its limits, and the side that each gave."""
    import pyarrow.compute as pc

    if not pc.any(signed := pc.match_substring_regex(column, _SIGN)).as_py():
        return column, np.zeros(len(column), np.int8)
    below = pc.match_substring_regex(column, rf"^\s*[{_BELOW}]")
    sides = np.nan_to_num(to_floats(signed) * (1 - 2 * to_floats(below)))
    return pc.replace_substring_regex(column, _SIGN, r"\1"), sides.astype(np.int8)
