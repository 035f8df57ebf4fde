"""The chapter on how well the model predicts samples that it has not seen."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsekrig.categories.results import CategoryCrossValidation
from sparsekrig.cross_validation.run import CrossValidation
from sparsekrig.errors import SparsekrigError
from sparsekrig.exploration.results import rounded
from sparsekrig.io.report.blocks import Chapter, Listing, Picture
from sparsekrig.io.report.data import MOST_VARIABLES_TOLD, absence
from sparsekrig.kriging.results import Map
from sparsekrig.plots.figure import picture_of
from sparsekrig.problem.labels import label_text
from sparsekrig.schema import Notice

Validate = Callable[[Map, str | None], Any]  # leaves out each row of a result's data in turn, for a variable

_HEADER = ("Score", "How to read it", "Value")
_CAPTION = (
    "Predictions against the values that were held out. A z-score is an error over its predicted standard "
    "deviation. If the model is right, dots and curves follow the dashed lines, and the map has no pattern."
)
LEAVE_ONE_OUT = (
    "Each sample was predicted from all the others. That tests the map among the samples; in gaps and beyond "
    "them the errors are larger. A model that was fitted has seen all samples."
)


def _add_class_scores(chapter: Chapter, checked: CategoryCrossValidation) -> None:
    scores, names = checked.scores, list(map(label_text, checked.categories.names))
    right, guessed = (f"{100 * share:.1f} %" for share in (scores.accuracy, scores.baseline_accuracy))
    rows = [
        ["Classed rightly", f"against {guessed} for the commonest class", right],
        [
            "Brier score",
            f"against {scores.baseline_brier:.3f} for the classes' shares",
            f"{scores.brier:.3f}",
        ],
    ]
    counts = [[name, *map(str, row)] for name, row in zip(names, scores.confusion, strict=True)]
    chapter.blocks += [
        Listing(_HEADER, rows, f"On {scores.count:,} samples.", 2),
        Listing(["True class", *names], counts, "The samples of each class, by their most likely class."),
        Picture.of(picture_of(checked), "How the classes of held-out samples were predicted."),
    ]
    chapter.findings.append(f"Of the samples that were held out, {right} were classed rightly.")


def _add_scores(chapter: Chapter, checked: CrossValidation | CategoryCrossValidation) -> None:
    if isinstance(checked, CategoryCrossValidation):
        _add_class_scores(chapter, checked)
        return
    scores, name = checked.scores, checked.report.variable
    yardstick = "a censored value counts as one drawn beyond its limit"
    if checked.censored is None:  # limits vary less than the values that they stand for
        yardstick = f"against {rounded(float(np.nanstd(checked.observed)))} for the plain mean"
    rows = [
        ["Typical error (RMSE)", yardstick, rounded(scores.rmse)],
        ["Mean absolute error", "lower is better", rounded(scores.mae)],
        ["Mean error", "observed minus predicted; near 0 without bias", rounded(scores.mean_residual)],
        ["Inside the 95 % interval", "near 95 %", f"{100 * scores.coverage:.1f} %"],
        ["Mean squared z-score", "near 1 if the variances are right", f"{scores.mean_squared_z_score:.3g}"],
        ["CRPS", "judges the whole distribution; lower is better", rounded(scores.crps)],
    ]
    of = f" of {name}" if name else ""
    chapter.blocks.append(Listing(_HEADER, rows, f"On {scores.count:,} samples{of}.", 2))
    chapter.blocks.append(Picture.of(picture_of(checked), _CAPTION))
    chapter.findings.append(
        f"Samples{of} that were held out were predicted with a typical error (RMSE) of "
        f"{rounded(scores.rmse)}, and {100 * scores.coverage:.0f} % of them lay inside their 95 % interval."
    )


def scores_chapter(checked: CrossValidation | CategoryCrossValidation) -> Chapter:
    scheme = checked.report.scheme.type
    how = f"The samples were held out in {checked.report.folds:,} folds ({scheme.replace('_', ' ')})."
    chapter = Chapter("Validation", [LEAVE_ONE_OUT if scheme == "leave_one_out" else how])
    _add_scores(chapter, checked)
    return chapter


def not_validated(cause: str) -> Chapter:
    notice = Notice(code="not-validated", message=f"The report has no validation. {cause}")
    return Chapter("Validation", [f"There is none. {cause}"], notices=[notice])


def validation_chapter(result: Map, validate: Validate | None) -> Chapter:
    if not getattr(result.report, "rows_used", 0):
        return Chapter("Validation")
    if (cause := absence(result)) or not (validate and result.samples):
        return not_validated(cause or "None was asked for.")
    chapter = Chapter("Validation", [LEAVE_ONE_OUT])
    if getattr(result.report, "indicator_models", None):
        chapter.blocks.append(
            "It tests the mean and the variance, and not the probabilities from indicators."
        )
    for name in list(result.samples.variables)[:MOST_VARIABLES_TOLD]:
        try:
            checked = validate(result, name or None)
        except SparsekrigError as error:
            return not_validated(str(error))
        _add_scores(chapter, checked)
        chapter.notices += checked.warnings
    return chapter
