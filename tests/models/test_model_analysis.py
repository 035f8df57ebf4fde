"""Spectra, properties, conversions and the taper adviser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.spatial import KDTree

import sparsekrig as sk
from sparsekrig.numerics.hankel import numerical_density


@pytest.mark.parametrize(
    ("family", "dim"),
    [
        (sk.Triangular(), 1),
        (sk.Circular(), 2),
        (sk.GaspariCohn(), 3),
        (sk.EuclidHat(n=7), 7),
        (sk.Exponential(), 2),
        (sk.DampedCosine(omega=3), 3),
        (sk.RationalQuadratic(nu=0.3), 2),
        (sk.Bessel(nu=2.5), 2),
    ],
    ids=lambda value: getattr(value, "type", ""),
)
def test_quadrature_matches_closed_forms_within_its_own_error_at_any_frequency(family, dim):
    k = np.array([1e-4, 0.6, 5, 41, 1e3, 3.3e5])
    exact = family.density(k, dim)
    value, error = numerical_density(family, k, dim)
    assert (np.abs(value - exact) <= 5 * error + 1e-12 * np.abs(exact)).all()
    assert error.max() < 1e-8 * np.abs(exact).max()


def test_a_far_tail_keeps_its_digits():
    k = np.array([1e3, 1e6])
    assert_allclose(
        numerical_density(sk.Exponential(), k, 2).value, (1 + k * k) ** -1.5 / (2 * np.pi), rtol=1e-6
    )


@pytest.mark.parametrize(("own", "dim"), [(3, 1), (3, 2), (1, 2)])
def test_a_finite_band_in_another_dimension_transforms_back(own, dim):
    model = sk.Spartan(eta1=0.5, cutoff=2, dim=own)
    shell = 2 if dim == 1 else 2 * np.pi

    def integrand(angle):  # k = 2 sin(angle) absorbs the singular end of the band
        k = 2 * np.sin(angle)
        wave = sk.Bessel(nu=dim / 2 - 1).profile(1.3 * k)
        return shell * k ** (dim - 1) * wave * model.density(k, dim) * 2 * np.cos(angle)

    assert quad(integrand, 0, np.pi / 2)[0] == pytest.approx(model.correlation(1.3), rel=1e-8)


def test_anisotropic_and_separable_spectra():
    k = np.array([[0.3, -1.0], [2.0, 0.1]])
    matrix = np.array([[2.0, 0.5], [0.5, 1.0]])
    squares = np.einsum("ni,ij,nj->n", k, np.linalg.inv(matrix), k)
    expected = np.exp(-squares / 4) / (4 * np.pi * np.sqrt(np.linalg.det(matrix)))
    assert_allclose(sk.Gaussian(anisotropy={"matrix": matrix}).spectrum(k, 2), expected)
    separable = sk.Exponential(range=2, axes=[0]) * sk.Exponential(axes=[1])
    assert_allclose(separable.spectrum(k, 2), 2 / (np.pi**2 * (1 + 4 * k[:, 0] ** 2) * (1 + k[:, 1] ** 2)))


def test_what_a_spectrum_leaves_out_is_told():
    with pytest.warns(sk.SparsekrigWarning, match="integrates to 0.75"):
        assert (sk.Nugget() + sk.Exponential(sill=3)).spectrum([0], 1) == pytest.approx(0.75 / np.pi)
    with pytest.warns(sk.SparsekrigWarning, match="infinite"):
        assert sk.Cauchy(beta=1).spectrum([0, 1], 2)[0] == np.inf
    for model in (sk.Nugget(), sk.Constant(), sk.Wave(), sk.Gaussian(axes=[0])):
        with pytest.raises(sk.UnsupportedError, match="no spectral density"):
            model.spectrum([[1, 1, 1]], 3)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (
            sk.Exponential(range=2),
            {
                "support": None,
                "practical_range": 2 * np.log(20),
                "integral_scale": np.sqrt(8 * np.pi),
                "curvature": None,
                "mean_square_derivatives": 0,
                "continuous_paths": True,
                "differentiable_paths": False,
                "fractal_dimension": 2.5,
                "long_memory": False,
                "minimum": 0,
                "hole_effect": False,
                "unimodal_spectrum": True,
            },
        ),
        (sk.Matern(nu=2), {"mean_square_derivatives": 1, "curvature": 0.5, "fractal_dimension": 2}),
        (sk.Gaussian(), {"mean_square_derivatives": None, "smoothness": None, "differentiable_paths": True}),
        (sk.Spherical(range=3), {"support": 3, "unimodal_spectrum": False}),
        (
            sk.Cauchy(alpha=1, beta=0.1),
            {"long_memory": True, "integral_scale": None, "practical_range": 20.0**10 - 1, "minimum": 0},
        ),
        (sk.Cauchy(alpha=1, beta=2.5), {"long_memory": False, "integral_scale": np.sqrt(2 * np.pi / 0.75)}),
        (sk.Cauchy(beta=1) * sk.Spherical(), {"long_memory": False, "support": 1}),
        (sk.WendlandHole(nu=5, dim=2), {"integral_scale": 0, "hole_effect": True, "minimum_lag": 4 / 9}),
        (sk.Nugget(sill=99) + sk.Gaussian(), {"nugget": 99, "practical_range": 0, "continuous_paths": False}),
        (sk.Nugget(), {"support": 0, "practical_range": 0, "integral_scale": 0, "fractal_dimension": None}),
        (sk.Constant() + sk.Spherical(), {"practical_range": None, "minimum": 0.5, "long_memory": True}),
        (sk.Spartan(eta1=2, dim=2), {"eta0": 4 * np.pi, "mean_square_derivatives": 0}),
        (
            sk.Gaussian(range=4, anisotropy={"azimuth": 90, "ratios": [0.25]}),
            {"curvature": 1 / 8, "integral_scale": np.sqrt(4 * np.pi)},
        ),
    ],
    ids=lambda value: getattr(value, "type", ""),
)
def test_properties_in_the_plane(model, expected):
    properties = model.properties(2)
    for name, value in expected.items():
        assert getattr(properties, name) == (None if value is None else pytest.approx(value, rel=1e-8)), name


def test_properties_along_a_direction():
    model = sk.Spherical(range=8, anisotropy={"azimuth": 90, "ratios": [0.25]})
    assert model.properties(2, direction=[0, 5]).support == pytest.approx(2)


def test_a_practical_range_is_met():
    assert sk.with_practical_range(sk.Exponential(), 900).range == pytest.approx(900 / np.log(20))
    assert sk.with_practical_range(sk.Matern(nu=25, range=7), 40).correlation(40) == pytest.approx(0.05)
    with pytest.raises(sk.InputError, match="no practical range"):
        sk.with_practical_range(sk.Nugget(), 1)


# variogramLine(vgm(1, name, 2, kappa = 1.3), dist_vector = 1.1) in gstat 2.1.
GSTAT = {
    "Exp": 0.423050189619513,
    "Sph": 0.7418125,
    "Gau": 0.261031511741056,
    "Exc": 0.368524930801505,
    "Mat": 0.132341741140221,
    "Ste": 0.40620316997176,
    "Cir": 0.663169871251023,
    "Lin": 0.55,
    "Bes": 0.194986368969527,
    "Pen": 0.8421544140625,
    "Per": 1.951056516295083,
    "Wav": 0.428380066763875,
    "Hol": 0.049659583762438,
}
# gstools.<name>(dim=2, len_scale=2).correlation(1.1) in GSTools 1.7.
GSTOOLS = {
    "Gaussian": 0.7885314839758568,
    "Exponential": 0.5769498103804866,
    "Matern": 0.8050136310304736,
    "Stable": 0.6650514208093966,
    "Rational": 0.7677543186180422,
    "Cubic": 0.17354998300781277,
    "Linear": 0.45,
    "Circular": 0.3368301287489332,
    "Spherical": 0.2581875,
    "HyperSpherical": 0.33683012874893303,
    "SuperSpherical": 0.33683012874893303,
    "JBessel": 0.962661102838913,
    "TPLSimple": 0.30186917696247156,
}


def test_gstat_models_convert():
    for name, semivariance in GSTAT.items():
        model = sk.from_gstat([{"model": name, "psill": 1, "range": 2, "kappa": 1.3}])
        assert model.variogram(1.1) == pytest.approx(semivariance, rel=1e-11), name
    row = {
        "model": "Exp",
        "psill": 1,
        "range": 2,
        "ang1": 35,
        "ang2": 20,
        "ang3": 15,
        "anis1": 0.5,
        "anis2": 0.25,
    }
    model = sk.from_gstat([{"model": "Nug", "psill": 0.5}, row], dim=3)
    assert model.variogram([[1 / 3, 2 / 3, 2 / 3]]) == pytest.approx(0.5 + 0.56611528476287)
    with pytest.raises(sk.UnsupportedError, match="error_variance"):
        sk.from_gstat([{"model": "Err", "psill": 1}])


def test_gstools_models_convert():
    for name, correlation in GSTOOLS.items():
        assert sk.from_gstools(name, dim=2, len_scale=2).correlation(1.1) == pytest.approx(
            correlation, rel=1e-12
        ), name
    assert sk.from_gstools("Matern", nu=2.5, len_scale=2).correlation(1.1) == pytest.approx(
        0.8892257529458276
    )
    assert sk.from_gstools("Rational", alpha=3, rescale=2).correlation(1.1) == pytest.approx(
        0.056029348953242276
    )
    flat = sk.from_gstools("Exponential", dim=2, len_scale=2, anis=0.5, angles=0.3)
    assert flat.covariance([[1, 2]]) == pytest.approx(0.16684648926063955)
    solid = sk.from_gstools("Exponential", len_scale=2, anis=[0.5, 0.25], angles=[0.3, 0.5, 0.7], nugget=1)
    assert solid.covariance([[1, 2, 2]]) == pytest.approx(0.05320356302846441)


@pytest.mark.parametrize(("nu", "dim", "smoothness"), [(0.5, 2, 1), (1.2, 2, 3), (2.5, 3, 5)])
def test_the_taper_is_valid_as_smooth_and_fills_the_budget(nu, dim, smoothness, rng):
    points = rng.uniform(size=(1500, dim)) ** 2
    model = sk.Nugget(sill=0.1) + sk.Matern(nu=nu, range=0.5)
    advice = sk.advise_taper(model, points, neighbours=30)
    tree = KDTree(points)
    assert tree.count_neighbors(tree, advice.taper.support) / len(points) == pytest.approx(30, rel=0.1)
    assert advice.neighbours <= 30
    assert (advice.taper.smoothness, advice.model.rule(dim).verdict) == (smoothness, "valid")
    lags = np.linspace(0, advice.taper.support, 5)
    assert_allclose(advice.model.covariance(lags), model.covariance(lags) * advice.taper.covariance(lags))


def test_the_taper_follows_axes_anisotropy_and_the_sphere(rng):
    points = rng.uniform(size=(400, 3)) * [40, 40, 300]
    space = sk.Exponential(range=50, axes=[0, 1], anisotropy={"azimuth": 40, "ratios": [0.3]})
    advice = sk.advise_taper(space * sk.Exponential(range=500, axes=[2]), points, neighbours=12)
    assert 6 < sk.covariance_matrix(advice.model, points).nnz / len(points) <= 12
    assert space.anisotropy in [factor.anisotropy for factor in advice.taper.factors]
    on_sphere = sk.advise_taper(sk.Matern(range=900), points[:, :2], neighbours=12, crs="EPSG:4326")
    assert on_sphere.taper.rule(3).verdict == "valid"
    assert 200 < on_sphere.taper.support < 700  # km


def test_the_taper_keeps_within_memory_or_says_that_it_cannot(rng):
    points = rng.uniform(size=(6000, 2))
    advice = sk.advise_taper(sk.Exponential(), points, memory="100MB")
    assert 80e6 < advice.memory_bytes <= 100e6
    with pytest.raises(sk.InputError, match="narrow enough"):
        sk.advise_taper(sk.Exponential(), points[:50], memory=100)
    with pytest.warns(sk.SparsekrigWarning, match="smoother than its taper"):
        sk.advise_taper(sk.Gaussian(), points[:50], neighbours=5)
