"""The Spartan model: the field whose energy penalises fluctuation, gradient and curvature."""

import cmath
import math
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from sparsekrig.errors import InvalidModelError
from sparsekrig.models.families.monotone import no_density
from sparsekrig.models.family import Family, Interval, dimensions_up_to
from sparsekrig.models.limits import SLACK
from sparsekrig.numerics.hankel import Integrand, hankel
from sparsekrig.numerics.quadrature import in_blocks, on_panels
from sparsekrig.numerics.special import log_hankel_constant
from sparsekrig.schema import Floats


def cutoff_limit(eta1: float) -> float:
    """Return the first zero of 1 + eta1 x² + x⁴, below which the band must end; inf if there is none."""
    return math.inf if eta1 > -2 else math.sqrt(2 / (math.sqrt(eta1 * eta1 - 4) - eta1))


def _polynomial(eta1: float, x: Floats) -> Floats:
    return ((1 - x) * (1 + x)) ** 2 + (2 + eta1) * x * x  # this form does not cancel near eta1 = -2


def _growth(eta1: float) -> complex:
    """Return v, where the polynomial is (x² + e^(2v)) (x² + e^(-2v))."""
    half = math.sqrt(abs(eta1 - 2)) / 2
    return complex(math.asinh(half)) if eta1 >= 2 else 1j * math.atan2(half, math.sqrt(2 + eta1) / 2)


@lru_cache(maxsize=64)
def _band(eta1: float, cutoff: float) -> Integrand:
    """Return 1 / polynomial on the band, with panels that shorten near its poles."""
    poles = np.roots([1, 0, eta1, 0, 1]) if eta1 > -2 else np.array([cutoff_limit(eta1)])
    knots = [0.0]
    while knots[-1] < cutoff:
        knots.append(min(knots[-1] + max(np.abs(poles - knots[-1]).min() / 2, 1e-15), cutoff))
    peak = float(poles.real.max())
    singular = [0.0, cutoff, *([peak] if eta1 < 0 and peak < cutoff else [])]
    return Integrand(lambda x: 1 / _polynomial(eta1, x), np.array(knots), singular)


def _bessel_k(order: float, z: np.ndarray) -> np.ndarray:
    """Return z ** order * K_order(z), also at 0."""
    values = np.where(z.real < 690, z**order * scipy.special.kv(order, z), 0.0)
    return np.where(np.abs(z) < 1e-100, 2 ** (order - 1) * math.gamma(order), values) if order > 0 else values


def _infinite_band(eta1: float, dim: int, t: Floats, order: int) -> Floats:
    """Return D ** order of φ, a difference of two Bessel terms with rates e^(-v) and e^v.

    Where they cancel, it is their derivative's integral instead: a mixture of Matérn functions.
    """
    v = _growth(eta1)
    x, weights = on_panels(np.linspace(0, 1, 2 + int(abs(v) / 0.8)), 12)
    if v.imag:  # the other half of the nodes gives the conjugates
        x, weights = x[x < 0.5], 2 * weights[x < 0.5]
    rates = np.exp((v if v.imag else v.real) * (2 * x - 1))
    weights = weights * rates ** (dim - 2)
    nu = 2 - dim / 2
    values = np.empty_like(t)
    near = 2 * abs(cmath.sinh(v)) * t <= 1
    mixed = weights * rates ** (2 * order)
    values[near] = in_blocks(
        lambda u: (_bessel_k(nu - order, u[:, None] * rates) @ mixed).real, t[near], len(x)
    )
    far = t[~near]
    slow, fast = (
        rate ** (dim - 2 + 2 * order) * _bessel_k(nu - 1 - order, rate * far) for rate in np.exp([-v, v])
    )
    values[~near] = ((slow - fast) / (2 * v)).real
    return (-1) ** order * values / (weights.sum().real * 2 ** (nu - 1) * math.gamma(nu))


class Spartan(Family):
    """Its spectrum is 1 / (1 + eta1 x² + x⁴) for x = k * range below the cutoff. eta1 < 2 oscillates."""

    formula: ClassVar[str] = "∝ ∫ from 0 to cutoff of x^(dim - 1) Ω_dim(xt) / (1 + eta1 x² + x⁴) dx"
    source: ClassVar[str] = "Hristopulos and Elogne (2007), theorem 1, and the dimension walk of its density"
    condition: ClassVar[str] = (
        "if it is permissible (eta1 > -2, or a cutoff below the first zero of 1 + eta1 x² + x⁴; "
        "dim <= 3 without a cutoff) and d <= dim. Above dim it needs eta1 >= 2 cos(2π/(d - dim + 2)); "
        "with a cutoff, that is more than enough at d = dim + 1, and no d > dim + 2 is valid"
    )

    type: Literal["spartan"] = "spartan"
    eta1: float = Field(1.0, ge=-1e8, le=1e8, description="The weight of the gradient.")
    cutoff: float | None = Field(
        None, ge=1e-6, le=1e6, description="The band limit, in radians per range; null for an infinite band."
    )
    dim: int = Field(2, ge=1, le=12, description="The dimension that fixes the shape.")

    @property
    def defined(self) -> bool:
        if self.cutoff is None:
            return self.eta1 > -2 and self.dim <= 3
        return self.cutoff < cutoff_limit(self.eta1)

    def _require_defined(self) -> None:
        if not self.defined:
            raise InvalidModelError(
                "This Spartan model is not permissible: its variance is infinite.",
                remedy="Choose eta1 > -2 or a lower `cutoff`; above dim = 3 a cutoff is required.",
            )

    @property
    def smoothness(self) -> float:
        return max(4 - self.dim, 0) if self.cutoff is None else math.inf

    @property
    def decay(self) -> float:
        return math.inf if self.cutoff is None else (self.dim + 1) / 2

    @property
    def wavenumber(self) -> float:
        return self.cutoff or math.sqrt(max(2 - self.eta1, 0)) / 2

    @property
    def scales(self) -> tuple[float, float]:
        slow = math.sqrt(max(self.eta1, 1))
        return (1 / slow, slow) if self.cutoff is None else (1 / self.cutoff, max(slow, 1 / self.cutoff))

    @property
    def cost(self) -> float:
        return 50 if self.cutoff is None else 500

    @property
    def accuracy(self) -> float:
        return 2e-14 if self.cutoff is None else 1e-12

    @property
    def max_dim(self) -> float:
        if not self.defined:
            return 0
        angle = math.acos(min(max(self.eta1 / 2, -1), 1))
        extra = dimensions_up_to(2 * math.pi / angle - 2) if angle > SLACK else math.inf
        return self.dim + (extra if self.cutoff is None else min(extra, 2))

    def admits(self, dim: int) -> bool | None:
        open_case = self.defined and self.cutoff is not None and dim == self.dim + 1
        return dim <= self.max_dim or (None if open_case else False)

    def _valid_intervals(self, dim: int) -> dict[str, Interval]:
        intervals: dict[str, Interval] = {}
        if self.cutoff is not None and self.eta1 <= -2:
            intervals["cutoff"] = (0.0, 0.99 * cutoff_limit(self.eta1))
        if dim > self.dim:
            least = round(2 * math.cos(2 * math.pi / (dim - self.dim + 2)), 15)
        else:  # the bound itself is not permissible
            band = min(self.cutoff or 1.0, 1.0)
            least = -0.9995 * (band**2 + band**-2)
        return {"eta1": (least, math.inf)} | intervals | {"dim": (dim, math.inf)}

    @property
    def variance_per_eta0(self) -> float:
        """The sill that the energy's scale eta0 = 1 gives."""
        self._require_defined()
        if self.cutoff is not None:
            return float(hankel(_band(self.eta1, self.cutoff), np.zeros(1), self.dim).value[0])
        if self.dim == 2:
            v = _growth(self.eta1)
            return (2 * v / cmath.sinh(2 * v) if v else 1 + 0j).real / (4 * math.pi)
        return 1 / (math.sqrt(2 + self.eta1) * (2 if self.dim == 1 else 4 * math.pi))

    @property
    def eta0(self) -> float:
        """The scale of the energy that corresponds to the sill."""
        return self.sill / self.variance_per_eta0

    def with_eta0(self, eta0: float) -> "Spartan":
        """Return the model with the sill that `eta0` gives."""
        return self.replace(sill=eta0 * self.variance_per_eta0)

    def _profile(self, t: Floats) -> Floats:
        return self._derivative(t, 0)

    def _derivative(self, t: Floats, order: int) -> Floats:
        self._require_defined()
        if self.cutoff is None:
            return _infinite_band(self.eta1, self.dim, t, order)
        # D raises the dimension of a Hankel transform by two.
        raised = hankel(_band(self.eta1, self.cutoff), t, self.dim + 2 * order).value
        return (-2 * math.pi) ** order * raised / self.variance_per_eta0

    def _density(self, k: Floats, dim: int) -> Floats | None:
        scale = 1 / ((2 * math.pi) ** self.dim * self.variance_per_eta0)
        if dim == self.dim:
            return np.where(k < (self.cutoff or math.inf), scale / _polynomial(self.eta1, k), 0.0)
        if self.cutoff is None:
            return None
        if dim > self.dim + 1:
            raise no_density(self.type, f"in {dim}-D the end of its band concentrates it on a sphere")
        return scale * np.array([self._projected(x, self.cutoff, self.dim - dim) for x in k])

    def _projected(self, k: float, cutoff: float, drop: int) -> float:
        """Return the band integrated over `drop` dimensions; for -1, Abel's inversion."""
        if k >= cutoff:
            return 0.0
        knots = _band(self.eta1, cutoff).knots
        v, weights = on_panels(np.sqrt(np.append(0, knots[knots > k] ** 2 - k * k)), 24)
        x = np.hypot(k, v)
        if drop > 0:
            sphere = (2 * math.pi) ** drop * math.exp(log_hankel_constant(drop))
            return float(sphere * weights @ (v ** (drop - 1) / _polynomial(self.eta1, x)))
        step = 1 / (_polynomial(self.eta1, np.array(cutoff)) * math.sqrt(cutoff**2 - k * k))
        return (
            float(step + weights @ ((2 * self.eta1 + 4 * x * x) / _polynomial(self.eta1, x) ** 2)) / math.pi
        )
