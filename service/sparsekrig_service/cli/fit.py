"""`sparsekrig fit`."""

from typing import TYPE_CHECKING, Annotated

from sparsekrig_service.cli.flags import BoundsFlag, DataFlags, FieldFlags, FixedFlag, OutputFlags, text_flag
from sparsekrig_service.cli.parse_flags import bounds_from, pointers_from
from sparsekrig_service.cli.run_request import execute
from sparsekrig_service.cli.terminal import say

if TYPE_CHECKING:
    from sparsekrig.fitting.results import Fit


def command(
    data: DataFlags,
    field: FieldFlags,
    output: OutputFlags,
    method: Annotated[str | None, text_flag("reml|ml|wls", "Likelihood or least squares.")] = None,
    fixed: FixedFlag = None,
    bounds: BoundsFlag = None,
    at: Annotated[str | None, text_flag("FILE", "For auto: the targets that the model is meant for.")] = None,
) -> None:
    """Fit a covariance model to a file's values. `predict --model` reads the JSON that it writes."""
    from sparsekrig.requests.fit import FitRequest

    result = execute(
        FitRequest,
        data,
        field,
        output=output,
        method=method,
        fixed=pointers_from(fixed),
        bounds=bounds_from(bounds),
        targets=at and {"dataset": at},
    )
    if not output.quiet:
        _tell(result)
        if output.output:
            say(f"fitted: {result.model.model_dump_json(exclude_none=True)}")


def _tell(fit: "Fit") -> None:
    if fit.scores is not None:
        say(
            f"Chose the {fit.candidates[0].name} model among {len(fit.candidates)}. On held-out rows: RMSE "
            f"{fit.scores.rmse:.4g}, and {100 * fit.scores.coverage:.0f} % inside their 95 % interval."
        )
