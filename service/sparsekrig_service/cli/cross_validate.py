"""`sparsekrig cross-validate`."""

from typing import Annotated

from sparsekrig_service.cli.flags import DataFlags, FieldFlags, OutputFlags, text_flag
from sparsekrig_service.cli.parse_flags import given, name_or_json, numbers
from sparsekrig_service.cli.run_request import execute
from sparsekrig_service.cli.terminal import say


def command(
    data: DataFlags,
    field: FieldFlags,
    output: OutputFlags,
    scheme: Annotated[
        str | None, text_flag("leave_one_out|k_fold|spatial_blocks", "Which rows are held out together.")
    ] = None,
    folds: Annotated[int | None, text_flag("COUNT", "By default 10, or 5 of spatial blocks.")] = None,
    block_size: Annotated[str | None, text_flag("SIZE", "Of spatial blocks: one, or one an axis.")] = None,
    seed: Annotated[int | None, text_flag("NUMBER", "The same seed gives the same folds.")] = None,
    variable: Annotated[str | None, text_flag("NAME", "Of several, the one to hold out.")] = None,
) -> None:
    """Predict each row of a file from the others, and score the model. -o FILE.png draws diagnostics."""
    from sparsekrig.requests.cross_validation import CrossValidationRequest

    chosen = name_or_json(scheme, "--scheme")
    if options := given(folds=folds, size=numbers(block_size, "--block-size"), seed=seed):
        name = scheme or ("spatial_blocks" if block_size else "k_fold")
        chosen = (chosen if isinstance(chosen, dict) else {"type": name.replace("-", "_")}) | options
    result = execute(CrossValidationRequest, data, field, output=output, scheme=chosen, variable=variable)
    if not output.quiet:
        say(str(result.scores))
