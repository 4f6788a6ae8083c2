"""Tsay and Tiao's extended autocorrelation function."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxts.recursions.linalg import dot
from jaxts.recursions.polynomials import delay
from jaxts.stats.basics import centre, lag_matrix
from jaxts.stats.correlation import autoregressions


class Extended(NamedTuple):
    """(p, q) tables, and the suggested (p, q)."""

    values: Array
    significant: Array
    order: Array


def eacf(y: Array, max_p: int, max_q: int) -> Extended:
    """Entry (p, q) is the lag q + 1 autocorrelation left by an AR(p) iterated q + 1 times."""
    y = y - jnp.nanmean(y)
    coefficients = autoregressions(y, max_p + max_q + 1, constant=False)
    polynomials = jnp.pad(-coefficients, ((0, 0), (1, 0)), constant_values=1)
    past = jnp.column_stack([y, lag_matrix(y, max_p)])
    inside = jnp.arange(max_p + 1) <= jnp.arange(max_p + 1)[:, None]
    usable = ~jnp.isnan(past.T) & ~jnp.isnan(y)

    def iterate(polynomials: Array, lag: Array) -> tuple[Array, Array]:
        # Each order takes the next one's polynomial, with the top lag cancelled by its own.
        top = jnp.diagonal(polynomials, 1)
        ratio = jnp.roll(top, -1) / top
        polynomials = jnp.roll(polynomials, -1, axis=0) - ratio[:, None] * delay(polynomials, 1)
        weights = jnp.concatenate(
            [jnp.eye(1, max_p + 1, dtype=y.dtype), polynomials[:max_p, : max_p + 1]]
        )
        filtered = jnp.where(inside, weights, 0) @ jnp.nan_to_num(past.T)
        return polynomials, lax.map(
            lambda w: _autocorrelation(w, lag), jnp.where(usable, filtered, jnp.nan)
        )

    values = lax.scan(iterate, polynomials, jnp.arange(1, max_q + 2))[1].T
    count = centre(y)[1]
    rows = count - np.indices(values.shape).sum(axis=0).astype(y.dtype) - 1
    return Extended(values, jnp.abs(values) >= 2 / jnp.sqrt(rows), _vertex(values, count))


def _autocorrelation(w: Array, lag: Array) -> Array:
    w, _ = centre(w)
    return dot(w, jnp.where(jnp.arange(w.size) >= lag, jnp.roll(w, lag), 0)) / dot(w, w)


def _vertex(values: Array, count: Array) -> Array:
    """The corner whose triangle of zeros costs least.

    An entry costs what its squared t ratio exceeds 4 by, and counts for less the further
    it is from the corner, since some of so many are large by chance. Each term of the
    model costs 4. These weights found the true order most often on simulated series.
    """
    p, q = np.indices(values.shape)
    down, across = p - p[..., None, None], q - q[..., None, None]
    weights = np.where((down >= 0) & (across >= down), 0.3 ** np.abs(across), 0)
    excess = jnp.clip(count * values**2 - 4, 0, 30)
    cost = jnp.sum(weights.astype(values.dtype) * excess, axis=(2, 3)) + 4 * (p + q).astype(
        values.dtype
    )
    return jnp.stack(jnp.unravel_index(jnp.argmin(cost), values.shape))
