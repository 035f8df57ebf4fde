"""What a model may ask for, and the base of the types that users build by hand."""

from numbers import Integral
from typing import Any

from sparsekrig.errors import InputError

MAX_DIM = 100
MAX_DEPTH = 16  # levels of sums, products and constructions
MAX_STRUCTURES = 256  # families in a model once its products are multiplied out
MAX_CONSTRUCTIONS = 8
MAX_CHAIN = 3  # constructions inside one another
MIN_RANGE, MAX_RANGE = 1e-100, 1e150
SLACK = 1e-12  # in doubles tan(pi/4) < 1, which would reject a model on its boundary


def absent(value: Any) -> bool:
    return value is None


def checked_dim(dim: int) -> int:
    if isinstance(dim, bool) or not isinstance(dim, Integral) or not 1 <= dim <= MAX_DIM:
        raise InputError(
            f"The dimension must be a whole number from 1 to {MAX_DIM}.",
            remedy="Give the number of coordinates of a location.",
        )
    return int(dim)
