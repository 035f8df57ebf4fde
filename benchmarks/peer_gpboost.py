"""GPBoost's Wendland model with a sparse Cholesky factor. Arguments: data.csv targets.csv range nugget."""

import json
import sys
import time

import gpboost
import numpy as np

SAMPLE = 1000

data, targets = (np.loadtxt(path, delimiter=",", skiprows=1) for path in sys.argv[1:3])
support, nugget = map(float, sys.argv[3:5])


def predict(where: np.ndarray, *, variance: bool) -> float:
    start = time.perf_counter()
    model.predict(
        y=data[:, 2].copy(),  # GPBoost misreads a strided vector
        gp_coords_pred=where,
        cov_pars=np.array([nugget, 1.0]),
        predict_var=variance,
        predict_response=False,
    )
    return time.perf_counter() - start


start = time.perf_counter()
model = gpboost.GPModel(
    gp_coords=data[:, :2],
    cov_function="wendland",
    cov_fct_taper_range=support,
    cov_fct_taper_shape=1,
    matrix_inversion_method="cholesky",
)
mean = time.perf_counter() - start + predict(targets, variance=False)
sample = targets[np.random.default_rng(0).choice(len(targets), SAMPLE, replace=False)]
each = (predict(sample, variance=True) - predict(sample, variance=False)) / SAMPLE
print(json.dumps({"seconds": mean + each * len(targets), "mean_seconds": mean}))
