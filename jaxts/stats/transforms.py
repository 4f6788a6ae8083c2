"""Lags, differences and returns. Each keeps the series' length, with NaN where it has no value."""

import numpy as np
from jax import Array

from jaxts.backend import uses_numpy, xp
from jaxts.recursions.differencing import FractionalDifference
from jaxts.recursions.polynomials import delay
from jaxts.stats.lag_bounds import Lags
from jaxts.stats.missing import run_lengths


def lag(y: Array, periods: Array | int) -> Array:
    """The series `periods` earlier, and NaN where that is outside it."""
    size = y.shape[-1]
    if isinstance(periods, int):
        return xp.where(delay(xp.ones(size, bool), periods), delay(y, periods), xp.nan)
    source = xp.arange(size, dtype=periods.dtype) - periods
    inside = (source >= 0) & (source < size)
    return xp.where(inside, xp.take(y, source, axis=-1, mode="clip"), xp.nan)


def lag_matrix(y: Array, lags: int) -> Array:
    """(time, lag): lags 1 to `lags`. On NumPy it is a view, which takes no memory."""
    if not lags:
        return xp.zeros((y.size, 0), y.dtype)
    if uses_numpy():
        padded = np.append(np.full(lags, np.nan, y.dtype), y[:-1])
        return np.lib.stride_tricks.sliding_window_view(padded, lags)[:, ::-1]  # type: ignore[return-value]
    return xp.stack([lag(y, periods) for periods in range(1, lags + 1)], axis=1)


def diff(y: Array, period: Array | int, order: int) -> Array:
    for _ in range(order):
        y = y - lag(y, period)
    return y


def fractional_diff(y: Array, d: Array) -> Array:
    return xp.where(xp.isnan(y), xp.nan, FractionalDifference(d).apply(xp.nan_to_num(y)))


def returns(prices: Array, periods: Array | int, log: bool) -> Array:
    earlier = lag(prices, periods)
    known = ~xp.isnan(prices + earlier)
    simple = xp.where(known, prices - earlier, 0) / xp.where(known, earlier, 1)
    return xp.where(known, xp.log1p(simple) if log else simple, xp.nan)


def compound(simple: Array, periods: Lags) -> Array:
    """Simple returns over `periods`, from those over one."""
    total = xp.zeros_like(simple)
    block = xp.nan_to_num(simple)
    size = 1
    used = 0

    def join(later: Array, earlier: Array, distance: Array | int) -> Array:
        earlier = xp.nan_to_num(lag(earlier, distance))
        return later + earlier + later * earlier

    # Doubling blocks survive a return of -100%, which sums of logs do not.
    while size <= periods.most:
        taken = periods.wanted & size
        total, used = xp.where(taken > 0, join(total, block, used), total), used + taken
        block, size = join(block, block, size), 2 * size
    return xp.where(run_lengths(simple) >= periods.wanted, total, xp.nan)
