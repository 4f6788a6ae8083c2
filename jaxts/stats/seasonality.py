"""Seasonal strength by STL, and the choice of differences that rests on it."""

import math

from jax import Array

from jaxts.backend import lax, moving_sum, vmap, xp
from jaxts.recursions.linalg import dot
from jaxts.stats.least_squares import less_regression
from jaxts.stats.missing import centre, extremes, to_front, unit_scale
from jaxts.stats.transforms import diff
from jaxts.stats.unit_roots import Terms, kpss

# The settings of Hyndman and Khandakar's procedure, as revised by Wang, Smith and Hyndman.
_SEASONAL_WINDOW = 11
_STRONG = 0.64
_WEIGHTS_AT_ONCE = 2**19


def stl(y: Array, period: int) -> tuple[Array, Array]:
    """The trend and season of a series with no gaps or leading padding (Cleveland and others)."""
    count, size = xp.sum(~xp.isnan(y)), y.size
    cycles = -(-size // period)
    y, time = xp.nan_to_num(y), xp.arange(size)

    def smooth_subseries(values: Array, season: Array) -> Array:
        # It runs one cycle past each end, which the moving averages then use up.
        length = (count - season + period - 1) // period
        return _loess(values, length, xp.arange(-1, cycles + 1), _SEASONAL_WINDOW, linear=False)

    def refine(parts: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        table = xp.pad(y - parts[0], (0, cycles * period - size)).reshape(cycles, period)
        extended = vmap(smooth_subseries)(table.T, xp.arange(period)).T.ravel()
        low = extended
        for width in (period, period, 3):
            low = moving_sum(low, width) / width
        season = extended[period:][:size] - _loess(
            low[:size], count, time, _odd(period + 1), linear=True
        )
        window = _odd(1.5 * period / (1 - 1.5 / _SEASONAL_WINDOW))
        return (_loess(y - season, count, time, window, linear=True), season), None

    return lax.scan(refine, (xp.zeros_like(y), xp.zeros_like(y)), length=2)[0]


def seasonal_strength(y: Array, period: int) -> Array:
    """1 - var(remainder) / var(season + remainder); 0 if there is nothing but trend."""
    trend, season = stl(y, period)
    whole, remainder = centre(y - trend)[0], centre(y - trend - season)[0]
    matters = dot(whole, whole) > xp.finfo(y.dtype).eps * xp.nansum(centre(y)[0] ** 2)
    return xp.where(matters, 1 - dot(remainder, remainder) / dot(whole, whole), 0)


def choose_differences(
    y: Array, exog: Array | None, period: int, d: int | None, seasonal_d: int | None, max_d: int
) -> Array:
    """(d, D): D by seasonal strength, then d by KPSS tests at 5%, after any regression."""
    y = to_front(less_regression(unit_scale(y), exog, "c"))
    chosen = xp.int32(seasonal_d or 0)
    if seasonal_d is None and period > 1:
        strong = seasonal_strength(_fill_gaps(y, period), period) > _STRONG
        chosen = (strong & (centre(y)[1] > 2 * period)).astype(xp.int32)
    if period > 1:
        y = xp.where(chosen > 0, diff(y, period, seasonal_d or 1), y)
    if d is not None:
        return xp.stack([xp.int32(d), chosen])

    def rejects(y: Array, _: None) -> tuple[Array, Array]:
        # Closing up the gaps keeps a stationary series stationary; filling them adds memory.
        closed = y[xp.argsort(xp.isnan(y), stable=True)]
        least, greatest = extremes(y)
        varies = greatest - least > 100 * xp.finfo(y.dtype).eps
        return diff(y, 1, 1), varies & (kpss(closed, "short", "c", Terms("c", 0)).pvalue < 0.05)

    verdicts = lax.scan(rejects, y, length=max_d)[1]
    return xp.stack([xp.cumprod(verdicts).sum().astype(xp.int32), chosen])


def ordinary_differences(
    y: Array, exog: Array | None, period: int, seasonal_d: int | None, max_d: int
) -> Array:
    """The d of `choose_differences`, as a float, which a bad series can have NaN for."""
    return choose_differences(y, exog, period, None, seasonal_d, max_d)[0].astype(y.dtype)


def seasonal_differences(y: Array, exog: Array | None, period: int) -> Array:
    """The D of `choose_differences`, as a float, which a bad series can have NaN for."""
    return choose_differences(y, exog, period, 0, None, 0)[1].astype(y.dtype)


def _loess(values: Array, count: Array, at: Array, window: int, linear: bool) -> Array:
    """Tricube-weighted local means or lines through the first `count` values."""
    height = _WEIGHTS_AT_ONCE // window
    if at.size > height:
        blocks = xp.pad(at, (0, -at.size % height)).reshape(-1, height)
        smoothed = lax.map(lambda block: _loess(values, count, block, window, linear), blocks)
        return smoothed.ravel()[: at.size]
    left = xp.clip(at - window // 2, 0, xp.maximum(count - window, 0))
    index = left[:, None] + xp.arange(window)
    right = xp.minimum(left + window, count) - 1
    reach = xp.maximum(at - left, right - at) + xp.maximum(window - count, 0) // 2
    offsets = (index - at[:, None]).astype(values.dtype)
    tricube = xp.maximum(1 - xp.abs(offsets / reach[:, None]) ** 3, 0) ** 3
    weights = xp.where(index < count, tricube, 0)
    weights = weights / xp.maximum(weights.sum(axis=1, keepdims=True), xp.finfo(values.dtype).tiny)
    if linear:
        middle = dot(weights, offsets)[:, None]
        spread = dot(weights, (offsets - middle) ** 2)[:, None]
        weights = weights * (1 - middle * (offsets - middle) / xp.where(spread > 0, spread, 1))
    return dot(weights, xp.take(values, index, mode="clip"))


def _fill_gaps(y: Array, period: int) -> Array:
    """Straight lines between the same season's neighbours, or else between adjacent values."""
    table = xp.pad(y, (0, -y.size % period), constant_values=xp.nan).reshape(-1, period)
    by_season = vmap(_interpolate)(table.T).T.ravel()[: y.size]
    adjacent = _interpolate(y)
    return xp.where(xp.isnan(by_season), adjacent, by_season)


def _interpolate(y: Array) -> Array:
    time, present = xp.arange(y.size), ~xp.isnan(y)
    before = lax.cummax(xp.where(present, time, 0))
    after = lax.cummin(xp.where(present, time, y.size - 1), reverse=True)
    return y[before] + (y[after] - y[before]) * (time - before) / xp.maximum(after - before, 1)


def _odd(number: float) -> int:
    return math.ceil(number) | 1
