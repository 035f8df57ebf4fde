"""Covariance models: the families, their sums, products and constructions, and their validity rules."""

from sparsekrig.models.anisotropy import Anisotropy
from sparsekrig.models.composites import Product, Sum
from sparsekrig.models.constructions.base import RadialDerivative, ScaleMixture, TurningBands
from sparsekrig.models.constructions.convolution import SelfConvolution
from sparsekrig.models.constructions.integrals import InverseTurningBands, RadialIntegral
from sparsekrig.models.families.hole_effect import Bessel, DampedCosine, SpectralMixture, Wave
from sparsekrig.models.families.monotone import (
    Cauchy,
    Constant,
    Exponential,
    Gaussian,
    Matern,
    Nugget,
    PoweredExponential,
    RationalQuadratic,
)
from sparsekrig.models.families.piecewise import PiecewisePolynomial
from sparsekrig.models.families.spartan import Spartan
from sparsekrig.models.families.spherical import (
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
from sparsekrig.models.families.tabulated import CustomFunction, Tabulated
from sparsekrig.models.families.truncated_power import TruncatedPower
from sparsekrig.models.families.unbounded import Linear, Power
from sparsekrig.models.families.wendland import Askey, GeneralizedWendland, Wendland, WendlandHole
from sparsekrig.models.family import CompactFamily, Family
from sparsekrig.models.model import MODEL_TYPES, AnyModel, Model, Structure, Term, parse_model
from sparsekrig.models.multivariate import Coregionalisation, VectorField
from sparsekrig.models.validity.verdict import CounterExample, Repair, Verdict
from sparsekrig.models.variation import Variation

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
    "Linear",
    "Matern",
    "Model",
    "Nugget",
    "Pentaspherical",
    "PiecewisePolynomial",
    "Power",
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
    "Variation",
    "VectorField",
    "Verdict",
    "Wave",
    "Wendland",
    "WendlandHole",
    "parse_model",
]
