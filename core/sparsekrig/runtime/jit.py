"""How loops are compiled: cached on disk, free of the GIL, with IEEE arithmetic.

Loading numba and its cache takes longer than a small job does in NumPy. So nothing is loaded until a
compiled function is first called, and small jobs ask `worth_loading` before they call one.
"""

import itertools
import secrets
import sys
import threading
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

_SMALL = 2_000_000  # array entries

_lock = threading.RLock()
_modules: set[str] = set()  # those with compiled functions whose globals may still hold stand-ins
_loaded = False


class Deferred:
    """Stands in for what `make` returns: a compiled function, or an intrinsic that one calls."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make

    @cached_property
    def real(self) -> Any:
        return self._make()

    def __call__(self, *arguments: Any) -> Any:
        if _modules:
            load_compiled()
        return self.real(*arguments)


def load_compiled() -> None:
    """End the shortcuts of small jobs, whose last digits differ. A seed gives one field only without them.

    The stand-ins are replaced among the modules' globals, which is where numba looks a callee up.
    """
    global _loaded
    with _lock:
        for module in list(_modules):
            namespace = vars(sys.modules[module])
            namespace.update(
                {name: each.real for name, each in list(namespace.items()) if isinstance(each, Deferred)}
            )
        _modules.clear()
        _loaded = True


@cache
def _numba() -> Any:
    import numba
    from numba.core.bytecode import FunctionIdentity

    # numba names its symbols by a counter that starts at 1 in every process. A function compiled here can
    # then take the name of one in another process's cache, and loading both crashes.
    FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))
    return numba


def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    return _numba().njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})(function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. Threads come from `sparsekrig.parallel`, never from numba's own pool."""
    with _lock:
        _modules.add(function.__module__)
        if _loaded:
            load_compiled()  # for the intrinsics that the module has imported
            return _jit(function)
        return Deferred(partial(_jit, function))


def worth_loading(entries: float) -> bool:
    """Whether compiled code is at hand, or work on so many array entries repays loading it."""
    return _loaded or entries > _SMALL
