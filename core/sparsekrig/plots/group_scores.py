"""Cross-validation of groups: the scores of each, side by side."""

from typing import TYPE_CHECKING

from sparsekrig.groups.results import GroupedCrossValidation
from sparsekrig.plots.colours import BLUE
from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.problem.labels import label_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 24
# Each score with its title, and the value that an honest model has.
_OF_AMOUNTS = {
    "rmse": ("RMSE", None),
    "coverage": ("share inside the 95 % interval", 0.95),
    "mean_squared_z_score": ("mean squared z-score", 1.0),
}
_OF_CLASSES = {"accuracy": ("accuracy", None), "brier": ("Brier score", None)}


def draw(result: GroupedCrossValidation) -> "Figure":
    groups, scores = result.answered, _OF_CLASSES if result.class_names else _OF_AMOUNTS
    named = range(0, len(groups), 1 + (len(groups) - 1) // _MOST_NAMED)
    figure, frames = new_figure(len(scores), size=(3.8, 1.6 + 0.22 * len(named)))
    for axes, (name, (title, honest)) in zip(frames, scores.items(), strict=True):
        axes.plot(
            [getattr(group.scores, name) for group in groups], range(len(groups)), "o", color=BLUE, ms=5
        )
        axes.axvline(honest or 0, color="grey", linewidth=1, linestyle="--" if honest else "")
        labels = [literal(label_text(groups[at].label), 24) * (axes is frames[0]) for at in named]
        axes.set_yticks(named, labels)
        axes.set(xlabel=title, ylim=(len(groups) - 0.5, -0.5))
        axes.grid(axis="y", color="0.92")
    figure.suptitle(f"{groups[0].report.scheme.type.replace('_', ' ')}, by {literal(result.by, 30)}")
    return figure
