"""`sparsekrig variogram`."""

from typing import Annotated

from typer import Option

from sparsekrig_service.cli.flags import BoundsFlag, DataFlags, FixedFlag, ModelFlags, OutputFlags, text_flag
from sparsekrig_service.cli.parse_flags import (
    bounds_from,
    choice,
    name_or_json,
    numbers,
    pointers_from,
    transform_from,
)
from sparsekrig_service.cli.run_request import execute
from sparsekrig_service.cli.terminal import say


def command(
    data: DataFlags,
    model: ModelFlags,
    output: OutputFlags,
    bins: Annotated[str | None, text_flag("COUNT|EDGES", "Such as 15, or 0,100,200,400.")] = None,
    cutoff: Annotated[
        float | None, text_flag("LAG", "The longest lag; by default a third of the diagonal.")
    ] = None,
    directions: Annotated[
        str | None, text_flag("AZIMUTHS|JSON", "Degrees clockwise from north, such as 0,45,90,135.")
    ] = None,
    estimator: Annotated[str | None, text_flag("classical|cressie", "Cressie's resists outliers.")] = None,
    transform: Annotated[
        str | None, text_flag("log|normal_score|box_cox=0.5", "Use transformed values.")
    ] = None,
    metric: Annotated[str | None, text_flag("chordal|great_circle", "Distance between lon, lat.")] = None,
    fit: Annotated[bool, Option(help="Fit the --model by least squares, or draw it as it is.")] = True,
    fixed: FixedFlag = None,
    bounds: BoundsFlag = None,
) -> None:
    """Estimate a file's variogram, and fit a --model to it. -o FILE.png draws both."""
    from sparsekrig.requests.variogram import VariogramRequest

    edges, given = numbers(bins, "--bins"), name_or_json(directions, "--directions")
    result = execute(
        VariogramRequest,
        data,
        model,
        output=output,
        bins=edges[0] if edges and len(edges) == 1 else edges,
        cutoff=cutoff,
        directions=numbers(given, "--directions")
        if isinstance(given, str)
        else [given]
        if isinstance(given, dict)
        else given,
        estimator=estimator,
        transform=transform_from(transform),
        metric=choice(metric),
        fit=fit,
        fixed=pointers_from(fixed),
        bounds=bounds_from(bounds),
    )
    if result.converged is not None and not output.quiet:
        say(f"fitted: {result.model.model_dump_json()}")
