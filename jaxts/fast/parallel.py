"""The ARMA likelihoods of complete series, with no loop over time.

Write the series as w = ma(B) x, where ar(B) x is the shocks a. Taking everything before
the sample as zero gives errors e = ar(B) w / ma(B), and then

    a = e - H K v.

Here v holds the r = max(p, q) values of x before the sample, K is the Bezout matrix of
the two polynomials, and column j of H is the impulse response of 1 / ma(B), delayed by j.
The precision P of v has a closed form (Gohberg and Semencul's). Integrating v out leaves
the least of a'a + v'Pv, and the log-determinant of P + K'H'HK less that of P.

Each function also says whether its result is accurate. It is not where that impulse
response grows fast, as it does for an MA root inside the circle or many together on it.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.backend import matmul
from jaxts.filters.linalg import congruence, dot, factor_and_invert, product
from jaxts.filters.polynomials import (
    Factor,
    degree,
    delay,
    delays,
    expand,
    impulse,
    multiply,
    resize,
)
from jaxts.filters.scans import Totals


def exact_totals(
    ar: Sequence[Factor], ma: Sequence[Factor], values: Array, length: Array
) -> tuple[Totals, Array]:
    """The totals of the first `length` of the stationary `values`, which are (column, time)."""
    size = max(degree(ar), degree(ma), 1)
    inside = jnp.arange(values.shape[1], dtype=length.dtype) < length
    errors, response, accurate = unfilter(ma, jnp.where(inside, multiply(ar, values), 0))
    errors, response = jnp.where(inside, errors, 0), jnp.where(inside, response, 0)
    precision, bezout = presample_matrices(ar, ma, size, values.dtype)

    responses = delays(response, size)
    information = precision + congruence(bezout.T, _delayed_gram(response, size, length))
    inverses, pivots, logdets = jax.vmap(factor_and_invert)(jnp.stack([information, precision]))
    scores = product(product(errors, responses.T), bezout)
    presample = product(scores, inverses[0])
    # An inverse alone leaves a residual, which the derivatives would magnify.
    presample += product(scores - product(presample, information), inverses[0])

    # Subtracting the presample's share from the errors' squares would cancel their digits.
    carried = product(product(presample, bezout.T), responses)
    gram = _gram(jnp.where(inside, errors - carried, 0)) + congruence(presample, precision)
    sums = Totals(gram, logdets[0] - logdets[1], inside.sum(dtype=values.dtype))

    eps = jnp.finfo(values.dtype).eps
    accurate &= jnp.all(pivots[0] > eps**0.55 * jnp.diagonal(information)) & jnp.all(pivots[1] > 0)
    accurate &= dot(response, response) < values.shape[1] * eps**-0.45
    return sums, accurate | _undefined([*ar, *ma])


def conditional_totals(
    ar: Sequence[Factor], ma: Sequence[Factor], values: Array, length: Array, wait: int
) -> tuple[Totals, Array]:
    """The same, with the first `wait` values taken as given and their shocks as zero."""
    time = jnp.arange(values.shape[1], dtype=length.dtype)
    counted = (time >= wait) & (time < length)
    errors, _, accurate = unfilter(ma, jnp.where(counted, multiply(ar, values), 0))
    gram = _gram(jnp.where(counted, errors, 0))
    nobs = counted.sum(dtype=values.dtype)
    return Totals(gram, jnp.zeros_like(nobs), nobs), accurate | _undefined([*ar, *ma])


def spacing(lags: Sequence[int]) -> int:
    """The greatest s for which these lags make a polynomial in B^s."""
    return math.gcd(*lags)


def _undefined(factors: Sequence[Factor]) -> Array:
    """No method does better with such weights, so they must not slow a batch down."""
    return jnp.any(jnp.array([jnp.isnan(weights).any() for _, weights in factors], bool))


def unfilter(ma: Sequence[Factor], values: Array) -> tuple[Array, Array, Array]:
    """values / ma(B), the impulse response, and whether the division was accurate."""
    one = impulse(values.shape[-1], values.dtype)
    response = one
    for factor in ma:
        values, response = _divide(factor, values), _divide(factor, response)
    # What is left of the impulse is the relative error of the filter that was applied.
    left = multiply(ma, response) - one
    return values, response, dot(left, left) < jnp.finfo(values.dtype).eps ** 1.1


def _divide(factor: Factor, x: Array) -> Array:
    """x / factor(B), by cyclic reduction.

    c(B) c(-B) is a polynomial in B^2 of the same degree. So 1 / c(B) is c(-B) over a
    polynomial with twice the stride, which in the end is longer than the series.
    """
    stride = spacing(factor.lags)
    dense = Factor(tuple(lag // stride for lag in factor.lags), lax.stop_gradient(factor.weights))
    polynomial, stages = expand([dense], x.dtype), []
    while stride < x.shape[-1]:
        mirrored = jnp.where(jnp.arange(polynomial.size) % 2 == 1, -polynomial, polynomial)
        stages.append(Factor(tuple(stride * j for j in range(1, polynomial.size)), mirrored[1:]))
        shifted = delays(resize(polynomial, 2 * polynomial.size), polynomial.size)
        polynomial = dot(shifted.T[::2], mirrored)
        stride = 2 * stride
    # A derivative is then one more division, and stores none of the stages' outputs.
    return lax.custom_linear_solve(
        partial(multiply, [factor]),
        x,
        solve=lambda _, x: multiply(stages, x),
        transpose_solve=lambda _, x: multiply(stages, x, lead=True),
    )


def presample_matrices(
    ar: Sequence[Factor], ma: Sequence[Factor], size: int, dtype: jnp.dtype
) -> tuple[Array, Array]:
    """P and K, from how each polynomial acts on the values within the sample and before it."""

    def action(factors: Sequence[Factor]) -> tuple[Array, Array]:
        dense = resize(expand(factors, dtype), size + 1)
        return delays(dense[:-1], size).T, _hankel(dense[1:])

    ar_within, ar_before = action(ar)
    ma_within, ma_before = action(ma)
    precision = product(ar_within.T, ar_within) - product(ar_before, ar_before)
    return precision, product(ar_within, ma_before) - product(ma_within, ar_before)


def _hankel(x: Array) -> Array:
    """The matrix of x[i + j], with zeros past the end."""
    return delays(x[::-1], x.size)[:, ::-1]


def _delayed_gram(response: Array, size: int, length: Array) -> Array:
    """H'H from `size` lagged products: a Toeplitz matrix, less the rows past the sample's end."""
    upper = delays(dot(delays(response, size), response), size)
    last = lax.dynamic_slice_in_dim(jnp.pad(response, (size, 0)), jnp.maximum(length, 0), size)
    beyond = delays(delay(last[::-1], 1), size)
    return upper + jnp.triu(upper, 1).T - product(beyond.T, beyond)


def _gram(rows: Array) -> Array:
    return product(rows, rows.T) if len(rows) <= 8 else matmul(rows, rows.T)
