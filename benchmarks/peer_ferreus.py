"""Ordinary kriging means by ferreus_rbf, at the first setting that comes within 0.01 standard deviations.

The argument is a file that `long_range_job.py` wrote.
"""

import json
import sys
import time

import numpy as np
from ferreus_rbf import RBFInterpolator
from ferreus_rbf.interpolant_config import (
    Drift,
    FittingAccuracy,
    FittingAccuracyType,
    InterpolantSettings,
    RBFKernelType,
)

job = np.load(sys.argv[1])
unit = 3 * job["range"]  # its exponential is exp(-3 r)
for tolerance in (3e-3, 3e-4, 3e-5):
    accuracy = FittingAccuracy(tolerance, FittingAccuracyType.Absolute)
    settings = InterpolantSettings(
        RBFKernelType.Exponential,
        drift=Drift.Constant,
        nugget=float(job["nugget"]),
        fitting_accuracy=accuracy,
    )
    start = time.perf_counter()
    mean = RBFInterpolator(job["points"] / unit, job["values"][:, None], settings).evaluate(
        job["targets"] / unit
    )
    seconds = time.perf_counter() - start
    error = float((np.abs(mean.ravel()[job["some"]] - job["mean"]) / job["deviations"]).max())
    if error <= 0.01:
        break
print(json.dumps({"seconds": seconds, "error": error}))
