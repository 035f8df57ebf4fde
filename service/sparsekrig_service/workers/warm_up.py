"""A small kriging, so that a worker's first request finds the kernels compiled and loaded."""

import io

import numpy as np

from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.output import write_output
from sparsekrig.requests.prediction import PredictRequest
from sparsekrig.runtime.memory import memory_limit


def warm_up() -> None:
    for count in (600, 6):  # a tree of several fronts, and one dense front
        points = np.random.default_rng(0).uniform(size=(count, 2))
        request = PredictRequest.model_validate(
            {
                "data": {"coordinates": points, "values": points[:, 0], "error_variance": 0.1},
                "model": {"type": "spherical", "range": 2.5 / count**0.5},
                "targets": {"grid": {"cell": 0.1}},
            }
        )
        with memory_limit("1GB"):  # a tight budget must not keep the service from starting
            result = request.run(LocalSources())
    for name in ("json", "parquet"):
        write_output(result, io.BytesIO(), name)
