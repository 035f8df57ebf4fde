"""The routes. Every module here has a `router`, and is served without being listed anywhere."""

import importlib
import pkgutil

from fastapi import APIRouter

_FIRST = ("computing", "models")


def routers() -> dict[str, APIRouter]:
    """Return the routers by module, in the order in which the documentation shows them."""
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    names.sort(key=lambda name: _FIRST.index(name) if name in _FIRST else len(_FIRST))
    return {name: importlib.import_module(f"{__name__}.{name}").router for name in names}
