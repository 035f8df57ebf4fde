"""`sparsekrig fit`."""

from typing import TYPE_CHECKING

from sparsekrig_service.cli.flags import Body, Flag, OutputFlags, request_flags
from sparsekrig_service.cli.run_request import execute, tell_model
from sparsekrig_service.cli.terminal import say

if TYPE_CHECKING:
    from sparsekrig.fitting.results import Fit


def flags() -> list[Flag]:
    from sparsekrig.requests.fit import FitRequest

    help = FitRequest.model_fields["targets"].description or ""
    return [*request_flags(FitRequest), Flag("--at", "targets.dataset", "FILE", help)]


def command(body: Body, output: OutputFlags) -> None:
    """Fit a covariance model to a file's values. `predict --model` reads the JSON that it writes."""
    from sparsekrig.requests.fit import FitRequest

    result = execute(FitRequest, body, output)
    if not output.quiet:
        _tell(result)
        if output.output:
            tell_model("fitted", result.model)


def _tell(fit: "Fit") -> None:
    if fit.scores is not None:
        say(
            f"Chose the {fit.candidates[0].name} model among {len(fit.candidates)}. On held-out rows: RMSE "
            f"{fit.scores.rmse:.4g}, and {100 * fit.scores.coverage:.0f} % inside their 95 % interval."
        )
