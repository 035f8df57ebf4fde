"""Totals: whether their spread is right, whether their quantiles cover the truth, and a real deposit.

python benchmarks/totals.py spread | coverage [FIELDS] | babbitt FOLDER
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from harness import print_table
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import sparsekrig as sk
from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.simulation import SimulateRequest

NUGGET, RANGE = 0.1, 0.3


def spherical(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    t = np.minimum(cdist(one, other) / RANGE, 1)
    return 1 - t * (1.5 - 0.5 * t * t)


def exact_deviation(points: np.ndarray, targets: np.ndarray) -> float:
    """Return the standard deviation of the targets' mean under ordinary kriging, by dense algebra."""
    factor, ones = cho_factor(spherical(points, points) + NUGGET * np.eye(len(points))), np.ones(len(points))
    parts = np.array_split(targets, 20)
    across = sum(spherical(points, part).sum(axis=1) for part in parts) / len(targets)
    before = sum(spherical(targets, part).sum() for part in parts) / len(targets) ** 2 + NUGGET / len(targets)
    of_trend = cho_solve(factor, ones)
    return np.sqrt(
        before - across @ cho_solve(factor, across) + (1 - across @ of_trend) ** 2 / of_trend.sum()
    )


def fitted(points: np.ndarray, values: np.ndarray) -> sk.Field:
    fit = sk.fit(points, values)
    return sk.condition(fit.model, points, values, trend=fit.trend)


def spread() -> None:
    """The standard deviation of the mean over a grid, in 400 realisations, over the exact one."""
    rng, count, rows = np.random.default_rng(0), 2000, []
    square, box = sk.Grid(bbox=[0, 0, 1, 1], cell=1 / 60), sk.Grid(bbox=[0, 0, 0, 1, 1, 0.5], cell=0.05)
    collars, depths = np.repeat(rng.random((40, 2)), 50, axis=0), np.tile(np.arange(0.005, 0.5, 0.01), 40)
    for name, points, grid in (
        ("uniform", rng.random((count, 2)), square),
        ("10 lines", np.column_stack([rng.random(count), (rng.integers(10, size=count) + 0.5) / 10]), square),
        ("40 holes", np.column_stack([collars, depths]), box),
    ):
        model, row = f"{NUGGET} nugget + 1 spherical({RANGE})", [name]
        exact = exact_deviation(points, grid.layout().centres())
        for engine in ("iterative", "vecchia"):
            field = sk.condition(model, points, rng.normal(size=count), engine=engine)
            result = field.simulate(grid, cutoffs=[], count=400, seed=1)
            row.append(
                f"{result.totals.whole[0].mean_grade.standard_deviation / exact:.2f} ({result.report.method})"
            )
        rows.append(row)
    print_table(["Data", "iterative", "vecchia"], rows)


def coverage() -> None:
    """How often the 5 % to 95 % interval holds the true area above the 80 % quantile of a lognormal field."""
    grid, model = sk.Grid(bbox=[0, 0, 100, 100], cell=4), "0.1 nugget + 0.6 spherical(50)"
    centres, cutoff, found = grid.layout().centres(), 2.0, {"true": [], "auto": []}
    for seed in range(int(sys.argv[2]) if sys.argv[2:] else 50):
        points = np.random.default_rng(seed).uniform(0, 100, (120, 2))
        truth = sk.simulate(model, np.vstack([points, centres]), seed=seed, transform="log").realisations[0]
        values, area = truth[: len(points)], 16 * np.count_nonzero(truth[len(points) :] > cutoff)
        fields = {"true": sk.condition(model, points, values, transform="log")}
        fields["auto"] = fitted(points, values)
        for name, field in fields.items():
            result = field.simulate(grid, cutoffs=[cutoff], seed=10_000 + seed)
            total = result.totals.above[0].area
            doubted = any(notice.code == "totals-unlike-data" for notice in result.warnings)
            found[name].append([total.quantiles[0] <= area <= total.quantiles[2], total.mean, area, doubted])
    rows = [[name, *np.mean(each, axis=0)] for name, each in found.items()]
    print_table(["Model", "Covered", "Mean area", "Mean true area", "Doubted"], rows)


def babbitt() -> None:
    """Copper within 300 ft of a sample. Rock that was not assayed is not taken for waste."""
    import pandas as pd

    table = pd.read_csv(Path(sys.argv[2], "babbitt_drillholes.csv.gz"), dtype={"hole": str})
    points, start = table[["x", "y", "z"]].to_numpy(), time.process_time()

    def tell(label: str, found: object) -> None:
        print(f"[{time.process_time() - start:.0f} CPU s] {label}: {found}", flush=True)

    cutoffs = [0.2, 0.4, 0.6, 1]
    result = SimulateRequest(
        data={"coordinates": points, "values": table.cu.to_numpy()},
        targets={"grid": {"cell": [200, 200, 50]}, "within": 300},
        totals={"cutoffs": cutoffs, "density": 2.9, "length_unit": "ft", "grade_unit": "%"},
        count=40,
        seed=1,
    ).run(LocalSources())
    report = result.report
    tell("model", report.fit["explanation"])
    tell(f"{report.targets:,} cells by {report.method}", result.totals)
    tell("warnings", result.warnings)

    holes, chances = pd.factorize(table.hole)[0], np.zeros((len(table), len(cutoffs)))
    folds, scored = np.random.default_rng(0).permutation(holes.max() + 1)[holes] % 5, table.index % 4 == 0
    depths = table.groupby("hole").z
    ends = ((table.z == depths.transform("min")) | (table.z == depths.transform("max"))).to_numpy()
    for fold in range(5):
        kept, held = folds != fold, (folds == fold) & (scored | ends)
        rest = sk.condition(
            report.model, points[kept], table.cu[kept], trend=report.trend.form, engine="vecchia"
        )
        chances[held] = rest.predict(points[held], thresholds=cutoffs).exceedance.T
    above = table.cu.to_numpy()[:, None] > cutoffs
    for name, rows in (("every fourth assay", scored), ("the ends of holes", ends)):
        tell(
            f"held-out holes, {name}: true and predicted shares", (above[rows].mean(0), chances[rows].mean(0))
        )

    field = sk.condition(report.model, points, table.cu, trend=report.trend.form)
    (downhole,) = sk.variogram(
        points, table.cu, downhole=table.hole, transform=field.report.transform
    ).variograms
    tell(
        "downhole semivariance",
        dict(zip(downhole.lag.round().tolist(), downhole.semivariance.round(3).tolist(), strict=True)),
    )
    by_hole = field.cross_validate({"type": "leave_group_out", "groups": table.hole, "folds": 5})
    tell("whole holes in 5 folds", by_hole.scores)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.SparsekrigWarning)
    {"spread": spread, "coverage": coverage, "babbitt": babbitt}[sys.argv[1]]()
