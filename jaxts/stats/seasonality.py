"""Seasons: their strength by STL, the differences that they need, patterns and regressors."""

import math
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.arguments import checks_keywords, optional_number, whole_number
from jaxts.backend import lax, moving_sum, vmap, xp
from jaxts.filters.linalg import dot
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import MAX_STATE
from jaxts.stats.least_squares import less_regression
from jaxts.stats.mackinnon import Terms
from jaxts.stats.missing import centre, extremes, to_front, unit_scale
from jaxts.stats.statistic import Needs, Statistic, compute
from jaxts.stats.transforms import differenced
from jaxts.stats.unit_roots import kpss_statistic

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
        y = xp.where(chosen > 0, differenced(y, period, seasonal_d or 1), y)
    if d is not None:
        return xp.stack([xp.int32(d), chosen])

    def rejects(y: Array, _: None) -> tuple[Array, Array]:
        # Closing up the gaps keeps a stationary series stationary; filling them adds memory.
        closed = y[xp.argsort(xp.isnan(y), stable=True)]
        least, greatest = extremes(y)
        varies = greatest - least > 100 * xp.finfo(y.dtype).eps
        return differenced(y, 1, 1), varies & (
            kpss_statistic(closed, "short", "c", Terms("c", 0)).pvalue < 0.05
        )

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


@checks_keywords
def ndiffs(
    y: Any,
    exog: Any = None,
    *,
    period: int = 1,
    D: int | None = None,
    max_d: int = 2,
    **frame: Unpack[FrameOptions],
) -> Any:
    """The number of differences that `auto_arima` takes: until KPSS no longer rejects at 5%.

    The arguments are as for `auto_arima`, so with a `period` any seasonal difference comes
    first. In a batch, a series that cannot be used gets -1.

    >>> import jaxts as jt
    >>> print(jt.ndiffs(jt.datasets.nile()["volume"]))
    1
    """
    period = whole_number("period", period, 1, MAX_STATE)
    D = optional_number("D", D)
    if D and period == 1:
        raise ValueError("A seasonal difference needs a period.")
    options = {"period": period, "seasonal_d": D, "max_d": whole_number("max_d", max_d, most=4)}
    return _differences(ordinary_differences, "the differences", y, exog, options, frame)


@checks_keywords
def nsdiffs(y: Any, period: int, exog: Any = None, **frame: Unpack[FrameOptions]) -> Any:
    """The number of seasonal differences that `auto_arima` takes: 1 or 0.

    It is 1 if the season explains over 64% of what STL's trend leaves, in a series of
    more than two seasons. In a batch, a series that cannot be used gets -1.
    """
    options = {"period": whole_number("period", period, 1, MAX_STATE)}
    title = "the seasonal differences"
    return _differences(seasonal_differences, title, y, exog, options, frame)


def _differences(
    function: Any, title: str, y: Any, exog: Any, options: dict[str, Any], frame: Any
) -> Any:
    needs = Needs(2, gaps=True, constant=True)
    columns = 8 * options["period"]
    statistic = Statistic(
        function, title, needs, options, takes=("exog",), columns=columns, blank="-1"
    )
    counts, panel = compute(statistic, y, frame, exog)
    library: Any = jnp if panel is None else np
    return library.nan_to_num(counts, nan=-1).astype(np.int32)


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


@checks_keywords
def fourier(length: int, period: float, harmonics: int, *, start: int = 0) -> np.ndarray:
    """Sines and cosines that model a smooth season of any period.

    Args:
        length: The number of rows.
        period: The season's length, which need not be whole: 365.25, say.
        harmonics: How many pairs, at most period / 2.
        start: The time of the first row. For forecasts, pass the series' length.

    Returns:
        Columns sin 1, cos 1, sin 2, ...; without the last sine where it would be zero.

    >>> fourier(3, 4, 1).round(6) + 0
    array([[ 0.,  1.],
           [ 1.,  0.],
           [ 0., -1.]])
    """
    if not 1 <= whole_number("harmonics", harmonics) <= period / 2:
        raise ValueError(f"harmonics must be between 1 and period / 2, but is {harmonics}.")
    time = start + np.arange(whole_number("length", length))
    angles = 2 * np.pi * (np.outer(time, np.arange(1, harmonics + 1)) % period) / period
    columns = np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(length, 2 * harmonics)
    return np.delete(columns, -2, axis=1) if 2 * harmonics == period else columns


@checks_keywords
def seasonal_dummies(
    length: int, period: int, *, start: int = 0, drop_first: bool = True
) -> np.ndarray:
    """A column of ones and zeros for each season.

    Args:
        length: The number of rows.
        period: The number of seasons.
        start: The time of the first row. For forecasts, pass the series' length.
        drop_first: Leave out the first season, as a model with a mean or a difference needs.

    >>> seasonal_dummies(3, 3)
    array([[0., 0.],
           [1., 0.],
           [0., 1.]])
    """
    season = (start + np.arange(whole_number("length", length))) % whole_number("period", period, 2)
    return (season[:, None] == np.arange(int(drop_first), period)).astype(float)
