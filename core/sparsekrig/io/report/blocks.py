"""What a report is made of. All text here is plain, and the template escapes it."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Self

from sparsekrig.plots.figure import save_png
from sparsekrig.schema import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TABLE_ROWS = 500


@dataclass(frozen=True)
class Facts:
    kind: ClassVar[str] = "facts"
    entries: Mapping[str, str]


@dataclass(frozen=True)
class Listing:
    """A table. Its first `labels` columns hold text, and the others numbers."""

    kind: ClassVar[str] = "listing"
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    labels: int = 1


@dataclass(frozen=True)
class Code:
    kind: ClassVar[str] = "code"
    text: str
    folded_under: str = ""


@dataclass(frozen=True)
class Picture:
    kind: ClassVar[str] = "picture"
    png: str  # in base 64
    caption: str
    notices: Sequence[Notice]

    @classmethod
    def of(cls, figure: "Figure", caption: str) -> Self:
        notices = save_png(figure, stream := io.BytesIO())
        return cls(base64.b64encode(stream.getvalue()).decode(), caption, notices)


@dataclass
class Chapter:
    """A text among its `blocks` is a paragraph."""

    title: str
    blocks: list[str | Facts | Listing | Code | Picture] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)  # for the top of the report
    notices: list[Notice] = field(default_factory=list)

    @property
    def all_notices(self) -> list[Notice]:
        pictures = [block for block in self.blocks if isinstance(block, Picture)]
        return self.notices + [notice for picture in pictures for notice in picture.notices]
