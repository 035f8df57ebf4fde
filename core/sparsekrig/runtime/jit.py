"""How loops are compiled: cached on disk, free of the GIL, with IEEE arithmetic.

Loading numba and its cache takes longer than a small job does in NumPy, so nothing is loaded until a
compiled function is first called.
"""

import hashlib
import inspect
import itertools
import secrets
import sys
import threading
import warnings
from collections.abc import Callable
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

# Point kriging from so few rows, with so few pairs of target and row, runs in NumPy alone. The size of the
# job decides that, and never what the process has loaded, so that a job always gives the same digits.
FEW_ROWS = 500
FEW_PAIRS = 2_000_000

_lock = threading.RLock()
_waiting: set[str] = set()  # the modules whose globals may still hold stand-ins
_fingerprints: dict[str, str] = {}  # of every module with compiled code
_loaded = False


class Deferred:
    """Stands in for what `make` returns: a compiled function, or an intrinsic that one calls."""

    def __init__(self, module: str, make: Callable[[], Any]) -> None:
        self.__module__, self._make = module, make
        _fingerprint(module)

    @cached_property
    def real(self) -> Any:
        return self._make()

    def __call__(self, *arguments: Any) -> Any:
        if _waiting:
            _load()
        return self.real(*arguments)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. Threads come from `runtime.threads`, never from numba's own pool."""
    return _compiled(function, {"contract"})


def compiled_sum(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that may add up its terms in any order, which vector instructions need."""
    return _compiled(function, {"contract", "reassoc"})


def _compiled(function: Callable[..., Any], liberties: set[str]) -> Callable[..., Any]:
    with _lock:
        # numba files its cache under this name. It would not notice a change in another file by itself.
        function.__qualname__ += f"_{_fingerprint(function.__module__)}"
        _waiting.add(function.__module__)
        if _loaded:
            _load()  # for the intrinsics that the module has imported
            return _jit(function, liberties)
        return Deferred(function.__module__, partial(_jit, function, liberties))


def _fingerprint(module: str) -> str:
    """Return a hash of a module's source, and of the compiled code and the constants that it imports."""
    if module not in _fingerprints:
        namespace = vars(sys.modules[module])
        origins = {
            value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
            for value in namespace.values()
        }
        imported = sorted(_fingerprints[origin] for origin in _fingerprints.keys() & origins)
        constants = [value for value in namespace.values() if isinstance(value, int | float)]
        sources = Path(__file__).read_bytes() + Path(namespace["__file__"]).read_bytes()
        _fingerprints[module] = hashlib.sha256(sources + repr((imported, constants)).encode()).hexdigest()[
            :12
        ]
    return _fingerprints[module]


def _load() -> None:
    """Replace the stand-ins among the modules' globals, which is where numba looks a callee up."""
    global _loaded
    with _lock:
        for module in list(_waiting):
            namespace = vars(sys.modules[module])
            namespace.update(
                {name: each.real for name, each in list(namespace.items()) if isinstance(each, Deferred)}
            )
        _waiting.clear()
        _loaded = True


@cache
def _numba() -> Any:
    import numba
    from numba.core.bytecode import FunctionIdentity

    # numba names its symbols by a counter that starts at 1 in every process. A function compiled here can
    # then take the name of one in another process's cache, and loading both crashes.
    FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))
    return numba


def _jit(function: Callable[..., Any], liberties: set[str]) -> Callable[..., Any]:
    jit = partial(_numba().njit, function, nogil=True, error_model="numpy", fastmath=liberties)
    try:
        return jit(cache=True)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        _warn_uncached()
        return jit()


@cache
def _warn_uncached() -> None:
    message = (
        "sparsekrig cannot write a cache of its compiled code, so every process compiles it again. "
        "Set NUMBA_CACHE_DIR to a folder that can be written."
    )
    warnings.warn(message, stacklevel=1)
