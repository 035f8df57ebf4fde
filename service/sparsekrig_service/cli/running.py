"""From flags to a request, from the request to a result, and from the result to files."""

import json
import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeVar, get_type_hints

from sparsekrig.errors import InputError
from sparsekrig_service.cli.flags import Flags, OutputFlags, given
from sparsekrig_service.cli.terminal import progress_bar, say

if TYPE_CHECKING:
    from sparsekrig.operations.base import Request
    from sparsekrig.schema import Result

AnyRequest = TypeVar("AnyRequest", bound="Request")


def execute(kind: "type[Request]", *groups: Flags, output: OutputFlags, **fields: Any) -> Any:
    """Do a whole command, and return its result. Of `fields`, those that are None are left out."""
    result = compute(build(kind, *groups, output=output, **fields), output)
    deliver(result, output)
    return result


def build(kind: type[AnyRequest], *groups: Flags, output: OutputFlags, **fields: Any) -> AnyRequest:
    from sparsekrig.schema import plain_errors

    body: dict[str, Any] = {}
    for group in groups:
        body |= group.body()
    body |= given(**fields)
    _share_reading(body.get("data", {}), body.get("targets", {}))
    for setting in output.settings or ():
        _apply(setting, body)
    with plain_errors():
        return kind.model_validate(body)


def _share_reading(data: dict[str, Any], targets: dict[str, Any]) -> None:
    """Read the target file's doubtful numbers and dates as the data's, and one file alike in both roles."""
    if "dataset" in targets:
        same = targets["dataset"] == data.get("dataset")
        read = data.get("read", {})
        targets["read"] = {name: read[name] for name in read if same or name in ("decimal", "date_order")}


def _apply(setting: str, body: dict[str, Any]) -> None:
    path, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"--set {setting!r} has no value.", remedy="Write it as --set engine.type=exact.")
    *parents, last = path.strip().split(".")
    for name in parents:
        if not isinstance(inner := body.get(name), dict):
            body[name] = {"type": inner} if name == "engine" and inner else {}
        body = body[name]
    try:
        body[last] = json.loads(text)
    except (ValueError, RecursionError):
        body[last] = text


def compute(request: "Request", output: OutputFlags) -> Any:
    """Run a request on local files, and tell what was read and what the user should know."""
    from sparsekrig.operations.sources import Files

    _check_output(output, get_type_hints(type(request).run)["return"])
    with nullcontext() if output.quiet else progress_bar():
        result = request.run(Files())
    for role, entry in result.report.inputs.items():
        if not output.quiet:
            say(f"{role}: {_summary(entry)}")
    for notice in result.warnings:
        say(f"warning: {notice.message}")
    return result


def _summary(entry: dict[str, Any]) -> str:
    """Say what was chosen in a file, and what is unusual about its dialect."""
    parts = [f"{entry['rows']:,} rows of {entry['dataset']}"]
    if entry.get("coordinates"):
        parts.append(f"coordinates {', '.join(entry['coordinates'])}")
    usual = {"value": None, "crs": None, "sheet": None, "time_unit": None, "encoding": "utf-8"}
    parts += [
        f"{key.replace('_', ' ')} {entry[key][:60]}"
        for key in usual
        if entry.get(key, usual[key]) != usual[key]
    ]
    parts += (
        [f"header on line {line}"]
        if (line := entry.get("header_line") or 1) > 1 and entry["format"] != "gslib"
        else []
    )
    return "; ".join(parts + ["decimal comma"] * (entry.get("decimal") == ","))


def _check_output(output: OutputFlags, kind: "type[Result]") -> None:
    """Refuse before the work what would otherwise fail after it."""
    from sparsekrig.io.formats import format_named, format_of

    if output.format:
        format_named(output.format).require_suits(kind)
    for path in output.output or ():
        if not output.format:
            format_of(path).require_suits(kind)
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(
                f"{str(path)!r} cannot be written.", remedy="Name a file in a folder that exists."
            )


def deliver(result: "Result", output: OutputFlags) -> None:
    """Write each file asked for, or else to standard output: a table as CSV, anything else as JSON."""
    from sparsekrig.io.writing import write_result

    for path in output.output or ():
        write_result(result, path, output.format)
    if not output.output:
        sys.stdout.flush()
        write_result(result, sys.stdout.buffer, output.format or ("csv" if result.columns() else "json"))
        sys.stdout.buffer.flush()
