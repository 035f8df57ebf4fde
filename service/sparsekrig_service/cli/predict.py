"""`sparsekrig predict`."""

from typing import Annotated

from typer import Option

from sparsekrig_service.cli.flags import DataFlags, FieldFlags, OutputFlags, TargetFlags, text_flag
from sparsekrig_service.cli.parse_flags import numbers
from sparsekrig_service.cli.run_request import build, compute, deliver
from sparsekrig_service.cli.terminal import say


def command(
    data: DataFlags,
    field: FieldFlags,
    targets: TargetFlags,
    output: OutputFlags,
    variance: Annotated[bool, Option(help="The variance is most of the work.")] = True,
    predict: Annotated[
        str | None, text_flag("field|observation", "An observation includes measurement error.", "--predict")
    ] = None,
    quantiles: Annotated[str | None, text_flag("P,P", "Such as 0.05,0.95: a prediction interval.")] = None,
    thresholds: Annotated[str | None, text_flag("T,T", "Add the probability of exceeding each.")] = None,
    gradient: Annotated[bool, Option("--gradient", help="Add the derivative along each axis.")] = False,
    covariance: Annotated[bool, Option("--covariance", help="Add covariances between variables.")] = False,
) -> None:
    """Krige a file's values at points, on a grid or over polygons."""
    from sparsekrig.requests.prediction import PredictRequest
    from sparsekrig.requests.to_files import predict_to_files

    if targets.at is None and targets.cell is None and data.data.lower().endswith((".tif", ".tiff")):
        targets.at = data.data  # fill the raster's holes
    request = build(
        PredictRequest,
        data,
        field,
        targets,
        output=output,
        variance=variance,
        predict=predict,
        quantiles=numbers(quantiles, "--quantiles"),
        thresholds=numbers(thresholds, "--thresholds"),
        gradient=gradient,
        covariance=covariance,
    )
    if paths := output.output:
        tell = (lambda _: None) if output.quiet else say
        compute(request, output, lambda files: predict_to_files(request, files, paths, output.format, tell))
    else:
        deliver(compute(request, output), output)
