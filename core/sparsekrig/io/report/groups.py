"""The chapters of a result with groups: tables with a row for each."""

from typing import Any

from sparsekrig.categories.results import CategoryScores
from sparsekrig.errors import SparsekrigError, sampled_from
from sparsekrig.exploration.results import rounded
from sparsekrig.groups.results import GroupedCrossValidation, GroupedMaps
from sparsekrig.groups.split import members
from sparsekrig.io.report.blocks import Chapter, Listing, Picture
from sparsekrig.io.report.data import absence, data_chapter, files_read
from sparsekrig.io.report.model import model_chapter, model_text
from sparsekrig.io.report.results import figures_of, totals_chapter
from sparsekrig.io.report.validation import LEAVE_ONE_OUT, Validate
from sparsekrig.plots.figure import picture_of
from sparsekrig.plots.layers import layers_of
from sparsekrig.problem.labels import label_text
from sparsekrig.schema import Indices, Notice

MOST_GROUPS_TOLD = 100  # in tables that take further work


def _maps(result: GroupedMaps, groups: dict[str, Any]) -> Chapter:
    failed = len(result.report.failed)
    finding = f"There are {len(result.groups):,} groups" + f" by {result.by}" * (result.by != "group")
    finding += f", of which {failed:,} without a result: see the warnings." if failed else "."
    picture = Picture.of(picture_of(result), f"The results by {result.by}.")
    chapter = Chapter("Maps", [picture], [finding])
    layers = {label: each for label, g in groups.items() for each in layers_of(g, 1) if not each.classes}
    if layers:
        rows = [[label, *figures_of(layer)] for label, layer in layers.items()]
        caption = f"The {next(iter(layers.values())).quantity} over all targets."
        chapter.blocks.append(Listing([result.by, "Lowest", "Mean", "Highest"], rows, caption))
    return chapter


def _totals(result: GroupedMaps, groups: dict[str, Any]) -> Chapter:
    chapter = Chapter("Totals")
    for label, group in groups.items():
        if tables := totals_chapter(group, drawn=False).blocks:
            chapter.blocks += [f"{result.by} {label}:", *tables]
    return chapter


def _data(result: GroupedMaps, groups: dict[str, Any]) -> Chapter:
    chapter = data_chapter(result) if result.samples else Chapter("Data", [files_read(result)])
    rows = [[label, f"{g.report.rows_used:,}", f"{g.report.rows_dropped:,}"] for label, g in groups.items()]
    chapter.blocks.append(Listing([result.by, "Rows used", "Left out"], rows))
    return chapter


def _models(result: GroupedMaps, groups: dict[str, Any]) -> Chapter:
    if result.report.model is not None:
        label, first = next(iter(groups.items()))
        report = first.report.model_copy(update={"fit": result.report.fit})
        chapter = model_chapter(first.model_copy(update={"report": report}))
        chapter.blocks.insert(0, f"All groups have one model. Rows and variogram are those of {label}.")
        return chapter
    rows = [
        [label, model_text(g.report.model), " ".join((g.report.fit or {}).get("explanation", ())[1:])]
        for label, g in groups.items()
    ]
    return Chapter("Model", [Listing([result.by, "Covariance", "How it was found"], rows, labels=3)])


def _rows_of_groups(result: GroupedMaps) -> dict[str, Indices]:
    """Return where the rows of each group stand in the data, if those were kept whole."""
    if not (result.samples and result.samples.whole) or (data := result.samples.data.first).by is None:
        return {}
    labels = data.labels["by"]
    return dict(zip(map(label_text, labels), members(data.by, len(labels)), strict=True))


def _scores(result: GroupedMaps, groups: dict[str, Any], validate: Validate | None) -> Chapter:
    given = isinstance(result, GroupedCrossValidation)
    chapter, scored = Chapter("Validation", [] if given else [LEAVE_ONE_OUT]), {}
    among_all = _rows_of_groups(result)
    counted = ", counting only its rows" if result.samples and not among_all else ""
    for label, group in groups.items():
        cause = None if given else absence(group) or (None if validate else "None was asked for.")
        try:
            if not cause:
                with sampled_from(among_all.get(label)):
                    checked = group if given or not validate else validate(group, None)
                scored[label], own = checked.scores, [n for n in checked.warnings if n not in group.warnings]
                start = f"Group {label!r}{counted}: "
                chapter.notices += [Notice(code=n.code, message=start + n.message) for n in own]
        except SparsekrigError as error:
            cause = str(error)
        if cause:
            message = f"Group {label!r} has no validation. {cause}"
            chapter.notices.append(Notice(code="not-validated", message=message))
    if not scored:
        chapter.blocks = ["There is none: see the warnings."]
    elif isinstance(next(iter(scored.values())), CategoryScores):
        rows = [[label, f"{100 * s.accuracy:.1f} %", f"{s.brier:.3f}"] for label, s in scored.items()]
        chapter.blocks.append(Listing([result.by, "Classed rightly", "Brier score"], rows))
    else:
        rows = [
            [label, rounded(s.rmse), f"{100 * s.coverage:.1f} %", f"{s.mean_squared_z_score:.3g}"]
            for label, s in scored.items()
        ]
        header = [result.by, "Typical error (RMSE)", "Inside the 95 % interval", "Mean squared z-score"]
        chapter.blocks.append(Listing(header, rows))
    return chapter


def group_chapters(result: GroupedMaps, validate: Validate | None) -> list[Chapter]:
    answered = result.answered
    groups = {label_text(group.label): result.presented(group) for group in answered[:MOST_GROUPS_TOLD]}
    maps = _maps(result, groups)
    if len(answered) > len(groups):
        maps.findings.append(f"The tables and the validation cover the first {len(groups)} of them.")
    parts = (_totals(result, groups), _data(result, groups), _models(result, groups))
    return [maps, *parts, _scores(result, groups, validate)]
