"""`sparsekrig predict`."""

from typing import Annotated

from typer import Option

from sparsekrig_service.cli.flags import DataFlags, FieldFlags, OutputFlags, TargetFlags, text_flag
from sparsekrig_service.cli.running import execute


def command(
    data: DataFlags,
    field: FieldFlags,
    targets: TargetFlags,
    output: OutputFlags,
    variance: Annotated[bool, Option(help="The variance is most of the work.")] = True,
    predict: Annotated[
        str | None, text_flag("field|observation", "An observation includes measurement error.", "--predict")
    ] = None,
) -> None:
    """Krige a file's values at points or on a grid."""
    from sparsekrig.operations.prediction import PredictRequest

    execute(PredictRequest, data, field, targets, output=output, variance=variance, predict=predict)
