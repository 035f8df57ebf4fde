"""How loops are compiled: cached on disk, free of the GIL, with IEEE arithmetic."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. Threads come from `sparsekrig.parallel`, never from numba's own pool."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})(function)
