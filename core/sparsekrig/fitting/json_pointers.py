"""Reading and writing a model's JSON by pointer (RFC 6901)."""

from typing import Any


def entry_at(document: Any, pointer: str) -> Any:
    """Return what the pointer names, or None."""
    if pointer and not pointer.startswith("/"):
        return None
    for key in pointer.split("/")[1:]:
        entries = (
            {str(i): entry for i, entry in enumerate(document)} if isinstance(document, list) else document
        )
        document = entries.get(key) if isinstance(entries, dict) else None
    return document


def put_entry(document: Any, pointer: str, value: float) -> None:
    """Set one number; in an anisotropy's matrix, its mirror image too."""
    path, _, key = pointer.rpartition("/")
    holder = entry_at(document, path)
    holder[int(key) if isinstance(holder, list) else key] = value
    above, _, row = path.rpartition("/")
    if above.endswith("/matrix"):
        entry_at(document, above)[int(key)][int(row)] = value
