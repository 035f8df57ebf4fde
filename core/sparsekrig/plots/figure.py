"""Making and saving figures without pyplot, whose global state is unsafe in a server."""

import importlib
import math
from contextlib import suppress
from typing import IO, TYPE_CHECKING

from sparsekrig.kriging.results import Map
from sparsekrig.schema import Notice, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def empty_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def new_figure(
    panels: int = 1, *, across: int = 3, size: tuple[float, float] = (5.2, 4.2)
) -> "tuple[Figure, list[Axes]]":
    """Return a figure and its panels, at most `across` in a row, each of `size` inches."""
    rows = math.ceil(panels / across)
    columns = math.ceil(panels / rows)
    figure = empty_figure(size[0] * columns, size[1] * rows)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def without_box(axes: "Axes") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("0.6")
    axes.tick_params(labelsize="small", color="0.5")


def literal(text: str, longest: int = 60) -> str:
    """Return a user's text as a label that matplotlib shows as it is, and does not take for a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > longest:
        text = text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def _fonts_for(letters: set[str]) -> tuple[list[str], set[str]]:
    """Return the usual font, then installed ones for the letters that it lacks; and the letters left over."""
    from matplotlib import font_manager

    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    families, lacking = (
        [usual.family_name],
        {letter for letter in letters if not usual.get_char_index(ord(letter))},
    )
    for entry in sorted(
        font_manager.fontManager.ttflist, key=lambda entry: (entry.weight != 400, entry.name)
    ):
        # The Last Resort font has every letter, but only as a box.
        if lacking and entry.style == "normal" and "last resort" not in entry.name.lower():
            with suppress(OSError, RuntimeError):
                font = font_manager.get_font(entry.fname)
                if found := {letter for letter in lacking if font.get_char_index(ord(letter))}:
                    families, lacking = [*families, entry.name], lacking - found
    return families, lacking


def save_png(figure: "Figure", stream: IO[bytes]) -> list[Notice]:
    """Save the figure. Letters that no installed font has are drawn by their numbers, with a warning."""
    from matplotlib.text import Text

    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    families, lacking = _fonts_for({letter for text in texts for letter in text.get_text()} - {"\n"})
    for text in texts:
        text.set_fontfamily(families)
        text.set_text(text.get_text().translate({ord(letter): f"<{ord(letter):04X}>" for letter in lacking}))
    figure.savefig(stream, format="png", bbox_inches="tight", metadata={"Software": "sparsekrig"})
    message = (
        f"No installed font has the letters {''.join(sorted(lacking))!r}, so the picture shows their Unicode "
        "numbers. Install one, such as Noto Sans CJK, and delete matplotlib's cache of fonts."
    )
    return [Notice(code="letters-not-drawn", message=message)] if lacking else []


def picture_module(kind: type[Result]) -> str | None:
    """Return the module of `plots` that draws such results: their `picture: ClassVar[str]`, or "maps"."""
    return getattr(kind, "picture", "maps" if issubclass(kind, Map) else None)


def picture_of(result: Result) -> "Figure":
    return importlib.import_module(f"sparsekrig.plots.{picture_module(type(result))}").draw(result)
