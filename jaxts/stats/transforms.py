"""Lags, differences and returns. Each keeps the series' length, with NaN where it has no value."""

from jax import Array

from jaxts.backend import xp
from jaxts.recursions.differencing import FractionalDifference
from jaxts.recursions.polynomials import delay


def lag(y: Array, periods: int) -> Array:
    """The series `periods` earlier, and NaN where that is outside it."""
    inside = delay(xp.ones(y.shape[-1], bool), periods)
    return xp.where(inside, delay(y, periods), xp.nan)


def lag_matrix(y: Array, lags: int) -> Array:
    """(time, lag): lags 1 to `lags`."""
    if not lags:
        return xp.zeros((y.size, 0), y.dtype)
    return xp.stack([lag(y, periods) for periods in range(1, lags + 1)], axis=1)


def diff(y: Array, period: int, order: int) -> Array:
    for _ in range(order):
        y = y - lag(y, period)
    return y


def fractional_diff(y: Array, d: Array) -> Array:
    return xp.where(xp.isnan(y), xp.nan, FractionalDifference(d).apply(xp.nan_to_num(y)))


def returns(prices: Array, periods: int, log: bool) -> Array:
    earlier = lag(prices, periods)
    known = ~xp.isnan(prices + earlier)
    simple = xp.where(known, prices - earlier, 0) / xp.where(known, earlier, 1)
    return xp.where(known, xp.log1p(simple) if log else simple, xp.nan)


def compound(simple: Array, periods: int) -> Array:
    """Simple returns over `periods`, from those over one."""
    total = xp.zeros_like(simple)
    block = xp.nan_to_num(simple)
    size = 1
    used = 0
    holes = xp.cumsum(xp.pad(xp.isnan(simple), (periods, 0), constant_values=True))

    def join(later: Array, earlier: Array, distance: int) -> Array:
        earlier = xp.nan_to_num(lag(earlier, distance))
        return later + earlier + later * earlier

    # Doubling blocks survive a return of -100%, which sums of logs do not.
    while size <= periods:
        if periods & size:
            total, used = join(total, block, used), used + size
        block, size = join(block, block, size), 2 * size
    return xp.where(holes[periods:] == holes[:-periods], total, xp.nan)
