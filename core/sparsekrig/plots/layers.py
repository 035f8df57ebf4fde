"""What is drawn of a map's columns, and what each means."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sparsekrig.kriging.presentation import MOST_PANELS
from sparsekrig.kriging.results import Map
from sparsekrig.plots.figure import literal
from sparsekrig.plots.map_layout import input_detail
from sparsekrig.problem.labels import Label, label_text
from sparsekrig.schema import Floats

Kind = Literal["value", "realisation", "spread", "probability", "signed", "class"]

_MOST_REALISATIONS = 4


@dataclass(frozen=True, eq=False)
class Layer:
    """One number for each target."""

    values: Floats
    kind: Kind = "value"
    quantity: str = ""  # in words, such as "standard deviation"
    variable: str = ""  # the user's name for it
    column: str = ""
    classes: tuple[str, ...] = ()  # the names for which the values of a "class" stand, from 0

    @property
    def name(self) -> str:
        return ": ".join(filter(None, [self.variable, self.quantity]))

    @property
    def title(self) -> str:
        return ": ".join(filter(None, [literal(self.variable, 30), literal(self.quantity, 40)]))


def layer_of(
    column: str, values: NDArray[Any], variable: str = "", prefix: str = "", names: Sequence[Label] = ()
) -> Layer:
    """Return a column, whose name may start with a variable's `prefix`. A variance becomes its root."""
    name, values = column.removeprefix(prefix), np.asarray(values)
    if values.dtype.kind not in "biuf":
        classes = list(map(label_text, names)) or sorted({c for c in values.tolist() if isinstance(c, str)})
        number = {label: float(index) for index, label in enumerate(classes)}
        codes = np.array([number.get(cell, np.nan) for cell in values.tolist()])
        return Layer(codes, "class", name.replace("_", " "), variable, column, tuple(classes))
    (first, _, rest), values = name.partition("_"), values.astype(np.float64, copy=False)
    named: dict[str, tuple[Kind, str]] = {  # the rest of these names may be the user's text
        "covariance": ("signed", f"covariance with {rest}"),
        "exceedance": ("probability", f"probability above {rest}"),
        "probability": ("probability", f"probability of {rest}"),
        "realisation": ("realisation", f"realisation {rest}"),
    }
    if first in named:
        return Layer(values, *named[first], variable, column)
    if name.endswith("variance"):
        name, values = name.removesuffix("variance") + "standard_deviation", np.sqrt(values)
    kind: Kind = "spread" if name.endswith("deviation") else "signed" if first == "gradient" else "value"
    return Layer(values, kind, name.replace("_", " "), variable, prefix + name)


def columns_shown(result: Map) -> dict[str, str | None]:
    """Return the column for each name in the style's `show`, or None if the result has no such."""
    columns = {name: name for name in result.columns()}
    for name in list(columns):
        for one, other in (("variance", "standard_deviation"), ("standard_deviation", "variance")):
            columns.setdefault(name.removesuffix(one) + other if name.endswith(one) else name, name)
    return {name: columns.get(name) for name in result.style.show}


def layers_of(result: Map, most: int = MOST_PANELS) -> list[Layer]:
    """Return the columns that the style shows, or else the first few."""
    columns, only = result.columns(), input_detail(result, "data", "value")
    variables = sorted(getattr(result, "variables", None) or (), key=len, reverse=True)
    shown, layers = [column for column in columns_shown(result).values() if column], list[Layer]()
    for column in shown or columns:
        variable = next((name for name in variables if column.startswith(f"{name}_")), "")
        prefix = f"{variable}_" * bool(variable)
        enough = sum(layer.kind == "realisation" for layer in layers) == _MOST_REALISATIONS
        if shown or not column.removeprefix(prefix).startswith(("transformed_", *["realisation"] * enough)):
            variable = variable or (only if isinstance(only, str) else "")
            layers.append(layer_of(column, columns[column], variable, prefix, result.class_names))
        if len(layers) == most:
            break
    return layers
