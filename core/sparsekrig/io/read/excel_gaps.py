"""Closing the gaps in an .xlsx sheet: calamine lays out every cell between the first and the last."""

import re
from collections.abc import Iterable

_ONLY_FORMATTED = re.compile(rb"<(?:\w{1,20}:)?(?:c|row)\s[^<>]*/>")
_TAG = re.compile(rb"<(?:\w{1,20}:)?(c|row)[\s>]")
_REFERENCE = re.compile(rb"""(<(?:\w{1,20}:)?(?:c|row)(?:\s[^<>]*?)?\sr\s*=\s*["'])([A-Za-z]*)(\d+)""")
_EMPTY_ROWS = 20  # that are kept of a longer gap
_SMALL = 100_000  # cells


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[:8].upper()[::-1]))


def _letters(number: int) -> bytes:
    return _letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""


def _closed(used: Iterable[int], gap: int) -> dict[int, int]:
    """Return a new number for each, such that at most `gap` are skipped between two."""
    numbers, last = {0: 0}, 0
    for number in sorted(used):
        numbers[number], last = numbers[last] + min(number - last, gap + 1), number
    return numbers


def without_gaps(sheet: bytes) -> tuple[bytes, int, int]:
    """Return a sheet's XML, rewritten if it is mostly empty, and bounds on its laid-out and filled cells."""
    filled = _ONLY_FORMATTED.sub(b"", sheet)
    names, numbers, references = set(), set(), 0
    for match in _REFERENCE.finditer(filled):
        names.add(match[2])
        numbers.add(match[3])
        references += 1
    columns, rows = set(map(_number, names)), {int(number[:12]) for number in numbers}
    width, height = max(columns, default=0), max(rows, default=0)
    if references < (tags := sum(1 for _ in _TAG.finditer(filled))):  # such a one follows the one before it
        lines = b"".join(tag[:1] for tag in _TAG.findall(sheet)).split(b"r")
        for match in _REFERENCE.finditer(sheet):
            width, height = max(width, _number(match[2])), max(height, int(match[3][:12]))
        return sheet, (width + max(map(len, lines))) * (height + len(lines)), tags
    if width * height <= max(_SMALL, 2 * tags):
        return sheet, width * height, tags
    across, down = _closed(columns, 1), _closed(rows, _EMPTY_ROWS)

    def moved(match: re.Match[bytes]) -> bytes:
        return b"%s%s%d" % (match[1], _letters(across[_number(match[2])]), down[int(match[3][:12])])

    return _REFERENCE.sub(moved, filled), across[width] * down[height], tags
