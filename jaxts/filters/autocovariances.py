"""Autocovariances and partial autocorrelations of ARMA processes, by the Levinson recursions.

A polynomial has its roots outside the unit circle exactly when all its partials
lie in (-1, 1). The recursions carry it beside its reversal, so that every step
has the same shape.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxts.annotations import PyTree
from jaxts.backend import lax, xp
from jaxts.backend.platforms import unrolled
from jaxts.filters.linalg import dot
from jaxts.filters.polynomials import Factor, degree, delay, expand, impulse, multiply, resize

Pair = tuple[Array, Array]


def step_up(forward: Array, backward: Array, partial: Array) -> Pair:
    """Raise the order of a polynomial and its reversal by one."""
    backward = delay(backward, 1)
    return forward - partial * backward, backward - partial * forward


def step_down(forward: Array, backward: Array, partial: Array) -> Pair:
    """Undo `step_up`, but for a factor of 1 - partial^2. The pair may have any scale."""
    # Near a unit root the terms all but cancel, which would magnify a product's rounding.
    # There `whole` is 1 or -1, so its product is exact, and the remainder's is small.
    whole = xp.round(partial)
    lower = (forward + whole * backward) + (partial - whole) * backward
    return lower, delay((backward + whole * forward) + (partial - whole) * forward, -1)


def from_partials(partials: Array) -> Array:
    """The autoregressive polynomial with these partial autocorrelations."""
    if partials.size <= 2:
        first = partials[:1] * (1 - partials[1:].sum())
        return xp.concatenate([xp.ones(1, partials.dtype), -first, -partials[1:]])
    one = impulse(partials.size + 1, partials.dtype)
    pair, _ = lax.scan(
        lambda pair, k: (step_up(*pair, k), None), (one, one), partials, **unrolled()
    )
    return pair[0]


def to_partials(polynomial: Array, limit: float | None = None) -> Array:
    """The inverse of `from_partials`, with each partial clipped to `limit` if given."""

    def down(pair: Pair, _: None) -> tuple[Pair, Array]:
        forward, backward = pair
        partial = -backward[0] if limit is None else xp.clip(-backward[0], -limit, limit)
        shrink = 1 / ((1 - partial) * (1 + partial))
        lower = step_down(forward, backward, partial)
        return (lower[0] * shrink, lower[1] * shrink), partial

    if polynomial.size == 1:
        return polynomial[:0]
    return short_scan(down, (polynomial, polynomial[::-1]), None, polynomial.size - 1)[1][::-1]


def is_stable(polynomial: Array, radius: Array | float = 1.0) -> Array:
    """Whether every inverse root is smaller in modulus than `radius`."""
    powers = xp.arange(polynomial.size, dtype=polynomial.dtype)
    return xp.all(xp.abs(to_partials(polynomial / radius**powers)) < 1)


def ar_autocovariance(polynomial: Array, lags: int) -> Array:
    """Autocovariances 0 to `lags` of an AR process with shocks of variance 1.

    They are NaN if the process is not stationary.
    """
    order = polynomial.size - 1
    if order == 0:
        return impulse(lags + 1, polynomial.dtype)
    partials = to_partials(polynomial)
    unexplained = (1 - partials) * (1 + partials)
    variance = xp.exp(-xp.sum(xp.log(unexplained)))

    def step(state: tuple[Pair, Array, Array], partial: Array) -> tuple[PyTree, Array]:
        pair, recent, error = state
        value = partial * error - dot(pair[0][1:], recent)
        recent = xp.concatenate([value[None], recent[:-1]])
        return (step_up(*pair, partial), recent, error * (1 - partial) * (1 + partial)), value

    one = impulse(order + 1, polynomial.dtype)
    count = max(lags, order)
    start = (one, one), one[:-1], one[0]
    _, correlations = short_scan(step, start, xp.pad(partials, (0, count - order)), count)
    return variance * xp.concatenate([one[:1], correlations[:lags]])


def causal_part(polynomial: Array, moments: Array) -> Array:
    """The x of the same degree as a, with x(B) / a(B) + x(1/B) / a(1/B) = m(B) / a(B) a(1/B).

    `moments` are the symmetric m's coefficients from lag 0. Each step down removes the top
    one along with a's, as in Euclid's algorithm. The result is NaN unless a is stable.
    """
    order = polynomial.size - 1
    one = impulse(order + 1, polynomial.dtype)

    def down(state: tuple[Array, Array, Array], _: None) -> tuple[PyTree, Pair]:
        forward, backward, rest = state
        partial, share = -backward[0] / forward[0], rest[0] / forward[0]
        lower = step_down(forward, backward, partial)
        return (*lower, delay(rest - share * forward, -1)), (partial, share)

    def up(pair: Pair, row: tuple[Array, Array, Array]) -> tuple[Pair, None]:
        partial, share, lag = row
        forward, backward = step_up(*pair, -partial)
        forward = forward + xp.where(xp.arange(order + 1) == lag, share, 0)
        return (forward, backward + share * one), None

    start = polynomial, polynomial[::-1], (moments * (1 - one / 2))[::-1]
    (forward, _, rest), (partials, shares) = short_scan(down, start, None, order)
    first = one * xp.where(xp.all(xp.abs(partials) < 1), rest[0] / forward[0], xp.nan)
    rows = partials[::-1], shares[::-1], xp.arange(1, order + 1)
    return short_scan(up, (first, first), rows, order)[0][0]


def durbin_levinson(autocovariance: Array) -> Array:
    """Partial autocorrelations from lag 1, given autocovariances from lag 0."""

    def step(state: tuple[Pair, Array], _: None) -> tuple[PyTree, Array]:
        pair, error = state
        partial = dot(pair[1][:-1], autocovariance[1:]) / error
        return (step_up(*pair, partial), error * (1 - partial) * (1 + partial)), partial

    one = impulse(autocovariance.size, autocovariance.dtype)
    return lax.scan(step, ((one, one), autocovariance[0]), length=one.size - 1)[1]


def short_scan(
    step: Callable[..., PyTree], state: PyTree, xs: PyTree, length: int
) -> tuple[PyTree, PyTree]:
    """`lax.scan`. For the commonest orders a loop costs more than its work."""
    if length > 2:
        return lax.scan(step, state, xs, length=length, **unrolled())
    outputs = []
    for i in range(length):
        state, output = step(state, jax.tree.map(lambda x, i=i: x[i], xs))
        outputs.append(output)
    return state, jax.tree.map(lambda *each: xp.stack(each), *outputs)


def filter_autocovariance(ma: Sequence[Factor], autocovariance: Array) -> Array:
    """Autocovariances after an MA filter: its degree fewer than were given."""
    q = degree(ma)
    both_sides = xp.concatenate([autocovariance[q:0:-1], autocovariance])
    return multiply(ma, multiply(ma, both_sides), lead=True)[q : autocovariance.size]


def arma_autocovariance(
    ar: Sequence[Factor], ma: Sequence[Factor], lags: int, dtype: np.dtype
) -> Array:
    """Autocovariances 0 to `lags` for shocks of variance 1; NaN if not stationary."""
    if not ar:
        return multiply(ma, resize(expand(ma, dtype), lags + degree(ma) + 1), lead=True)[: lags + 1]
    return filter_autocovariance(ma, ar_autocovariance(expand(ar, dtype), lags + degree(ma)))


def stationary_start(
    ar: Sequence[Factor], ma: Sequence[Factor], size: int, dtype: np.dtype
) -> tuple[Array, Array]:
    """The variance, and ar(B) of the autocovariances at lags 1 to `size`, for sigma2 = 1."""
    if ar and degree(ar) == size:
        # This takes half the work of the autocovariances, unless the AR part is the shorter.
        polynomial = expand(ar, dtype)
        half = causal_part(polynomial, arma_autocovariance([], ma, size, dtype))
        variance, tail = 2 * half[0], half[1:] - half[0] * polynomial[1:]
    else:
        gamma = arma_autocovariance(ar, ma, size, dtype)
        variance, tail = gamma[0], multiply(ar, gamma[1:])
    return (variance + _noise_floor(ma, dtype) if degree(ma) > 1 else variance), tail


def start_or_zero(
    ar: Sequence[Factor], ma: Sequence[Factor], size: int, dtype: np.dtype
) -> tuple[Array, Array]:
    """`stationary_start`, with a variance of 0 where rounding fails it for stable factors."""
    if degree(ar) <= 1:
        return stationary_start(ar, ma, size, dtype)
    still = [Factor(lags, lax.stop_gradient(weights)) for lags, weights in ar]
    exists = xp.isfinite(stationary_start(still, [], size, dtype)[0])
    # Replacing the weights, and not only the result, keeps NaN out of the gradient.
    safe = [Factor(lags, xp.where(exists, weights, 0)) for lags, weights in ar]
    variance, tail = stationary_start(safe, ma, size, dtype)
    is_stationary = xp.array([is_stable(expand([factor], dtype)) for factor in still]).all()
    return xp.where(exists, variance, xp.where(is_stationary, 0, xp.nan)), tail


def _noise_floor(ma: Sequence[Factor], dtype: np.dtype) -> Array:
    """The variance of white noise that the exact filter adds, a few roundings of the MA part's.

    At a repeated root on the unit circle the spectrum is so flat and low that rounding the
    autocovariances can make it negative, and on a long series the filter then diverges.
    """
    polynomial = expand(ma, dtype)
    terms = sum(xp.sum(weights != 0, dtype=dtype) for _, weights in ma)
    return xp.maximum(3, 0.75 * terms) * xp.finfo(dtype).eps * dot(polynomial, polynomial)
