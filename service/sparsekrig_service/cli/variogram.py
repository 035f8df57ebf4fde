"""`sparsekrig variogram`."""

from sparsekrig_service.cli.flags import Body, Flag, OutputFlags, request_flags
from sparsekrig_service.cli.run_request import execute, tell_model


def flags() -> list[Flag]:
    from sparsekrig.requests.variogram import VariogramRequest

    return request_flags(VariogramRequest)


def command(body: Body, output: OutputFlags) -> None:
    """Estimate a file's variogram, and fit a --model to it. -o FILE.png draws both."""
    from sparsekrig.requests.variogram import VariogramRequest

    result = execute(VariogramRequest, body, output)
    if result.converged is not None and not output.quiet:
        tell_model("fitted", result.model)
