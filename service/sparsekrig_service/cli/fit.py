"""`sparsekrig fit`."""

from typing import TYPE_CHECKING, Annotated, Any

from sparsekrig.errors import InputError
from sparsekrig_service.cli.flags import DataFlags, FieldFlags, OutputFlags, names, numbers, text_flag
from sparsekrig_service.cli.running import execute
from sparsekrig_service.cli.terminal import say

if TYPE_CHECKING:
    from sparsekrig.fitting.results import Fit


def command(
    data: DataFlags,
    field: FieldFlags,
    output: OutputFlags,
    method: Annotated[str | None, text_flag("reml|ml|wls", "Likelihood or least squares.")] = None,
    fixed: Annotated[
        list[str] | None, text_flag("POINTER", "Keep this, such as /terms/1/nu. May repeat.")
    ] = None,
    bounds: Annotated[
        list[str] | None, text_flag("POINTER=LOW,HIGH", "Such as /range=10,500. May repeat.")
    ] = None,
    at: Annotated[str | None, text_flag("FILE", "For auto: the targets that the model is meant for.")] = None,
) -> None:
    """Fit a covariance model to a file's values. `predict --model` reads the JSON that it writes."""
    from sparsekrig.operations.fit import FitRequest

    result = execute(
        FitRequest,
        data,
        field,
        output=output,
        method=method,
        fixed=fixed and [pointer for entry in fixed for pointer in names(entry) or ()],
        bounds=bounds and dict(map(_bound, bounds)),
        targets=at and {"dataset": at},
    )
    if not output.quiet:
        _tell(result)


def _bound(text: str) -> tuple[str, list[Any]]:
    pointer, _, interval = text.partition("=")
    if interval.count(",") != 1:
        raise InputError(
            f"--bounds {text!r} is not an interval.",
            remedy="Write it as /range=10,500, or /range=10, for one end.",
        )
    return pointer.strip(), [next(iter(numbers(end, "--bounds") or ()), None) for end in interval.split(",")]


def _tell(fit: "Fit") -> None:
    if fit.scores is not None:
        say(
            f"Chose the {fit.candidates[0].name} model among {len(fit.candidates)}. On held-out rows: RMSE "
            f"{fit.scores.rmse:.4g}, and {fit.scores.coverage:.0%} inside their 95 % interval."
        )
