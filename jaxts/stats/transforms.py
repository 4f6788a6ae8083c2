"""Lags, differences and returns. Each keeps the series' length, with NaN where it has no value."""

import jax.numpy as jnp
from jax import Array

from jaxts.recursions.differencing import FractionalDifference
from jaxts.stats.basics import lag


def diff(y: Array, period: int, order: int) -> Array:
    for _ in range(order):
        y = y - lag(y, period)
    return y


def fractional_diff(y: Array, d: Array) -> Array:
    return jnp.where(jnp.isnan(y), jnp.nan, FractionalDifference(d).apply(jnp.nan_to_num(y)))


def returns(prices: Array, periods: int, log: bool) -> Array:
    earlier = lag(prices, periods)
    known = ~jnp.isnan(prices + earlier)
    simple = jnp.where(known, prices - earlier, 0) / jnp.where(known, earlier, 1)
    return jnp.where(known, jnp.log1p(simple) if log else simple, jnp.nan)


def compound(simple: Array, periods: int) -> Array:
    """Simple returns over `periods`, from those over one."""
    total, block, size, used = jnp.zeros_like(simple), jnp.nan_to_num(simple), 1, 0
    holes = jnp.cumsum(jnp.pad(jnp.isnan(simple), (periods, 0), constant_values=True))

    def join(later: Array, earlier: Array, distance: int) -> Array:
        earlier = jnp.nan_to_num(lag(earlier, distance))
        return later + earlier + later * earlier

    # Doubling blocks survive a return of -100%, which sums of logs do not.
    while size <= periods:
        if periods & size:
            total, used = join(total, block, used), used + size
        block, size = join(block, block, size), 2 * size
    return jnp.where(holes[periods:] == holes[:-periods], total, jnp.nan)
