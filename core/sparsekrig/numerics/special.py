"""Special functions in the normalised forms that correlations need."""

import math

import numpy as np
import scipy

from sparsekrig.schema import Floats


def log_hankel_constant(dim: float) -> float:
    """Return log c_d, where c_d = 2 / ((4π)^(d/2) Γ(d/2)) turns a radial integral into a density."""
    return math.log(2) - dim / 2 * math.log(4 * math.pi) - math.lgamma(dim / 2)


def omega(dim: float, x: Floats) -> Floats:
    """Return Ω_d(x) = Γ(d/2) (2/x)^(d/2-1) J_(d/2-1)(x), the mean of a plane wave over all directions."""
    if dim == 1:
        return np.cos(x)
    if dim == 2:
        return scipy.special.j0(x)
    if dim == 3:
        return np.divide(np.sin(x), x, out=np.ones_like(x), where=x != 0)
    nu = dim / 2 - 1
    values = np.empty_like(x)
    near = x <= math.sqrt((4 if nu < 100 else 16) * (nu + 1))
    step, series = -(x[near] ** 2) / 4, np.ones(near.sum())
    for index in range(20 if nu < 100 else 40, 0, -1):
        series = 1 + series * step / (index * (nu + index))
    values[near] = series
    if dim in range(5, 14):  # the recurrence is stable beyond the order, and much faster than J
        climbed = x > dim / 2 + 1
        far, low = x[climbed], 2 - int(dim) % 2
        previous, current = omega(low, far), omega(low + 2, far)
        for level in range(low + 2, int(dim), 2):
            previous, current = current, level * (level - 2) / far * (current - previous) / far
        values[climbed] = current
        near |= climbed
    far = x[~near]
    if nu < 100:
        values[~near] = (
            math.gamma(nu + 1)
            * (2 / far) ** nu
            * (scipy.special.j1(far) if nu == 1 else scipy.special.jv(nu, far))
        )
    else:
        bessel = scipy.special.jv(nu, far)
        with np.errstate(divide="ignore"):
            size = math.lgamma(nu + 1) + nu * np.log(2 / far) + np.log(np.abs(bessel))
        values[~near] = np.sign(bessel) * np.exp(size)
    return values


def omega_derivative(dim: float, x: Floats, order: int) -> Floats:
    """Return (d / (x dx)) ** order of Ω_d."""
    return omega(dim + 2 * order, x) / math.prod(-(dim + 2 * step) for step in range(order))


def _scaled_matern(nu: float, t: Floats) -> Floats:
    """Return e^t times the Matérn correlation, for 0 < nu <= 2."""
    if nu in (0.5, 1.5):
        return 1 + (nu - 0.5) * t
    if nu == 1:
        return t * scipy.special.k1e(t)
    if nu == 2:
        return t * (scipy.special.k1e(t) + t * scipy.special.k0e(t) / 2)
    values = 2 ** (1 - nu) / math.gamma(nu) * t**nu * scipy.special.kve(nu, t)
    return np.where(np.isfinite(values), values, 1.0)


def matern(nu: float, t: Floats) -> Floats:
    """Return 2^(1-ν) t^ν K_ν(t) / Γ(ν), climbing from low orders because the factors overflow apart."""
    u = np.clip(t, 1e-300, 1e5)
    damping = np.exp(-np.minimum(u, 600.0))
    steps = max(math.ceil(nu) - 2, 0)
    order = nu - steps
    with np.errstate(all="ignore"):
        current = _scaled_matern(order, u) * damping
        previous = _scaled_matern(order - 1, u) * damping if steps else current
        for step in range(steps):
            level = order + step
            previous, current = current, current + u * u / (4 * level * (level - 1)) * previous
        values = current * np.exp(-np.maximum(u - 600.0, 0.0))
    return np.where(t == 0, 1.0, np.where(np.isfinite(values), np.minimum(values, 1.0), 0.0))
