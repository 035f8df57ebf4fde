"""Files and data frames in Python: what the command line does, as functions."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from pydantic_core import to_json

from sparsekrig.errors import InputError
from sparsekrig.geometry.grid import Grid
from sparsekrig.geometry.space import crs_text
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.write.any import write_result
from sparsekrig.problem.inputs import Targets
from sparsekrig.requests.datasets.data import DatasetData, read_data, without_code
from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.prediction import PredictRequest
from sparsekrig.requests.to_files import predict_to_files
from sparsekrig.schema import Floats, Result, announce, plain_errors


@dataclass(frozen=True, eq=False)
class Sample:
    """Observations read from a file, named as the arguments of `condition`. NaN marks what is missing."""

    points: Floats
    values: Floats
    error_variance: Floats
    covariates: dict[str, Floats]
    crs: str | None
    report: dict[str, Any]  # the format and the columns chosen


def _dataset(source: Any, files: LocalSources, options: dict[str, Any]) -> dict[str, Any]:
    """Return the `data` of a request, taking from `options` those that belong to it."""
    read = {name: options.pop(name) for name in ReadOptions.model_fields if name in options}
    fields = {name: options.pop(name) for name in DatasetData.model_fields if name in options}
    if isinstance(covariates := fields.get("covariates"), Mapping):
        fields["covariates"] = {name: _column_or_raster(at, files) for name, at in covariates.items()}
    if fields.get("scale") is not None:
        fields["scale"] = _column_or_raster(fields["scale"], files)
    return {"dataset": files.add(source), "read": read} | fields


def _column_or_raster(at: Any, files: LocalSources) -> Any:
    is_column = isinstance(at, str) and not at.lower().endswith((".tif", ".tiff"))
    return at if is_column or isinstance(at, Mapping) else {"dataset": files.add(at)}


def read(source: Any, *, crs: str | None = None, **options: Any) -> Sample:
    """Read observations from a file in any input format, or from a pandas or Arrow table.

    `options` are those of a request's `data`: `coordinates`, `value`, `error_variance`, `covariates`,
    `nodata` and `time_unit`; and `delimiter`, `decimal`, `encoding`, `date_order` and `sheet`.
    """
    files = LocalSources()
    with plain_errors():
        dataset = DatasetData.model_validate(_dataset(source, files, options) | options)
    found = read_data(dataset, files, crs_text(crs))
    announce(found.notices)
    data = found.single("`read`")
    values = without_code(data.values, data.nodata)
    return Sample(
        data.coordinates, values, data.error_variance, data.covariates, found.crs, found.inputs["data"]
    )


def write(result: Result, to: str | os.PathLike[str] | IO[bytes], format: str | None = None) -> None:
    """Write any result to a file, which appears whole or not at all, or to a binary stream.

    `format` is json, csv, tsv, parquet, arrow, geojson, geotiff, netcdf or png. Without it, a file's
    extension picks it, and a stream gets JSON.
    """
    write_result(result, to, format)


def krige(
    data: Any,
    at: Any = None,
    *,
    cell: float | Sequence[float] | None = None,
    bbox: Sequence[float] | None = None,
    mask: Any = None,
    output: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Any:
    """Krige a file or a table in one step, as `sparsekrig predict` does.

    The targets are `at` (a file, a table, coordinates, or a request's `targets` as a dict), or a grid of
    `cell` and `bbox`. `mask` is a raster. `options` are those of `read`, `block`, and any other field of a
    request, such as `model`, `trend` and `crs`.

    Returns the `Prediction`. With `output` it is also written there; a large job from Parquet then streams,
    and only its `warnings` and `report` are returned.
    """
    files = LocalSources()
    if (at is None) == (cell is None) or (at is not None and bbox is not None):
        raise InputError(
            "The targets are not clear.", remedy="Give either `at`, or `cell` and perhaps `bbox`."
        )
    body = {"data": _dataset(data, files, options), "crs": crs_text(options.pop("crs", None))}
    if at is None or isinstance(at, Grid):
        targets: dict[str, Any] = {"grid": at or {"cell": cell, "bbox": bbox}}
    elif isinstance(at, Targets) or (
        isinstance(at, Mapping) and at.keys() & {*Targets.model_fields, "dataset"}
    ):
        targets = dict(at)
    elif hasattr(at, "__geo_interface__") or (isinstance(at, Mapping) and "type" in at):
        targets = {"dataset": files.add(to_json(getattr(at, "__geo_interface__", at), fallback=str))}
    elif isinstance(at, np.ndarray | list | tuple):
        targets = {"coordinates": at}
    else:
        hints = {
            name: value for name, value in body["data"]["read"].items() if name in ("decimal", "date_order")
        }
        targets = {"dataset": files.add(at), "read": body["data"]["read"] if at is data else hints}
    targets |= {name: options.pop(name) for name in ("block", "spacing") if name in options}
    if mask is not None:
        targets["mask"] = mask if isinstance(mask, bool) else {"dataset": files.add(mask)}
    with plain_errors():
        request = PredictRequest.model_validate(body | {"targets": targets} | options)
    result = request.run(files) if output is None else predict_to_files(request, files, [Path(output)])
    announce(result.warnings)
    return result
