"""Lines that interrupt a table in text. They are emptied, so that the others keep their numbers."""

import io
import re
from collections.abc import Callable, Sequence
from functools import partial

from sparsekrig.geometry.column_roles import role
from sparsekrig.io.read.find_table import is_datum

_PIECE = 1 << 18  # bytes
_LINE_END = re.compile(rb"\r\n?|\n")
_START = rb"(?<![^\r\n])[ \t]*"
_END = rb"[ \t,;]*(?![^\r\n])"
_COMMENT = rb"/[^\r\n]*"
_SURVEY_LINE = rb"(?:(?i:line|tie|base|trend|test|special|random)[ \t]+[A-Za-z]{0,2}|[LT])\d[\w.:-]*" + _END
_INTERRUPTION = re.compile(_START + b"(?:" + _COMMENT + b"|" + _SURVEY_LINE + b")")


def by_pieces(change: Callable[[bytes], bytes], content: bytes) -> bytes:
    """Change the text some whole lines at a time, as a substitution holds all its parts as objects."""
    changed, start = io.BytesIO(), 0
    while start < len(content):
        end = found.end() if (found := _LINE_END.search(content, start + _PIECE)) else len(content)
        changed.write(change(content[start:end]))
        start = end
    return changed.getvalue()


def with_single_blanks(piece: bytes) -> bytes:
    """Return lines with one space between their cells, and none at their ends."""
    return b"\n".join(b" ".join(line.split()) for line in piece.splitlines()) + b"\n"


def _words(line: bytes) -> list[str]:
    return re.findall(r"[^\s,;]+(?: [(\[][^\s,;]*[)\]])?", line[:20_000].decode(errors="ignore"))


def without_survey_marks(content: bytes, lines: Sequence[bytes]) -> bytes:
    """Return a Geosoft XYZ file, which begins with `lines`, as a plain table; and anything else as it is.

    It has comments after "/", one of which names the columns, and a row such as "Line 10" before each line.
    """
    written = [line for line in lines if line.strip()]
    marked = [_INTERRUPTION.match(line) is not None for line in written[:300]]
    if all(marked) or not (marked[0] or (marked[1:2] == [True] and b"/" not in written[1])):
        return content
    above, first = written[: marked.index(False)], _words(written[marked.index(False)])
    headers = [
        line
        for line in above
        if line.lstrip().startswith(b"/")
        and len(words := _words(line.lstrip(b"/ \t"))) == len(first)
        and all(re.search(r"[^\W\d]", word) and not is_datum(word) for word in words)
    ]
    if not headers or not any(map(is_datum, first)):
        return by_pieces(partial(_INTERRUPTION.sub, b""), content)
    axes = {"x", "y", "lon", "lat"}
    header = max(headers[::-1], key=lambda line: len(axes & set(map(role, _words(line)))))
    return by_pieces(partial(_INTERRUPTION.sub, b""), content.replace(header, header.lstrip(b"/ \t"), 1))


def without_repeated_header(content: bytes, start: int, header: bytes, above: Sequence[bytes]) -> bytes:
    """Empty the copies, from byte `start` on, of the lines `above` the data, as joined files have them."""
    if content.find(header := header.strip(), start) < 0:
        return content
    copies = b"|".join(re.escape(line.strip()) for line in above if line.strip())
    # A file may end without a line break, and the next begin with a byte-order mark.
    begins = rb"(?:" + _START + rb"|(?<=\d))(?:\xef\xbb\xbf)?"
    pattern = rb"(?:" + begins + re.escape(header) + b"|" + _START + rb"(?:\xef\xbb\xbf)?(?:" + copies + b"))"
    repeated = re.compile(pattern + rb"[ \t]*(?![^\r\n])")
    return content[:start] + by_pieces(lambda piece: repeated.sub(b"", piece), content[start:])
