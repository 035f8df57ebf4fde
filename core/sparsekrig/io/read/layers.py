"""The choice among the layers of a GeoPackage, or the files of an archive."""

from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from sparsekrig.errors import InputError, enumerate_words
from sparsekrig.geometry.column_roles import folded
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Notice

_PREFERENCE = ("points", "other", "polygons", "lines")


@dataclass(frozen=True)
class LayerChoice:
    name: str
    layers: dict[str, str]  # what each holds, as a word of `_PREFERENCE`
    asked: bool

    def noted_in(self, table: Table) -> Table:
        """Return the table with the choice in its report, and with a warning if the user did not make it."""
        others = [quoted(name) for name in self.layers if name != self.name]
        message = (
            f"The layer {quoted(self.name)} was read, but the file also holds {enumerate_words(others)}. "
            "--layer or `read.layer` chooses."
        )
        told = [Notice(code="layer-chosen", message=message)] if others and not self.asked else []
        detected = {"layer": self.name, "layers": self.layers} | table.detected
        return replace(table, detected=detected, notices=table.notices + told)


def choose_layer(layers: dict[str, str], wanted: str | None) -> LayerChoice:
    """Return the layer named, perhaps without its folder and extension, or else the first of points."""
    if wanted is None:
        return LayerChoice(min(layers, key=lambda name: _PREFERENCE.index(layers[name])), layers, False)
    for spelling in (str, lambda name: PurePosixPath(name).name, lambda name: PurePosixPath(name).stem):
        found = [name for name in layers if folded(spelling(name)) == folded(wanted)]
        if len(found) == 1 or wanted in found:
            return LayerChoice(wanted if wanted in found else found[0], layers, True)
    raise InputError(
        f"The file has no single layer {quoted(wanted)}.",
        remedy=f"Name {enumerate_words(map(quoted, layers), last='or', most=20)}.",
    )
