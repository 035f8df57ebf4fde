"""Writing a result for a user. A report is validated by running a further request."""

import os
from typing import IO, Any

from sparsekrig.io.write.any import write_result
from sparsekrig.io.write.parts import Parts
from sparsekrig.kriging.results import Map
from sparsekrig.plots.map_layout import input_detail
from sparsekrig.requests.datasets.data import LoadedData
from sparsekrig.schema import Notice, Result


def write_output(
    result: Result | Parts, to: str | os.PathLike[str] | IO[bytes], format: str | None = None
) -> list[Notice]:
    return write_result(result, to, format, _leave_one_out)


def _leave_one_out(result: Map, variable: str | None) -> Any:
    """Cross-validate the model and the options that a map was made with."""
    from sparsekrig.requests.cross_validation import CrossValidationRequest

    samples, report = result.samples, dict(result.report)
    assert samples is not None
    options = dict(samples.options or {"crs": samples.crs, "trend": report["trend"].form})
    request = CrossValidationRequest.model_construct(model=report["model"], variable=variable, **options)
    observations = LoadedData(data=samples.data, crs=samples.crs, barriers=options.get("barriers"))
    checked = request.prepare_at(observations).run()
    names = (
        result.coordinate_names if samples.crs == result.crs else input_detail(result, "data", "coordinates")
    )
    told = checked.report.model_copy(update={"inputs": result.report.inputs})
    return checked.model_copy(update={"report": told, "coordinate_names": names})
