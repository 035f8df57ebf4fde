"""Lines that interrupt a table in text. They are emptied, so that the others keep their numbers."""

import re
from collections.abc import Sequence

from sparsekrig.geometry.column_roles import role
from sparsekrig.io.read.find_table import is_datum

_START = rb"(?<![^\r\n])[ \t]*"
_END = rb"[ \t,;]*(?![^\r\n])"
_COMMENT = rb"/[^\r\n]*"
_SURVEY_LINE = rb"(?i:line|tie|base|trend|test|special|random)[ \t]+[A-Za-z]{0,2}\d[\w.:-]*" + _END
_INTERRUPTION = re.compile(_START + b"(?:" + _COMMENT + b"|" + _SURVEY_LINE + b")")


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
        return _INTERRUPTION.sub(b"", content)
    axes = {"x", "y", "lon", "lat"}
    header = max(headers[::-1], key=lambda line: len(axes & set(map(role, _words(line)))))
    before, _, after = content.partition(header)
    return b"".join([_INTERRUPTION.sub(b"", before), header.lstrip(b"/ \t"), _INTERRUPTION.sub(b"", after)])


def without_repeated_header(content: bytes, start: int, header: bytes, above: Sequence[bytes]) -> bytes:
    """Empty the copies, from byte `start` on, of the lines `above` the data, as joined files have them."""
    if content.find(header := header.strip(), start) < 0:
        return content
    copies = b"|".join(re.escape(line.strip()) for line in above if line.strip())
    # A file may end without a line break, and the next begin with a byte-order mark.
    begins = rb"(?:" + _START + rb"|(?<=\d))(?:\xef\xbb\xbf)?"
    pattern = rb"(?:" + begins + re.escape(header) + b"|" + _START + rb"(?:\xef\xbb\xbf)?(?:" + copies + b"))"
    return content[:start] + re.sub(pattern + rb"[ \t]*(?![^\r\n])", b"", content[start:])
