"""Rows are paired by position, which pandas users do not expect where indexes differ."""

from collections.abc import Iterator, Mapping
from typing import Any

from sparsekrig.errors import enumerate_words
from sparsekrig.schema import Notice


def _indexes(arguments: Mapping[Any, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    for key, given in arguments.items():
        name = f"{path}[{key!r}]" if path else str(key)
        if isinstance(given, Mapping):
            yield from _indexes(given, name)
        elif hasattr(given, "iloc"):
            yield name, given.index


def differing_indexes(arguments: Mapping[Any, Any]) -> list[Notice]:
    """Warn of the pandas objects among these, and in their dictionaries, whose index is not the first's."""
    if not (found := list(_indexes(arguments))):
        return []
    (first, index), *others = found
    if not (odd := [f"`{name}`" for name, own in others if len(own) == len(index) and not own.equals(index)]):
        return []
    message = (
        f"The pandas index of {enumerate_words(odd)} differs from that of `{first}`, but rows were paired by "
        "position. To pair them by label, use `.reindex()`; to confirm the positions, `.to_numpy()`."
    )
    return [Notice(code="index-mismatch", message=message)]
