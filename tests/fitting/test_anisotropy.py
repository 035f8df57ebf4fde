import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import sparsekrig as sk
from sparsekrig.fitting.likelihood.steps import arrival
from sparsekrig.fitting.parameter_space import ParameterSpace

CIGAR, PANCAKE, BLADE = (0.2, 0.2), (1, 0.12), (0.4, 0.1)


def stretch(azimuth=0, dip=0, rake=0, ratios=(1, 1)):
    """Return the map that makes a field isotropic, with GSLIB's angles as three turns."""
    axes = Rotation.from_euler("ZYX", [90 - azimuth, -dip, rake], degrees=True).as_matrix()
    return axes.T / np.array([1, *ratios])[:, None]


def form(family):
    transform = stretch(**family.anisotropy.model_dump()) / family.range
    return transform.T @ transform


def drillholes(rng, transform, holes):
    collars = np.c_[rng.uniform(0, 150, size=(holes, 2)), np.zeros(holes)]
    down = np.c_[rng.normal(0, 0.3, size=(holes, 2)), -np.ones(holes)]
    points = (collars[:, None] + np.linspace(0, 100, 10)[:, None] * down[:, None]).reshape(-1, 3)
    among = np.exp(-cdist(points @ transform.T, points @ transform.T)) + 0.02 * np.eye(len(points))
    return points, np.linalg.cholesky(among) @ rng.normal(size=len(points))


def degrees_between(one, other):
    return np.degrees(np.arccos(abs(one @ other) / np.linalg.norm(one) / np.linalg.norm(other)))


@pytest.mark.parametrize(
    ("angles", "ratios", "holes"),
    [
        ((60, -30, 0), CIGAR, 45),
        pytest.param((60, -30, 0), BLADE, 90, marks=pytest.mark.slow),
        pytest.param((200, -75, 0), CIGAR, 45, marks=pytest.mark.slow),
        pytest.param((310, -45, 0), PANCAKE, 45, marks=pytest.mark.slow),
        pytest.param((20, 0, 70), PANCAKE, 45, marks=pytest.mark.slow),
        pytest.param((0, 0, 0), PANCAKE, 45, marks=pytest.mark.slow),
        pytest.param((135, -15, -40), BLADE, 45, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_auto_finds_dip_and_rake_in_drillholes(angles, ratios, holes, rng):
    truth = stretch(*angles, ratios) / 100
    fit = sk.fit(*drillholes(rng, truth, holes), trend="constant")
    found = fit.model.terms[1].anisotropy
    axes = stretch(**found.model_dump())
    assert fit.converged
    assert found.dip <= 0
    assert 1 >= found.ratios[0] >= found.ratios[1]
    if ratios != PANCAKE:
        assert degrees_between(axes[0], truth[0]) < 12
    if ratios != CIGAR:
        assert degrees_between(axes[2], truth[2]) < 6
    misfit = np.sqrt(eigvalsh(axes.T @ axes, truth.T @ truth))
    assert misfit.max() / misfit.min() < 2


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_auto_stays_isotropic_on_an_isotropic_field(seed):
    fit = sk.fit(*drillholes(np.random.default_rng(seed), np.eye(3) / 40, 25), trend="constant")
    assert fit.model.isotropic
    assert "anisotropic exponential" in [candidate.name for candidate in fit.candidates]


def space_of(fixed=(), **anisotropy):
    return ParameterSpace(sk.Exponential(range=2, anisotropy=anisotropy), np.full(3, 10.0), np.ones(1), fixed)


@pytest.mark.parametrize("plunging", [False, True])
def test_tidy_names_the_same_ellipsoid_from_its_longest_axis(plunging, rng):
    for azimuth, dip, rake, *logs in rng.uniform(-1, 1, size=(20, 5)) * [500, 200, 200, 2, 2]:
        space = space_of(azimuth=azimuth, dip=dip, rake=rake, ratios=np.exp(logs).tolist())
        before, after = space.model(space.start), space.model(space.tidy(space.start, plunging=plunging))
        assert_allclose(form(after), form(before), atol=1e-12)
        assert 1 >= after.anisotropy.ratios[0] >= after.anisotropy.ratios[1]
        assert -90 <= after.anisotropy.dip <= (0 if plunging else 90)
        assert 0 <= after.anisotropy.azimuth < 360


def test_tidy_keeps_what_is_fixed_or_in_order():
    level = space_of(["/anisotropy/dip", "/anisotropy/rake"], azimuth=150, ratios=[2, 0.5])
    assert (
        level.model(level.tidy(level.start)).to_text(6) == "1 exponential(4, azimuth=60, ratios=[0.5, 0.25])"
    )
    for space in (
        space_of(["/anisotropy/dip"], azimuth=150, dip=20, ratios=[2, 0.5]),
        space_of(azimuth=240, dip=30, rake=10, ratios=[0.5, 0.2]),
    ):
        assert_allclose(space.tidy(space.start), space.start)


def test_a_step_of_an_ellipsoid_is_unchanged_to_first_order(rng):
    space = space_of(azimuth=350, dip=-50, rake=100, ratios=[0.3, 2])
    step = 1e-4 * rng.normal(size=len(space))
    assert_allclose(arrival(space, space.start, step), space.start + step, atol=2e-6)
