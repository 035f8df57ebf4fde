"""Making and saving figures without pyplot, whose global state is unsafe in a server."""

import importlib
import math
import warnings
from typing import IO, TYPE_CHECKING

from sparsekrig.kriging.results import Map
from sparsekrig.schema import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LONGEST_LABEL = 60


def new_figure(
    panels: int = 1, *, across: int = 3, size: tuple[float, float] = (5.2, 4.2)
) -> "tuple[Figure, list[Axes]]":
    """Return a figure and its panels, at most `across` in a row, each of `size` inches."""
    from matplotlib.figure import Figure

    rows = math.ceil(panels / across)
    columns = math.ceil(panels / rows)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def literal(text: str) -> str:
    """Return a user's text as a label that matplotlib shows as it is, and does not take for a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def save_png(figure: "Figure", stream: IO[bytes]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from", UserWarning)
        figure.savefig(stream, format="png", metadata={"Software": "sparsekrig"})


def picture_module(kind: type[Result]) -> str | None:
    """Return the module of `plots` that draws such results: their `picture: ClassVar[str]`, or "maps"."""
    return getattr(kind, "picture", "maps" if issubclass(kind, Map) else None)


def picture_of(result: Result) -> "Figure":
    return importlib.import_module(f"sparsekrig.plots.{picture_module(type(result))}").draw(result)
