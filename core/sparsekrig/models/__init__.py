"""Covariance models: the families, their sums, products and constructions, and their validity rules."""

from sparsekrig.models.anisotropy import Anisotropy
from sparsekrig.models.base import MODEL_TYPES, AnyModel, Model, Structure, Term, parse_model
from sparsekrig.models.composites import Product, Sum
from sparsekrig.models.constructions import RadialDerivative, ScaleMixture, TurningBands
from sparsekrig.models.convolution import SelfConvolution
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
from sparsekrig.models.integrals import InverseTurningBands, RadialIntegral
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
from sparsekrig.models.multivariate import Coregionalisation, VectorField
from sparsekrig.models.piecewise import PiecewisePolynomial
from sparsekrig.models.sampled import CustomFunction, Tabulated
from sparsekrig.models.spartan import Spartan
from sparsekrig.models.truncated_power import TruncatedPower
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
    "Coregionalisation",
    "CounterExample",
    "Cubic",
    "CustomFunction",
    "DampedCosine",
    "EuclidHat",
    "Exponential",
    "Family",
    "GaspariCohn",
    "Gaussian",
    "GeneralizedWendland",
    "InverseTurningBands",
    "Kanter",
    "Matern",
    "Model",
    "Nugget",
    "Pentaspherical",
    "PiecewisePolynomial",
    "PoweredExponential",
    "Product",
    "RadialDerivative",
    "RadialIntegral",
    "RationalQuadratic",
    "Repair",
    "ScaleMixture",
    "SelfConvolution",
    "Spartan",
    "SpectralMixture",
    "Spherical",
    "Structure",
    "Sum",
    "Tabulated",
    "Term",
    "Triangular",
    "TruncatedPower",
    "TurningBands",
    "VectorField",
    "Verdict",
    "Wave",
    "Wendland",
    "WendlandHole",
    "parse_model",
]
