"""Distributions of shocks: Student's t of variance 1, and any other from its density alone."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxts.annotations import Floats
from jaxts.backend import follows_arguments, lax, xp
from jaxts.filters.linalg import dot, with_rank

_SHIFTS = np.arange(0, 24, 2)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
# Evenly spaced in the inverse hyperbolic sine, these reach far into a heavy tail.
_STEP = 2**-8
_GRID = np.sinh(np.arange(-12, 12 + _STEP / 2, _STEP))


def t_log_kernel(nu: Array, x: Array) -> Array:
    """The log density, less `t_log_constant`."""
    return -(nu + 1) / 2 * xp.log1p(x**2 / (nu - 2))


def t_log_constant(nu: Array) -> Array:
    """The log of Gamma((nu + 1) / 2) / (Gamma(nu / 2) sqrt(pi (nu - 2))).

    A difference of log gammas loses its digits as nu grows. So this is Stirling's series
    for the ratio at nu + 24, brought down by the gamma function's recurrence.
    """
    far = 1 / (nu + 24)
    series = far * (-1 / 4 + far**2 * (1 / 24 + far**2 * (-1 / 20 + far**2 * 17 / 112)))
    shifts = with_rank(xp.asarray(_SHIFTS, nu.dtype), nu.ndim + 1)
    steps = xp.log1p(1 / (nu[..., None] + shifts)).sum(axis=-1)
    return series - steps + (xp.log1p(26 / (nu - 2)) - math.log(2 * math.pi)) / 2


@follows_arguments
def t_quantile(nu: Floats, probability: Floats | float) -> Floats:
    """It is differentiable in nu, as JAX's incomplete beta function is not.

    With x = sqrt(nu - 2) tan(angle), the angle's density is a power of its cosine. The
    integral of that is concave, so Newton's method rises to the root from zero.
    """
    nu = xp.asarray(nu)
    probability = xp.asarray(probability, nu.dtype)
    nodes, weights = (xp.asarray(x / 2, nu.dtype) for x in (_NODES + 1, _WEIGHTS))
    target = abs(probability - 0.5) / (xp.exp(t_log_constant(nu)) * xp.sqrt(nu - 2))

    def density(angles: Array) -> Array:
        return xp.exp((1 - nu[..., None]) / 2 * xp.log1p(xp.tan(angles) ** 2))

    def improve(_: Array, angle: Array) -> Array:
        area = angle * dot(density(angle[..., None] * with_rank(nodes, nu.ndim + 1)), weights)
        return angle + (target - area) / density(angle[..., None])[..., 0]

    angle = lax.fori_loop(0, 40, improve, xp.zeros_like(nu))
    return xp.sign(probability - 0.5) * xp.sqrt(nu - 2) * xp.tan(angle)


def masses(log_density: Callable[[Array], Array], dtype: np.dtype) -> tuple[Array, Array]:
    """Points and their probabilities, by the trapezoid rule."""
    points = xp.asarray(_GRID, dtype)
    density = xp.exp(log_density(points))
    # Far out, a formula may overflow where its density has long been zero.
    density = xp.where(xp.isnan(density) & (xp.abs(points) > 30), 0, density)
    return points, density * xp.hypot(1, points) * _STEP


def quantiles(log_density: Callable[[Array], Array], probabilities: Array) -> Array:
    """By interpolation in the distribution function. It is differentiable."""
    points, mass = masses(log_density, probabilities.dtype)
    below = (xp.cumsum(mass) - mass / 2) / mass.sum()
    return xp.where(xp.isnan(below[0]), xp.nan, xp.interp(probabilities, below, points))
