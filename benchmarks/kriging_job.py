"""One timed job of ours, for the other benchmarks to run in a fresh process.

Arguments: workload, number of points, engine as JSON.
"""

import json
import resource
import sys
import time
import warnings

import numpy as np
import psutil
from workloads import WORKLOADS

import sparsekrig as sk
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.planning import PlannedField
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.runtime.threads import thread_count


def dgemm_rate() -> float:
    """Return the flops a second of a large matrix product on all the threads in use."""
    from threadpoolctl import threadpool_limits

    matrix, quickest = np.random.default_rng(0).normal(size=(2000, 2000)), np.inf
    with threadpool_limits(thread_count()):
        for _ in range(3):
            start = time.perf_counter()
            np.dot(matrix, matrix)
            quickest = min(quickest, time.perf_counter() - start)
    return 2 * 2000**3 / quickest


def main(name: str, count: str, engine: str) -> None:
    warnings.simplefilter("ignore", sk.SparsekrigWarning)
    choice, small = json.loads(engine), WORKLOADS["uniform"](3000)
    sk.condition(small.model, small.points, small.values, engine=choice).predict(
        small.targets
    )  # loads the kernels
    work = WORKLOADS[name](int(count))
    idle = psutil.Process().memory_info().rss

    start = time.perf_counter()
    result = sk.condition(work.model, work.points, work.values, engine=choice).predict(work.targets)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    data = Data(coordinates=work.points, values=work.values)
    planned = PlannedField(work.model, data, FieldOptions(engine=choice), Targets(grid=work.targets)).plan()
    measured = {
        "seconds": seconds,
        "peak_gb": peak / 1e9,
        "planned_memory": planned.memory_bytes / (peak - idle),
        "planned_time": planned.seconds / seconds,
        "dgemm": dgemm_rate(),
        "phases": result.report.phase_seconds,
    }
    print(json.dumps(measured | result.report.sizes))


if __name__ == "__main__":
    main(*sys.argv[1:])
