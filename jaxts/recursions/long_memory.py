"""Exact autocovariances of fractionally integrated autoregressions."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.recursions.linalg import dot, qr
from jaxts.recursions.partials import is_stable
from jaxts.recursions.polynomials import divide

# The trapezoid rule in log t. The integrand is analytic within pi / 2 of the real
# line, so the error is near exp(-pi^2 / step), wherever the AR roots lie.
_STEP = 0.25
_NODES = np.exp(np.arange(-60, 4, _STEP))


def fractional_autocovariance(ar: Array, d: Array, lags: int) -> Array:
    """Autocovariances 0 to `lags` of x, where ar(B) (1 - B)^d x has variance 1.

    With z = ar(B) x, the cross-covariances c[k] = cov(z[t + k], x[t]) obey the AR
    recursion backwards, and the autocovariances obey it forwards. Both directions
    are stable, and no roots are needed, so repeated ones are no special case.
    The result is NaN if the process is not stationary.
    """
    order = ar.size - 1
    last = max(lags, order + 1)
    noise = noise_autocovariance(d, last + order)
    valid = (jnp.abs(d) < 0.5) & is_stable(ar)
    if order == 0:
        return jnp.where(valid, noise[: lags + 1], jnp.nan)
    far = _cross_covariance(ar, d, noise[last + 1 :], last + 1)[::-1]
    cross = _continue(ar, far, noise[last::-1])[::-1]
    row, column = np.indices((order + 1, order + 1))
    system = jnp.zeros(row.shape, ar.dtype).at[row, np.abs(row - column)].add(ar[column])
    root, inverse = qr(jnp.concatenate([system.T, cross[None, : order + 1]]))
    first = dot(inverse[:-1, :-1], root[:-1, -1])
    gamma = jnp.concatenate([first, _continue(ar, first[1:], cross[order + 1 :])])
    return jnp.where(valid, gamma[: lags + 1], jnp.nan)


def noise_autocovariance(d: Array, lags: int) -> Array:
    """Those of fractional noise, which has no AR or MA terms."""
    lag = jnp.arange(2, lags + 1, dtype=d.dtype)
    variance = jnp.exp(lax.lgamma(1 - 2 * d) - 2 * lax.lgamma(1 - d))
    correlations = d / (1 - d) * running_product((2 * d - 1) / (lag - d))
    return variance * jnp.pad(correlations, (1, 0), constant_values=1)


def running_product(changes: Array) -> Array:
    """1, then the products of 1 + changes. The derivatives of `cumprod` compile slowly."""
    return jnp.exp(jnp.pad(jnp.cumsum(jnp.log1p(changes)), (1, 0)))


def _cross_covariance(ar: Array, d: Array, noise: Array, first: int) -> Array:
    """c[k] from lag `first` on, given the noise's autocovariances at those lags.

    Those are a mixture of geometric sequences, by the beta integral, so
    c[k] = sin(pi d) / pi * integral of exp(-t (k + d)) (1 - exp(-t))^(-2d) / ar(exp(-t)).
    Taking out 1 / ar(1) removes the singularity at t = 0.
    """
    t = jnp.asarray(_NODES, ar.dtype)
    change = dot(jnp.expm1(-t[:, None] * jnp.arange(ar.size, dtype=ar.dtype)), ar)
    total = ar.sum()
    density = t * (-jnp.expm1(-t)) ** (-2 * d) * -change / (total * (total + change))
    lag = first + jnp.arange(noise.size, dtype=ar.dtype)
    integral = _STEP * dot(jnp.exp(-(lag[:, None] + d) * t), density)
    return noise / total + jnp.sin(jnp.pi * d) / jnp.pi * integral


def _continue(ar: Array, before: Array, forcing: Array) -> Array:
    """Solve ar(B) y = forcing, given the values just before."""
    head = jnp.convolve(ar, before, precision="highest")[: before.size]
    return divide(ar, jnp.concatenate([head, forcing]))[before.size :]
