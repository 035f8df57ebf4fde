"""A Python peer's own fit and prediction. Arguments: gpboost or pykrige, data.csv, targets.csv, out.csv."""

import json
import sys
import time

import numpy as np


def gpboost(data: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    from gpboost import GPModel

    def terms(points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), points[:, :2]])

    model = GPModel(gp_coords=data[:, :2], cov_function="exponential", gp_approx="vecchia")
    model.fit(y=data[:, 2].copy(), X=terms(data))  # GPBoost misreads a strided vector
    result = model.predict(gp_coords_pred=targets, X_pred=terms(targets), predict_var=True)
    return result["mu"], result["var"], "exponential, linear trend"


def pykrige(data: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    from pykrige import OrdinaryKriging

    mean, variance = OrdinaryKriging(*data.T).execute("points", *targets.T)
    return mean, variance, "linear variogram"


peer, data_file, target_file, out = sys.argv[1:]
__import__(peer)
data, targets = (np.loadtxt(path, delimiter=",") for path in (data_file, target_file))
start = time.perf_counter()
mean, variance, model = {"gpboost": gpboost, "pykrige": pykrige}[peer](data, targets)
seconds = time.perf_counter() - start
np.savetxt(out, np.column_stack([mean, variance]), delimiter=",")
print(json.dumps({"seconds": seconds, "model": model}))
