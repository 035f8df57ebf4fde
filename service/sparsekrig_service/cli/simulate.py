"""`sparsekrig simulate`."""

from sparsekrig_service.cli.flags import Body, Flag, OutputFlags, request_flags
from sparsekrig_service.cli.run_request import execute
from sparsekrig_service.cli.terminal import say


def flags() -> list[Flag]:
    from sparsekrig.api.options import NOT_SIMULATED
    from sparsekrig.requests.simulation import SimulateRequest

    return request_flags(SimulateRequest, without=NOT_SIMULATED)


def command(body: Body, output: OutputFlags) -> None:
    """Draw realisations at points or on a grid: conditional on a file's values, or from a model alone."""
    import numpy as np

    from sparsekrig.requests.simulation import SimulateRequest

    result = execute(SimulateRequest, body, output)
    if "seed" not in body or not output.quiet:  # without its seed, a result could not be made again
        report = result.report
        say(f"method {report.method} ({'exact' if report.exact else 'approximate'}), seed {result.seed}")
    for area in () if output.quiet else result.areas or ():
        low, middle, high = np.quantile(area.values, [0.05, 0.5, 0.95])
        spread = f", and from {low:.4g} to {high:.4g} in 90 % of the realisations" * (len(area.values) > 1)
        say(f"area above {area.threshold:g}: median {middle:.4g} of {area.total:,.6g}{spread}")
