"""Covariance models: the families, their sums, products and constructions, and their validity rules."""

from sparsekrig.models.anisotropy import Anisotropy
from sparsekrig.models.base import MODEL_TYPES, AnyModel, Model, Structure, Term, parse_model
from sparsekrig.models.composites import Product, Sum
from sparsekrig.models.family import CompactFamily, Family
from sparsekrig.models.hats import (
    Bohman,
    Circular,
    Cubic,
    EuclidHat,
    GaspariCohn,
    Kanter,
    Pentaspherical,
    Spherical,
    Triangular,
)
from sparsekrig.models.monotone import (
    Cauchy,
    Constant,
    Exponential,
    Gaussian,
    Matern,
    Nugget,
    PoweredExponential,
    RationalQuadratic,
)
from sparsekrig.models.verdict import CounterExample, Repair, Verdict
from sparsekrig.models.waves import Bessel, DampedCosine, SpectralMixture, Wave
from sparsekrig.models.wendland import Askey, GeneralizedWendland, Wendland, WendlandHole

__all__ = [
    "MODEL_TYPES",
    "Anisotropy",
    "AnyModel",
    "Askey",
    "Bessel",
    "Bohman",
    "Cauchy",
    "Circular",
    "CompactFamily",
    "Constant",
    "CounterExample",
    "Cubic",
    "DampedCosine",
    "EuclidHat",
    "Exponential",
    "Family",
    "GaspariCohn",
    "Gaussian",
    "GeneralizedWendland",
    "Kanter",
    "Matern",
    "Model",
    "Nugget",
    "Pentaspherical",
    "PoweredExponential",
    "Product",
    "RationalQuadratic",
    "Repair",
    "SpectralMixture",
    "Spherical",
    "Structure",
    "Sum",
    "Term",
    "Triangular",
    "Verdict",
    "Wave",
    "Wendland",
    "WendlandHole",
    "parse_model",
]
