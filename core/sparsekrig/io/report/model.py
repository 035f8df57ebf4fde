"""The chapter on the model and the computation."""

from contextlib import suppress
from typing import Any

from sparsekrig.errors import SparsekrigError, UnsupportedError, enumerate_words
from sparsekrig.fitting.least_squares.run import VariogramOptions, estimate_variogram
from sparsekrig.io.report.blocks import Chapter, Code, Facts, Picture
from sparsekrig.io.report.data import absence
from sparsekrig.kriging.results import FieldReport, Map
from sparsekrig.models import Model
from sparsekrig.models.value_transform import scale_name
from sparsekrig.plots.figure import picture_of
from sparsekrig.problem.options import KnownMean

_PAIRS = 20_000_000
_CAPTION = (
    "The variogram: how unlike two samples are, against their distance. The dots are from the data, and the "
    "line is the model. The two should agree best at short lags, which count most."
)


def model_text(model: Model) -> str:
    with suppress(UnsupportedError):
        if not (text := model.to_text(digits=4)).startswith("{"):
            return text
    return f"a {model.type.replace('_', ' ')}" + " that varies over the map" * model.varies


def _mean(report: FieldReport) -> str:
    if isinstance(form := report.trend.form, KnownMean):
        return f"known: {form.mean}"
    terms = [term for term in report.trend.terms if term != "1"]
    return "estimated, and " + (f"linear in {enumerate_words(terms, most=30)}" if terms else "constant")


def _computation(report: FieldReport) -> str:
    how = "exact up to rounding" if report.exact else "approximate"
    if error := report.error:
        how = f"measured to be within {error.mean:.2g} standard deviations of exact"
        how += "" if error.variance is None else f", and the variances within {100 * error.variance:.2g} %"
    by = [f"the {report.engine} engine"] * (report.engine != "none")
    by += [f"the {method.replace('_', ' ')} method"] if (method := getattr(report, "method", None)) else []
    return f"{how}; by {' and '.join(by)}"


def _variogram(result: Map, report: FieldReport) -> Picture | str:
    assert result.samples
    options = VariogramOptions(
        trend=report.trend.form,
        crs=result.samples.crs,
        metric=report.metric,
        transform=report.transform,
        fit=False,
        max_pairs=_PAIRS,
    )
    try:
        variogram = estimate_variogram(result.samples.data, options, report.model)
        figure = picture_of(variogram)
    except SparsekrigError as error:
        return f"No variogram is drawn. {error.detail}"
    figure.suptitle("")
    remarks = {
        "Its pairs take no heed of the barriers.": result.samples.options and result.samples.options.barriers,
        "The pairs are a random sample.": not variogram.report.exact,
        "Censored values count as their limits.": "censored-values" in {n.code for n in variogram.warnings},
        "The model varies over the map; the line is that of a place without factors.": report.model.varies,
    }
    return Picture.of(figure, " ".join([_CAPTION, *(text for text, true in remarks.items() if true)]))


def model_chapter(result: Map) -> Chapter:
    report: Any = result.report
    if not isinstance(report, FieldReport):
        return Chapter("Model")
    facts = {
        "covariance": model_text(report.model),
        "mean": _mean(report),
        "scale": scale_name(report.transform),
        "nugget": "part of the field" if report.nugget == "field" else "noise, and left out of the maps",
        "distance": "in the units of the coordinates"
        if report.metric == "euclidean"
        else f"{report.metric}, km",
        "rows": f"{report.rows_used:,} used, {report.rows_dropped:,} left out, {report.rows_merged:,} merged",
        "computation": _computation(report),
    }
    explanation = (report.fit or {}).get("explanation") or [
        "",
        "The model was given, and not fitted in this run.",
    ]
    chapter = Chapter("Model", [Facts(facts), " ".join(explanation[1:])])  # its first line is the model
    if result.class_names:
        chapter.blocks.append("The model is that of each class's indicator: 1 in the class, and else 0.")
    elif not absence(result):
        chapter.blocks.append(_variogram(result, report))
    with suppress(SparsekrigError, RuntimeError, ValueError):  # a model made of Python functions has no JSON
        chapter.blocks.append(
            Code(report.model.model_dump_json(exclude_none=True), "The model in full, as JSON")
        )
    return chapter
