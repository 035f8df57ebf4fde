"""Draw the pictures of models.md and validity.md: python docs/pictures/draw_models.py"""

from pathlib import Path

import numpy as np

import sparsekrig as sk
from sparsekrig.plots.figure import new_figure, picture_of, save_png
from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.models import ValidityRequest

HERE = Path(__file__).parent


def varied(kind, parameter, values, **fixed):
    return {f"{parameter} = {value}": kind(**{parameter: value}, **fixed) for value in values}


def named(*kinds):
    return {kind().type: kind() for kind in kinds}


GALLERY = [
    (
        "Euclid's hats",
        1.3,
        named(sk.Triangular, sk.Circular, sk.Spherical, sk.Pentaspherical) | {"n = 12": sk.EuclidHat(n=12)},
    ),
    ("smooth, of fixed shape", 1.1, named(sk.Bohman, sk.Kanter, sk.GaspariCohn, sk.Cubic)),
    ("askey", 1.1, varied(sk.Askey, "nu", [1.5, 3, 7])),
    ("wendland, nu = 5", 1.1, varied(sk.Wendland, "k", range(4), nu=5)),
    ("generalized_wendland, nu = 4", 1.1, varied(sk.GeneralizedWendland, "kappa", [0.1, 0.5, 1.5], nu=4)),
    ("truncated_power, nu = 4", 1.1, varied(sk.TruncatedPower, "alpha", [0.4, 1, 1.7], nu=4)),
    ("wendland_hole, nu = 4", 1.1, varied(sk.WendlandHole, "dim", [1, 2, 3], nu=4)),
    ("without a shape parameter", 4, named(sk.Exponential, sk.Gaussian, sk.Constant, sk.Nugget)),
    ("powered_exponential", 4, varied(sk.PoweredExponential, "alpha", [0.4, 1.2, 1.8])),
    ("matern", 8, varied(sk.Matern, "nu", [0.25, 1, 2.5, 5])),
    ("rational_quadratic", 8, varied(sk.RationalQuadratic, "nu", [0.2, 1, 4])),
    ("cauchy, alpha = 1", 8, varied(sk.Cauchy, "beta", [0.3, 1, 3], alpha=1)),
    (
        "bessel and wave",
        16,
        {"nu = 0": sk.Bessel(nu=0), "wave (nu = 0.5)": sk.Wave(), "nu = 3": sk.Bessel(nu=3)},
    ),
    ("damped_cosine", 5, varied(sk.DampedCosine, "omega", [0.5, 1, 4])),
    ("spartan, dim = 2", 16, varied(sk.Spartan, "eta1", [-1.9, 0, 20], dim=2)),
    (
        "spectral_mixture, dim = 2",
        16,
        {"frequencies 0.4 and 3": sk.SpectralMixture(frequencies=[0.4, 3], weights=[2, 1], dim=2)},
    ),
]


def gallery():
    figure, panels = new_figure(len(GALLERY), across=4, size=(3.0, 2.2))
    for axes, (title, span, models) in zip(panels, GALLERY, strict=True):
        lags = np.linspace(0, span, 500)
        axes.axhline(0, color="#bbbbbb", linewidth=0.6)
        for label, model in models.items():
            axes.plot(lags, model.correlation(lags), label=label, linewidth=1.3)
        axes.set_title(title, fontsize=10)
        axes.tick_params(labelsize=8)
        axes.legend(frameon=False, fontsize=8)
    figure.supxlabel("distance / range", fontsize=10)
    figure.supylabel("correlation", fontsize=10)
    return figure


if __name__ == "__main__":
    verdict = ValidityRequest(model=sk.Triangular(range=10), dim=2).run(LocalSources())
    for name, figure in (("families", gallery()), ("triangular_in_2d", picture_of(verdict))):
        with (HERE / f"{name}.png").open("wb") as stream:
            save_png(figure, stream)
