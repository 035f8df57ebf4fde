"""The shared reference cases, translated into the product's terms."""

import csv
import json

import numpy as np

from shared_material import SHARED

REFERENCE = SHARED / "reference"
FAMILIES = {
    "wendland_c2": {"type": "wendland", "k": 1, "nu": 3},
    "wendland_c4": {"type": "wendland", "k": 2, "nu": 4},
}
TRANSFORMS = {"none": lambda values: values, "log": np.log, "sqrt": np.sqrt}


def load_case(number):
    (path,) = (REFERENCE / "cases").glob(f"{number:02d}_*.json")
    return json.loads(path.read_text())


def read_columns(path):
    """Return the numeric columns of a reference file, with NaN for an empty cell."""
    with (REFERENCE / path).open() as file:
        rows = list(csv.DictReader(file))
    columns = {}
    for name in rows[0]:
        try:
            columns[name] = np.array([float(row[name] or "nan") for row in rows])
        except ValueError:
            continue
    return columns


def formula(text, columns):
    return eval(text, {"sqrt": np.sqrt}, columns)


def case_columns(case):
    columns = read_columns(case["data"]["file"])
    kept = formula(case["data"]["filter"], columns) if case["data"]["filter"] else slice(None)
    return {name: column[kept] for name, column in columns.items()}


def structure(spec, coordinates):
    model = FAMILIES.get(spec["family"], {"type": spec["family"]})
    model = model | {name: spec[name] for name in ("sill", "range", "nu") if name in spec}
    if "anisotropy" in spec:
        given = spec["anisotropy"]
        model["anisotropy"] = {
            name: given[name] for name in ("azimuth", "dip", "rake", "ratios") if name in given
        }
    if "coords" in spec:
        model["axes"] = [coordinates.index(name) for name in spec["coords"]]
    return (
        {"type": "product", "factors": [model, structure(spec["times"], coordinates)]}
        if "times" in spec
        else model
    )


def case_model(case):
    terms = [structure(spec, case["data"]["coords"]) for spec in case["model"]["structures"]]
    return {"type": "sum", "terms": [{"type": "nugget", "sill": case["model"]["nugget"]}, *terms]}


def drift_terms(case):
    names = case["data"]["coords"]
    terms = case.get("mean", {}).get("terms", [])
    return [
        term for term in terms if term != "1" and not set(term.replace("**2", "").split("*")) <= set(names)
    ]


def case_arguments(case):
    """Return the keyword arguments of `sk.condition`."""
    data, columns, mean = case["data"], case_columns(case), case["mean"]
    polynomial_terms = len(mean["terms"]) - len(drift_terms(case))
    error = formula(data["error_variance"], columns) if data["error_variance"] else 0
    return {
        "model": case_model(case),
        "points": np.column_stack([columns[name] for name in data["coords"]]),
        "values": TRANSFORMS[data["transform"]](columns[data["value"]]),
        "trend": {0: {"mean": mean["known"]}, 1: "constant", 3: "linear", 6: "quadratic"}[polynomial_terms],
        "covariates": {term: formula(term, columns) for term in drift_terms(case)},
        "error_variance": error + case["model"]["measurement_error"],
        "crs": None if case["geometry"]["metric"] == "euclidean" else "EPSG:4326",
    }


def case_targets(case):
    """Return the targets' coordinates and covariates."""
    columns = {name: np.array(column, dtype=float) for name, column in case["targets"].items()}
    coordinates = np.column_stack([columns[name] for name in case["data"]["coords"]])
    return coordinates, {term: formula(term, columns) for term in drift_terms(case)}


def assert_matches(case, actual, expected):
    expected = np.array(expected, dtype=float)
    tolerance = case["tolerance"]["relative"] * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)
