"""The exact ARFIMA likelihood in n log n time, for complete data.

Fractional noise z has a Cholesky factor in closed form, which one FFT applies. The ARMA
filter, started from zeros, recovers z but for r = max(p, q) terms from before the sample.
So the covariance of its output is that of z plus a matrix of rank 2r.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.annotations import PyTree
from jaxts.backend import fourier
from jaxts.filters.autocovariances import step_up
from jaxts.filters.linalg import outer, repeat
from jaxts.filters.long_memory import next_partial, noise_autocovariance, running_product
from jaxts.filters.polynomials import (
    Factor,
    convolve,
    degree,
    delay,
    divide,
    expand,
    multiply,
    resize,
)
from jaxts.filters.scans import Totals

# A pivot that is less of its diagonal entry has lost too many digits. That happens where an
# MA root is inside the circle, or several roots are nearly on it.
_LEAST_SHARE = 1e-6
# Steps between transforms. It balances their cost against the steps' own.
_BLOCK = 256


def arfima_totals(
    ar: Sequence[Factor],
    ma: Sequence[Factor],
    d: Array,
    autocovariance: Array,
    columns: Array,
    length: Array,
) -> tuple[Totals, Array]:
    """The sums of the innovations of (column, time), and whether they are accurate."""
    order = max(degree(ar), degree(ma))
    size = columns.shape[1]
    dtype = columns.dtype
    noise = noise_autocovariance(d, size)
    starts = jnp.eye(order, size, dtype=dtype)
    # With S for `starts`, the covariances of ar(B) u and ma(B) z differ by S'A + A'S.
    across = _first_rows(ar, autocovariance, starts) - _first_rows(ma, noise, starts)
    across = jnp.where(jnp.arange(size) < order, across / 2, across)
    rows = jnp.concatenate([starts, across, jax.vmap(lambda x: multiply(ar, x))(columns)])
    rows = jax.vmap(lambda x: divide(expand(ma, dtype), x))(rows)
    errors, variances = _innovations(d, noise[0], rows)
    inside = jnp.arange(size, dtype=length.dtype) < length
    white = jnp.where(inside, errors / jnp.sqrt(variances)[None], 0)
    swap = jnp.eye(2 * order, k=order, dtype=dtype) + jnp.eye(2 * order, k=-order, dtype=dtype)
    gram = jnp.matmul(white, white.T, precision="highest") + jnp.pad(swap, (0, len(columns)))
    left = _eliminate(gram, 2 * order)
    pivots = jnp.abs(jnp.diagonal(left))
    logdet = jnp.log(pivots[: 2 * order]).sum() + jnp.where(inside, jnp.log(variances), 0).sum()
    accurate = (pivots >= _LEAST_SHARE * jnp.diagonal(gram)).all() & jnp.isfinite(logdet)
    return Totals(left[2 * order :, 2 * order :], logdet, length.astype(dtype)), accurate


def _first_rows(factors: Sequence[Factor], autocovariance: Array, starts: Array) -> Array:
    """Those of the covariance of a process that is filtered from zeros."""
    order, size = starts.shape
    toeplitz = autocovariance[jnp.abs(jnp.arange(order)[:, None] - jnp.arange(size)[None])]
    by_row = jax.vmap(lambda x: multiply(factors, x))
    return by_row(by_row(toeplitz.T).T) if order else toeplitz


def _innovations(d: Array, variance: Array, rows: Array) -> tuple[Array, Array]:
    """One-step errors under fractional noise of this variance, and their variances.

    Hosking's predictor of order t has the weights of (1 - B)^d, each times
    w[t - lag] / w[t], where w[t] = Gamma(t + 1 - d) / t!. Its partials are d / (t - d).
    """
    time = jnp.arange(1, rows.shape[1], dtype=d.dtype)
    weights = running_product(-d / time)
    differencing = jnp.pad(-d * running_product(-(1 + d) / time[1:]), (1, 0), constant_values=1)
    errors = convolve(differencing, rows * weights[None]) / weights[None]
    return errors, variance * running_product(-((d / (time - d)) ** 2))


def _eliminate(matrix: Array, count: int) -> Array:
    """The first `count` pivots on the diagonal, and after them their Schur complement."""
    index = jnp.arange(len(matrix))

    def step(j: Array | int, rest: Array) -> Array:
        row = jnp.where(index > j, rest[j], 0)
        return rest - outer(row, row) / rest[j, j]

    return repeat(count, step, matrix)


def levinson_in_blocks(autocovariance: Array, values: Array) -> tuple[Array, Array, Array]:
    """Durbin-Levinson's errors, variances and mask, touching the long polynomials once a block.

    Filtered by the two polynomials of order k, the values give the error at time k,
    and the autocovariances give the next partial. Filtered series step up just as the
    polynomials do, so a block needs only short windows of them. Its steps multiply to
    one 2 x 2 matrix of short polynomials, which is applied through the FFT.
    """
    count = len(values)
    size = min(unit << ((count - 1) // unit).bit_length() for unit in (2, 3))
    series = fourier.rfft(jnp.vstack([autocovariance[:count], values.T]), size)
    identity = resize(jnp.eye(2, dtype=values.dtype)[..., None], _BLOCK + 1)

    def step(state: tuple[PyTree, PyTree], time: Array) -> tuple[PyTree, tuple[Array, Array]]:
        (forward, backward), (top, bottom) = state
        ahead, variance = delay(forward, -1), backward[0, 0]
        partial = jnp.where(time < count - 1, next_partial(ahead[0, 0], variance), 0)
        windows = ahead - partial * backward, backward - partial * ahead
        return (windows, step_up(top, bottom, partial)), (forward[1:, 0], variance)

    def block(pair: Array, first: Array) -> tuple[Array, tuple[Array, Array]]:
        filtered = resize(fourier.irfft(pair[:, None] * series[None], size), size + _BLOCK)
        windows = lax.dynamic_slice_in_dim(filtered, first, _BLOCK + 1, axis=2)
        start = tuple(windows), tuple(identity)
        (_, rows), outputs = lax.scan(step, start, first + jnp.arange(_BLOCK))
        matrix = fourier.rfft(jnp.stack(rows), size)
        return matrix[:, 0] * pair[:1] + matrix[:, 1] * pair[1:], outputs

    ones = jnp.ones((2, series.shape[1]), series.dtype)
    _, (errors, variances) = lax.scan(jax.checkpoint(block), ones, jnp.arange(0, count, _BLOCK))
    return (
        errors.reshape(-1, values.shape[1])[:count],
        variances.ravel()[:count],
        jnp.ones(count, bool),
    )
