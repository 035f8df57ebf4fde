"""The high-precision values of the specification."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import sparsekrig as sk
from shared_material import needs_shared, shared_json
from sparsekrig.models.families.spartan import cutoff_limit
from sparsekrig.models.families.truncated_power import truncated_power_threshold
from sparsekrig.models.properties.curve import lower_bound
from sparsekrig.models.validity.counter_example import grid_variance
from variances import recomputed

pytestmark = needs_shared


def entries(name, *quantities):
    found = [e for e in shared_json(f"models/{name}.json") if not quantities or e["quantity"] in quantities]
    return pytest.mark.parametrize("entry", found, ids=lambda e: e.get("model", {}).get("type", "case"))


@entries("values")
def test_values(entry):
    model = sk.parse_model(entry["model"])
    assert_allclose(model.correlation(entry["lags"]), entry["correlation"], rtol=0, atol=1e-13)
    assert_allclose(model.variogram(entry["lags"]) / model.variance, entry["complement"], rtol=1e-10)
    assert sk.parse_model(model.model_dump_json()) == model


@entries("spectra")
def test_spectra(entry):
    density = sk.parse_model(entry["model"]).spectrum(entry["frequencies"], entry["dim"])
    assert_allclose(density, entry["density"], rtol=0, atol=1e-10 * np.abs(entry["density"]).max())


@entries("validity")
def test_verdicts(entry):
    model, dim = sk.parse_model(entry["model"]), entry["dim"]
    verdict = model.validity(dim, counter_example=False)
    allowed = (
        {"valid", "unknown" if entry["basis"] == "spectrum" else "valid"} if entry["valid"] else {"invalid"}
    )
    assert verdict.verdict in allowed
    assert (verdict.verdict == "valid") == (verdict.max_dim is None or verdict.max_dim >= dim)
    assert verdict.basis == entry["basis"] or entry["basis"] == "spectrum"
    if verdict.verdict != "valid":
        assert verdict.repair.model.rule(dim).verdict == "valid"


@entries("properties", "curvature", "practical_range", "integral_scale", "minimum")
def test_properties(entry):
    properties = sk.parse_model(entry["model"]).properties(entry.get("dim", 1))
    assert getattr(properties, entry["quantity"]) == pytest.approx(entry["value"], rel=1e-9)
    if "lag" in entry:
        assert properties.minimum_lag == pytest.approx(entry["lag"], rel=1e-9)


@entries("properties", "spartan_variance")
def test_spartan_variance(entry):
    model = sk.parse_model(entry["model"]).with_eta0(entry["eta0"])
    assert (model.sill, model.eta0) == pytest.approx((entry["value"], entry["eta0"]), rel=1e-9)


@entries("properties", "spartan_cutoff_limit")
def test_spartan_cutoff_limit(entry):
    assert cutoff_limit(entry["eta1"]) == pytest.approx(entry["value"], rel=1e-9)


@entries("properties", "lower_bound")
def test_lower_bound(entry):
    assert lower_bound(entry["dim"]) == pytest.approx((entry["lag"], entry["value"]), rel=1e-9)


@entries("properties", "max_dim")
def test_max_dim(entry):
    assert sk.parse_model(entry["model"]).validity(1).max_dim == entry["value"]


@entries("properties", "crossing_lag")
def test_crossing_lag(entry):
    first, second = map(sk.parse_model, entry["models"])
    lag = brentq(lambda h: float(first.correlation(h) - second.correlation(h)), 0.01, 0.3, xtol=1e-15)
    assert lag == pytest.approx(entry["value"], rel=1e-9)


@entries("properties", "truncated_power_threshold")
def test_truncated_power_threshold(entry):
    assert truncated_power_threshold(entry["alpha"], entry["dim"]) == pytest.approx(entry["value"], abs=1e-5)


@entries("properties", "counter_example")
def test_counter_examples(entry):
    model, n, spacing = sk.parse_model(entry["model"]), entry["nodes_per_axis"], entry["spacing"]
    j = np.arange(n)
    waves = [np.sin(np.pi * (j + 1) / (n + 1)) * np.cos(b * spacing * j) for b in entry["wave_vector"]]
    weights = reduce(np.multiply.outer, waves)
    variance, _ = grid_variance(model.expand(entry["dim"]), spacing, weights / np.linalg.norm(weights))
    assert variance == pytest.approx(entry["value"], rel=1e-6)

    ours = model.validity(entry["dim"]).counter_example
    assert ours.variance < 0
    if len(ours.weights) < 2500:
        assert recomputed(model, ours) == pytest.approx(ours.variance, rel=1e-6)
