"""Downhole variograms, and directions written as text."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import sparsekrig as sk
from sparsekrig_service.cli import main

RNG = np.random.default_rng(0)
IDS = np.repeat(np.arange(12), 30)
DOWN = np.array([0.5, 0, -np.sqrt(0.75)])  # azimuth 90, dip -60
POINTS = RNG.uniform(0, 20, (12, 3))[IDS] + np.tile(np.arange(30.0), 12)[:, None] * DOWN
VALUES = np.sin(POINTS[:, 2] / 4) + RNG.normal(0, 0.3, len(IDS))
EDGES = [0, 2.5, 5.5, 9.5]


def brute_force():
    lags, alike = pdist(POINTS), pdist(IDS[:, None]) == 0
    halves = pdist(VALUES[:, None], "sqeuclidean") / 2
    pairs = np.histogram(lags[alike], EDGES)[0]
    return pairs, np.histogram(lags[alike], EDGES, weights=halves[alike])[0] / pairs


def test_only_pairs_within_a_hole_count():
    downhole, across = sk.variogram(
        POINTS, VALUES, downhole=IDS, bins=EDGES, directions=["0/0/90"]
    ).variograms
    assert_allclose([downhole.pairs, downhole.semivariance], brute_force())
    assert (downhole.label, downhole.direction.azimuth, downhole.direction.dip) == ("downhole", 90, -60)
    assert across.pairs.tolist() == np.histogram(pdist(POINTS), EDGES)[0].tolist()


def test_a_sample_of_the_pairs_tells_its_share():
    with pytest.warns(sk.SparsekrigWarning, match="random sample"):
        (part,) = sk.variogram(POINTS, VALUES, downhole=IDS, bins=EDGES, max_pairs=2000).variograms
    assert_allclose(part.pairs / part.share, brute_force()[0], rtol=0.15)


@pytest.mark.filterwarnings("ignore:The variogram still rises")
def test_a_fit_finds_the_nugget():
    result = sk.variogram(POINTS, VALUES, downhole=IDS, cutoff=15, model="gaussian")
    assert result.model.parts[0].sill == pytest.approx(0.09, rel=0.2)


def test_the_flags(tmp_path):
    table = np.column_stack([POINTS, VALUES, IDS])
    np.savetxt(data := tmp_path / "holes.csv", table, delimiter=",", header="x,y,z,cu,hole", comments="")
    words = ["--value", "cu", "--coordinates", "x,y,z", "--downhole", "hole", "--directions", "90/-60/1,0"]
    with pytest.raises(SystemExit, match="0"):
        main(
            ["variogram", str(data), *words, "--bins", "0,2.5,5.5,9.5", "-o", str(out := tmp_path / "v.json")]
        )
    downhole, dipping, _ = json.loads(out.read_text())["variograms"]
    assert downhole["pairs"] == brute_force()[0].tolist()
    assert dipping["direction"] == {"azimuth": 90, "dip": -60, "tolerance": 1}
    assert_allclose(dipping["pairs"], downhole["pairs"], rtol=0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"downhole": np.arange(len(IDS))}, "No hole has rows at two places"),
        ({"directions": [{"dip": 90, "downhole": True}]}, "no holes"),
        ({"directions": ["north"]}, "AZIMUTH/DIP"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(sk.InputError, match=cause):
        sk.variogram(POINTS, VALUES, **options)
