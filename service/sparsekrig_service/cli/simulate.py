"""`sparsekrig simulate`."""

from typing import Annotated

from typer import Option

from sparsekrig_service.cli.flags import FieldFlags, OptionalDataFlags, OutputFlags, TargetFlags, text_flag
from sparsekrig_service.cli.parse_flags import choice, numbers
from sparsekrig_service.cli.run_request import execute
from sparsekrig_service.cli.terminal import say

_METHODS = "auto, circulant, cholesky, eigen, spectral, turning_bands or moving_average."


def command(
    data: OptionalDataFlags,
    field: FieldFlags,
    targets: TargetFlags,
    output: OutputFlags,
    count: Annotated[int, Option(metavar="N", help="The number of realisations.")] = 1,
    seed: Annotated[int | None, text_flag("N", "Without one, the one used is printed.")] = None,
    skip: Annotated[int | None, text_flag("N", "Start after so many realisations of this seed.")] = None,
    method: Annotated[str | None, text_flag("NAME", _METHODS)] = None,
    summary: Annotated[bool, Option("--summary", help="Add the mean and standard deviation.")] = False,
    quantiles: Annotated[str | None, text_flag("P,P", "Add these quantiles, such as 0.05,0.95.")] = None,
    thresholds: Annotated[str | None, text_flag("T,T", "Add the chance and the area above each.")] = None,
    realisations: Annotated[bool, Option(help="Without them, only summaries are kept.")] = True,
    predict: Annotated[
        str | None, text_flag("field|observation", "An observation includes measurement error.", "--predict")
    ] = None,
) -> None:
    """Draw realisations at points or on a grid: conditional on a file's values, or from a model alone."""
    import numpy as np

    from sparsekrig.requests.simulation import SimulateRequest

    result = execute(
        SimulateRequest,
        data,
        field,
        targets,
        output=output,
        count=count,
        seed=seed,
        skip=skip,
        method=choice(method),
        summary=summary,
        quantiles=numbers(quantiles, "--quantiles"),
        thresholds=numbers(thresholds, "--thresholds"),
        realisations=realisations,
        predict=predict,
    )
    if seed is None or not output.quiet:  # without its seed, a result could not be made again
        report = result.report
        say(f"method {report.method} ({'exact' if report.exact else 'approximate'}), seed {result.seed}")
    for area in () if output.quiet else result.areas or ():
        low, middle, high = np.quantile(area.values, [0.05, 0.5, 0.95])
        spread = f", and from {low:.4g} to {high:.4g} in 90 % of the realisations" * (len(area.values) > 1)
        say(f"area above {area.threshold:g}: median {middle:.4g} of {area.total:,.6g}{spread}")
