"""A small kriging, so that a worker's first request finds the kernels compiled and loaded."""

import io

import numpy as np

from sparsekrig.io.writing import write_result
from sparsekrig.memory import memory_limit
from sparsekrig.operations.prediction import PredictRequest
from sparsekrig.operations.sources import Files


def warm_up() -> None:
    points = np.random.default_rng(0).uniform(size=(600, 2))  # enough for a tree of several fronts
    request = PredictRequest.model_validate(
        {
            "data": {"coordinates": points, "values": points[:, 0], "error_variance": 0.1},
            "model": {"type": "spherical", "range": 0.1},
            "targets": {"grid": {"cell": 0.1}},
        }
    )
    with memory_limit(
        "1GB"
    ):  # a tight budget is for users' work, and must not keep the service from starting
        result = request.run(Files())
    for name in ("json", "parquet"):
        write_result(result, io.BytesIO(), name)
