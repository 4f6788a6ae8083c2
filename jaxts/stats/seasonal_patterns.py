"""A fixed seasonal pattern, by classical decomposition."""

from jax import Array

from jaxts.backend import moving_sum, xp
from jaxts.stats.least_squares import less_regression


def seasonal_pattern(y: Array, exog: Array | None, period: int) -> Array:
    """The effect of each season, from that of y's first position. Zero if y is too short.

    They are the seasons' mean deviations from a centred moving average, after any regression,
    and are shrunk towards zero by the share of their variance that noise would explain.
    """
    y = less_regression(y, exog, "ct")
    # A season that is never observed, such as a closed day, is left out and has no effect.
    seen = ~xp.isnan(_by_season(y, period)).all(axis=0)
    seasons = xp.sum(seen, dtype=y.dtype)
    closed = ~seen[xp.arange(y.size) % period]
    trend = _moving_mean(xp.where(closed, 0, y), period) * (period / seasons)
    if period % 2 == 0:
        trend = (trend[:-1] + trend[1:]) / 2
    deviations = y - xp.pad(trend, period // 2, constant_values=xp.nan)
    table = _by_season(deviations, period)
    counts = xp.sum(~xp.isnan(table), axis=0)
    means = xp.nansum(table, axis=0) / xp.maximum(counts, 1)
    freedom = counts.sum() - seasons
    noise = (
        xp.nansum((table - means) ** 2) / freedom * xp.sum(seen / xp.maximum(counts, 1)) / seasons
    )
    effects = xp.where(seen, means - means.sum() / seasons, 0)
    signal = 1 - noise / (xp.sum(effects**2) / (seasons - 1))
    return xp.where((freedom >= 2) & (signal > 0), signal * effects, 0)


def _by_season(y: Array, period: int) -> Array:
    return xp.pad(y, (0, -y.size % period), constant_values=xp.nan).reshape(-1, period)


def _moving_mean(y: Array, width: int) -> Array:
    """NaN for each run that has a gap."""
    absent = xp.isnan(y)
    means = moving_sum(xp.where(absent, 0, y), width) / width
    return xp.where(moving_sum(absent.astype(y.dtype), width) > 0, xp.nan, means)
