"""Tsay and Tiao's extended autocorrelation function."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxts.backend import lax, matmul, xp
from jaxts.recursions.linalg import dot
from jaxts.recursions.polynomials import delay
from jaxts.stats.correlation import autoregressions
from jaxts.stats.guard import Outcome
from jaxts.stats.missing import all_or_nothing, centre, mean_value, rows_lost, unit_scale
from jaxts.stats.transforms import lag_matrix


class Extended(NamedTuple):
    """(p, q) tables, and the suggested (p, q)."""

    values: Array
    significant: Array
    order: Array


def eacf(y: Array, max_p: int, max_q: int) -> Outcome:
    """Entry (p, q) is the lag q + 1 autocorrelation left by an AR(p) iterated q + 1 times."""
    y = unit_scale(y - mean_value(y))
    coefficients = autoregressions(y, max_p + max_q + 1, constant=False)
    polynomials = xp.pad(-coefficients, ((0, 0), (1, 0)), constant_values=1)
    past = xp.column_stack([y, lag_matrix(y, max_p)])
    inside = xp.arange(max_p + 1) <= xp.arange(max_p + 1)[:, None]
    usable = xp.cumsum(xp.isnan(past.T), axis=0) == 0

    def iterate(polynomials: Array, lag: Array) -> tuple[Array, Array]:
        # Each order takes the next one's polynomial, with the top lag cancelled by its own.
        top = xp.diagonal(polynomials, 1)
        ratio = xp.roll(top, -1) / top
        polynomials = xp.roll(polynomials, -1, axis=0) - ratio[:, None] * delay(polynomials, 1)
        weights = xp.concatenate(
            [xp.eye(1, max_p + 1, dtype=y.dtype), polynomials[:max_p, : max_p + 1]]
        )
        filtered = matmul(xp.where(inside, weights, 0), xp.nan_to_num(past.T))
        return polynomials, lax.map(
            lambda w: _autocorrelation(w, lag), xp.where(usable, filtered, xp.nan)
        )

    values = all_or_nothing(lax.scan(iterate, polynomials, xp.arange(1, max_q + 2))[1].T)
    count = centre(y)[1]
    rows = count - np.indices(values.shape).sum(axis=0).astype(y.dtype) - 1
    tables = Extended(values, xp.abs(values) >= 2 / xp.sqrt(rows), _vertex(values, count))
    return Outcome(tables, rows_lost(y, max_p + max_q + 1))


def _autocorrelation(w: Array, lag: Array) -> Array:
    paired = ~xp.isnan(w + xp.roll(w, lag)) & (xp.arange(w.size) >= lag)
    w, count = centre(w)
    gamma = dot(w, xp.where(paired, xp.roll(w, lag), 0)) / (paired.sum() + lag).astype(w.dtype)
    return gamma * count / dot(w, w)


def _vertex(values: Array, count: Array) -> Array:
    """The corner whose triangle of zeros costs least.

    An entry costs what its squared t ratio exceeds 4 by, and counts for less the further
    it is from the corner, since some of so many are large by chance. Each term of the
    model costs 4. These weights found the true order most often on simulated series.
    """
    p, q = np.indices(values.shape)
    down, across = p - p[..., None, None], q - q[..., None, None]
    weights = np.where((down >= 0) & (across >= down), 0.3 ** np.abs(across), 0)
    excess = xp.clip(count * values**2 - 4, 0, 30)
    cost = xp.sum(weights.astype(values.dtype) * excess, axis=(2, 3)) + 4 * (p + q).astype(
        values.dtype
    )
    return xp.stack(xp.unravel_index(xp.argmin(cost), values.shape))
