"""Cross-validation of classes: which are taken for which, and whether the probabilities can be believed."""

from typing import TYPE_CHECKING

import numpy as np

from sparsekrig.categories.results import CategoryCrossValidation
from sparsekrig.plots.colours import BLUE, INK
from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.problem.labels import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 10
_MOST_NAMED = 20


def draw(result: CategoryCrossValidation) -> "Figure":
    figure, (confusion, reliability) = new_figure(2, size=(5.2, 4.6))
    _confusion(confusion, result)
    _reliability(reliability, result)
    figure.suptitle(f"{result.report.scheme.type.replace('_', ' ')}\n{result.scores}", fontsize="medium")
    return figure


def _confusion(panel: "Axes", result: CategoryCrossValidation) -> None:
    counts = np.array(result.scores.confusion)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    panel.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    panel.set(xlabel="most likely", ylabel="observed")
    if len(counts) <= _MOST_NAMED:
        names = [literal(label_text(name), 16) for name in result.categories.names]
        panel.set_xticks(range(len(names)), names, rotation=35, ha="right")
        panel.set_yticks(range(len(names)), names)
        for row, column in np.argwhere(counts):
            colour = "white" if shares[row, column] > 0.55 else INK
            panel.text(
                column, row, f"{counts[row, column]:,}", ha="center", va="center", color=colour, size=8
            )


def _reliability(panel: "Axes", result: CategoryCrossValidation) -> None:
    """Of the classes that were given about 70 %, about 70 % should be the true ones."""
    probability = result.categories.probability
    known = ~np.isnan(probability[0])
    stated, true = probability[:, known].ravel(), result.codes[known] == np.arange(len(probability))[:, None]
    bins = np.unique(np.minimum(stated * _BINS, _BINS - 1).astype(int), return_inverse=True)[1]
    counts = np.bincount(bins)
    x, y = (100 * np.bincount(bins, each) / counts for each in (stated, true.ravel()))
    panel.axline((0, 0), slope=1, color="grey", linewidth=1, linestyle="--")
    panel.plot(x, y, color=BLUE)
    panel.scatter(x, y, 15 + 150 * np.sqrt(counts / counts.max()), BLUE)
    panel.set(xlabel="probability of a class (%)", ylabel="how often it was the true one (%)", aspect=1)
    panel.set(xlim=(-3, 103), ylim=(-3, 103))
