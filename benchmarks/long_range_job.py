"""One timed job for `long_ranges.py`, in a fresh process. Arguments: the kind of job, then its own."""

import json
import resource
import runpy
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from kriging_job import dgemm_rate
from workloads import IN_UNIT_CUBE

import sparsekrig as sk
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.planning import PlannedField
from sparsekrig.problem.inputs import Data, Targets

DENSE_ROWS, DENSE_TARGETS = 15_000, 2000


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def load_compiled_code() -> None:
    for name, engine in (("standard", "exact"), ("spherical", "vecchia"), ("exponential", "iterative")):
        small = IN_UNIT_CUBE[name](6000)
        sk.condition(small.model, small.points, small.values, engine=engine).predict(small.targets)


def errors(result: sk.Prediction) -> list[float]:
    error = result.report.error
    return [error.mean, error.variance] if error else [0.0, 0.0]


def make_map(name: str, count: str) -> dict[str, Any]:
    work, idle = IN_UNIT_CUBE[name](int(count)), psutil.Process().memory_info().rss
    result, seconds = timed(lambda: sk.condition(work.model, work.points, work.values).predict(work.targets))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    data, targets = Data(coordinates=work.points, values=work.values), Targets(coordinates=work.targets)
    plan, report, rate = (
        PlannedField(work.model, data, FieldOptions(), targets).plan(),
        result.report,
        dgemm_rate(),
    )
    flops = {"factor": ["factor_flops"], "variance": ["sweep_flops", "variance_flops"]}
    return {
        "seconds": seconds,
        "peak_gb": peak / 1e9,
        "engine": report.engine,
        "error": errors(result),
        "phases": report.phase_seconds,
        "of_dgemm": {
            phase: sum(report.sizes.get(key, 0) for key in keys) / report.phase_seconds[phase] / rate
            for phase, keys in flops.items()
            if phase in report.phase_seconds
        },
        "planned_time": plan.seconds / seconds,
        "planned_memory": plan.memory_bytes / max(peak - idle, 1),
    }


def means(name: str, count: str, file: str) -> dict[str, Any]:
    """Time the means, and leave the job and its exact answer at some targets for the peer."""
    work = IN_UNIT_CUBE[name](int(count))
    given, some = (work.model, work.points, work.values), np.arange(0, len(work.targets), 20)
    result, seconds = timed(lambda: sk.condition(*given).predict(work.targets, variance=False))
    exact = sk.condition(*given, engine={"type": "iterative", "tolerance": 1e-6}).predict(work.targets[some])
    deviations = np.sqrt(exact.variance)
    arrays = {"points": work.points, "values": work.values, "targets": work.targets, "some": some}
    nugget = work.model.variance - work.structure.sill
    np.savez(
        file, **arrays, mean=exact.mean, deviations=deviations, range=work.structure.range, nugget=nugget
    )
    return {"seconds": seconds, "error": float((np.abs(result.mean[some] - exact.mean) / deviations).max())}


def window(name: str, count: str, engine: str) -> dict[str, Any]:
    work = IN_UNIT_CUBE[name](int(count))
    field = sk.condition(work.model, work.points, work.values, engine=engine)
    grids = [sk.Grid(bbox=[0, 0, side, side], cell=side / 256) for side in (1, 0.5)]
    first, later = (timed(lambda grid=grid: field.predict(grid, variance=False))[1] for grid in grids)
    return {"first": first, "later": later}


def survey(name: str, folder: str) -> dict[str, Any]:
    """Fit a model, and krige a fifth of the rows: from all others, and from few enough for a dense solve."""
    script = runpy.run_path(str(Path(folder, "score")))
    (_, axes, value, covariates, flags), table = script["SURVEYS"][name], script["read"](name)
    points = np.column_stack([table[axis].astype(float) for axis in axes])
    values, test = table[value].astype(float), script["test_rows"](name, table, 1)
    known, unknown, options = (
        np.flatnonzero(~test),
        np.flatnonzero(test),
        {"crs": flags[1]} if "--crs" in flags else {},
    )

    def extra(rows: np.ndarray) -> dict[str, Any]:
        return {"covariates": {each: table[each][rows].astype(float) for each in covariates}}

    def krige(rows: np.ndarray, targets: np.ndarray, engine: str) -> sk.Prediction:
        field = sk.condition(
            fit.model, points[rows], values[rows], trend=fit.trend, engine=engine, **options, **extra(rows)
        )
        return field.predict(points[targets], **extra(targets))

    fit = sk.fit(points[known], values[known], transform="none", stationary=True, **options, **extra(known))
    result, seconds = timed(lambda: krige(known, unknown, "auto"))
    _, vecchia = timed(lambda: krige(known, unknown, "vecchia"))
    # The rows nearest to one place keep the survey's density.
    distances = np.square(points - points[known[len(known) // 2]]).sum(axis=1)
    rows = np.sort(known[np.argsort(distances[known])[:DENSE_ROWS]])
    near = unknown[distances[unknown] <= 1.5 * distances[rows].max()]
    targets = np.random.default_rng(0).permutation(near)[:DENSE_TARGETS]
    exact, found, approximate = (krige(rows, targets, engine) for engine in ("exact", "iterative", "vecchia"))
    kept = exact.variance > 1e-9 * fit.model.variance
    shifts = [
        np.abs(each.mean - exact.mean)[kept] / np.sqrt(exact.variance[kept]) for each in (found, approximate)
    ]
    excess = found.variance[kept] / exact.variance[kept] - 1
    dense = [shifts[0].max(), excess.min(), np.quantile(excess, 0.99), shifts[1].max()]
    return {
        "engine": result.report.engine,
        "seconds": seconds,
        "vecchia": vecchia,
        "error": errors(result),
        "dense": dense,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.SparsekrigWarning)
    load_compiled_code()
    jobs = {"map": make_map, "means": means, "window": window, "survey": survey}
    print(json.dumps(jobs[sys.argv[1]](*sys.argv[2:])))
