"""Reading and writing a model's JSON by pointer (RFC 6901)."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

_INDEX = re.compile("0|[1-9][0-9]{0,8}")
_IN_MATRIX = re.compile(r"(/matrix|/sills)/(\d+)/(\d+)$")


def entry_at(document: Any, pointer: str) -> Any:
    """Return what the pointer names, or None."""
    if pointer and not pointer.startswith("/"):
        return None
    for key in pointer.split("/")[1:]:
        if isinstance(document, list):
            document = document[int(key)] if _INDEX.fullmatch(key) and int(key) < len(document) else None
        else:
            document = document.get(key) if isinstance(document, dict) else None
    return document


def put_entry(document: Any, pointer: str, value: float) -> None:
    """Set one number; in a symmetric matrix, its mirror image too."""
    for each in {pointer, mirror_of(pointer)}:
        path, _, key = each.rpartition("/")
        holder = entry_at(document, path)
        holder[int(key) if isinstance(holder, list) else key] = value


def with_entry(node: Any, keys: Sequence[str], value: float) -> Any:
    """Return an unchecked copy of a model, or of a part of one, with another number under these keys."""
    if not keys:
        return value
    if isinstance(node, tuple):
        at = int(keys[0])
        return (*node[:at], with_entry(node[at], keys[1:], value), *node[at + 1 :])
    return node.model_copy(update={keys[0]: with_entry(getattr(node, keys[0]), keys[1:], value)})


def mirror_of(pointer: str) -> str:
    """Return the pointer across the diagonal of an anisotropy's matrix or of sills; any other as it is."""
    return _IN_MATRIX.sub(r"\1/\3/\2", pointer)


def holds(pointers: Iterable[str], pointer: str) -> bool:
    """Whether one of the pointers names this one, or something that contains it."""
    return any(f"{pointer}/".startswith(f"{each}/") for each in pointers)
