"""The report's chapters in their order, and the page that holds them."""

from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import PurePath
from typing import IO, Any

from sparsekrig.categories.results import CategoryCrossValidation
from sparsekrig.cross_validation.run import CrossValidation
from sparsekrig.exploration.results import Summary
from sparsekrig.groups.results import GroupedMaps
from sparsekrig.io.report.blocks import MOST_TABLE_ROWS, Chapter, Code
from sparsekrig.io.report.data import data_chapter, summary_chapter
from sparsekrig.io.report.groups import group_chapters
from sparsekrig.io.report.model import model_chapter
from sparsekrig.io.report.policy import content_policy
from sparsekrig.io.report.results import results_chapter, totals_chapter
from sparsekrig.io.report.validation import Validate, scores_chapter, validation_chapter
from sparsekrig.kriging.results import Map
from sparsekrig.plots.map_layout import input_detail
from sparsekrig.plots.maps import unmet_style
from sparsekrig.schema import Notice

_SUBJECTS = {"Summary": "summary of the data", "Validation": "cross-validation", "Simulation": "simulation"}
_SUBJECTS |= {"Design": "where to sample next"}
# HTML cannot hold control characters. Halves of surrogate pairs stand for bytes in a file's name.
_UNWRITABLE = dict.fromkeys(
    [*range(9), 11, 12, *range(14, 32), *range(127, 160), *range(0xD800, 0xE000)], "\ufffd"
)


def _chapters(result: Any, validate: Validate | None) -> list[Chapter]:
    if isinstance(result, Summary):
        return [summary_chapter(result)]
    if isinstance(result, GroupedMaps):
        return group_chapters(result, validate)
    if isinstance(result, CrossValidation | CategoryCrossValidation):
        return [scores_chapter(result), data_chapter(result), model_chapter(result)]
    return [
        results_chapter(result),
        totals_chapter(result),
        data_chapter(result),
        model_chapter(result),
        validation_chapter(result, validate),
    ]


def _repeating(result: Map) -> Chapter:
    if not result.command:
        return Chapter("Repeating it", ["The command was not recorded with this result."])
    if result.command.startswith("import"):
        how = "In Python. A bare name stands for the array or the table that was given for it."
    elif result.command.startswith("sparsekrig"):
        how = "In a POSIX shell, in the same folder and with the same input."
    else:
        how = (
            "In a POSIX shell, with the service's address in SPARSEKRIG_URL. Add your key if it asks for one."
        )
    return Chapter("Repeating it", [how, Code(result.command)])


def _title(result: Map) -> str:
    subject = next(
        (words for end, words in _SUBJECTS.items() if type(result).__name__.endswith(end)), "kriging"
    )
    names = getattr(result, "variables", None) or input_detail(result, "data", "value")
    names = [names] if isinstance(names, str) else list(names or ())
    return f"{', '.join(names)}: {subject}" if names else subject.capitalize()


def write_report(result: Map, stream: IO[bytes], validate: Validate | None) -> list[Notice]:
    """Write the page, and return the warnings that it has besides the result's."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    chapters = [chapter for chapter in (*_chapters(result, validate), _repeating(result)) if chapter.blocks]
    found = unmet_style(result) + [notice for chapter in chapters for notice in chapter.all_notices]
    further = [notice for notice in dict.fromkeys(found) if notice not in result.warnings]
    findings = [finding for chapter in chapters for finding in chapter.findings]
    source = PurePath(input_detail(result, "data", "dataset") or "").name
    templates = Environment(
        loader=PackageLoader("sparsekrig.io.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    page = templates.get_template("page.html").render(
        title=_title(result),
        byline=f"From {source}. " * bool(source)
        + f"Made with sparsekrig {version('sparsekrig')} on {datetime.now(UTC):%Y-%m-%d}.",
        policy=content_policy(),
        findings=findings,
        notices=[*result.warnings, *further],
        chapters=chapters,
        most_rows=MOST_TABLE_ROWS,
    )
    stream.write(page.translate(_UNWRITABLE).encode())
    return further
