"""The chapter on the data."""

from typing import Any

import numpy as np

from sparsekrig.errors import SparsekrigError
from sparsekrig.exploration.results import Summary, SummaryOptions, rounded
from sparsekrig.exploration.summary import summarise
from sparsekrig.io.report.blocks import Chapter, Facts, Listing, Picture
from sparsekrig.kriging.presentation import MapStyle, Samples
from sparsekrig.kriging.results import Map
from sparsekrig.plots.figure import picture_of
from sparsekrig.plots.map_layout import input_detail
from sparsekrig.problem.inputs import Data
from sparsekrig.problem.labels import label_text

MOST_VARIABLES_TOLD = 4

_MOST_OUTLIERS = 20
_CAPTION = (
    "The samples, the distribution of their values, and their spacing. Declustering gives samples that "
    "crowd together less weight, so that its mean stands for the sampled region."
)


def files_read(result: Map) -> Facts:
    """Return each file, with the columns that were taken from it."""
    entries = {}
    for role, entry in result.report.inputs.items():
        chosen = {
            key: entry.get(key) for key in ("sheet", "layer", "coordinates", "value", "covariates", "crs")
        }
        told = [
            f"{key} {', '.join(at) if isinstance(at, list) else at[:200]}" for key, at in chosen.items() if at
        ]
        entries[role] = "; ".join([f"{entry.get('dataset')}, {entry.get('rows', 0):,} rows", *told])
    return Facts(entries)


def absence(result: Map) -> str | None:
    """Return why the result does not have all its data with it, if it does not."""
    if result.samples is None:
        return "The data were not kept with this result, as those of a streamed job are not."
    if not result.samples.whole:
        return (
            f"The job has kept only a part of its {result.samples.rows:,} rows. For a whole report, send the "
            "request with ?f=html."
        )
    return None


def _add_summary(chapter: Chapter, summary: Summary, name: str = "") -> None:
    of = summary.statistics
    chapter.findings.append(
        f"There are {of.count:,} samples{f' of {name}' * bool(name)}, with values from {rounded(of.minimum)} "
        f"to {rounded(of.maximum)} and a median of {rounded(of.median)}."
    )
    chapter.blocks += [Facts({"variable": name} if name else {}), Facts(summary.lines())]
    if any(notice.code == "censored-values" for notice in summary.warnings):
        chapter.findings[-1] += " Censored values count as their limits here."
        chapter.blocks.append("In these figures and in the picture, a censored value counts as its limit.")
    chapter.blocks.append(Picture.of(picture_of(summary), _CAPTION))


def summary_chapter(summary: Summary) -> Chapter:
    chapter = Chapter("Data", [files_read(summary)])
    _add_summary(chapter, summary)
    if worst := sorted(summary.outliers, key=lambda each: -abs(each.score))[:_MOST_OUTLIERS]:
        rows = [
            [f"{o.row:,}", o.kind, rounded(o.value), rounded(o.expected), f"{o.score:.1f}"] for o in worst
        ]
        caption = "The worst outliers. They are worth checking, and need not be wrong."
        chapter.blocks.append(
            Listing(["row", "kind", "value", "expected", "z-score"], rows, caption, labels=2)
        )
    return chapter


def _summary_of(result: Map, samples: Samples, name: str, data: Data) -> Summary:
    others = {key: each for key, each in data.labels.items() if key != "by"}
    data = data.model_copy(update={"by": None, "labels": others})  # all groups together
    summary = summarise(data, SummaryOptions(crs=samples.crs))
    inputs = {"data": {"value": name or input_detail(result, "data", "value")}}
    names = input_detail(result, "data", "coordinates")
    fields: dict[str, Any] = {
        "report": summary.report.model_copy(update={"inputs": inputs}),
        "coordinate_names": tuple(names) if names else None,
        "style": MapStyle(colours="log" if result.style.colours == "log" else "auto"),
    }
    if samples.crs == result.crs:
        fields |= {"outlines": result.outlines, "coordinate_names": result.coordinate_names}
    return summary.model_copy(update=fields)


def _add_classes(chapter: Chapter, data: Data) -> None:
    names = data.labels["values"]
    counts = np.bincount(data.values[~np.isnan(data.values)].astype(np.int64), minlength=len(names))
    rows = [
        [label_text(name), f"{count:,}", f"{100 * count / counts.sum():.1f} %"]
        for name, count in zip(names, counts, strict=True)
    ]
    chapter.blocks.append(Listing(["Class", "Samples", "Share"], rows))
    chapter.findings.append(f"There are {counts.sum():,} samples in {len(names)} classes.")


def data_chapter(result: Map) -> Chapter:
    chapter = Chapter("Data", [files_read(result)])
    if not getattr(result.report, "rows_used", 1):
        chapter.blocks.append("There are none: the fields were drawn from the model alone.")
    elif cause := absence(result):
        chapter.blocks.append(cause)
    elif result.samples and result.class_names:
        _add_classes(chapter, result.samples.data.first)
    elif samples := result.samples:
        for name, data in list(samples.variables.items())[:MOST_VARIABLES_TOLD]:
            try:
                _add_summary(chapter, _summary_of(result, samples, name, data), name)
            except SparsekrigError as error:
                chapter.blocks.append(f"There is no summary{f' of {name}' * bool(name)}. {error.detail}")
        if (count := len(samples.variables)) > MOST_VARIABLES_TOLD:
            chapter.blocks.append(f"These are the first {MOST_VARIABLES_TOLD} of {count} variables.")
    return chapter
