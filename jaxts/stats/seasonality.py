"""Seasonality: the choice of differences, STL, seasonal effects and seasonal regressors."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Exog, Floats, PerSeries, Regressors, Scalar, Series
from jaxts.arguments import checks_keywords, optional_number, whole_number
from jaxts.backend import lax, moving_sum, vmap, xp
from jaxts.filters.linalg import dot
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import MAX_STATE
from jaxts.precision import callers_dtype, is_traced
from jaxts.stats.least_squares import less_regression
from jaxts.stats.mackinnon import Terms
from jaxts.stats.missing import centre, extremes, to_front, unit_scale
from jaxts.stats.statistic import DataOrFit, Needs, Statistic, compute
from jaxts.stats.transforms import differenced
from jaxts.stats.unit_roots import kpss_statistic

# The settings of Hyndman and Khandakar's procedure, as revised by Wang, Smith and Hyndman.
_SEASONAL_WINDOW = 11
_STRENGTH_THRESHOLD = 0.64
_WEIGHTS_AT_ONCE = 2**19


@checks_keywords
def ndiffs(
    y: DataOrFit,
    exog: Exog | None = None,
    *,
    period: int = 1,
    D: int | None = None,
    max_d: int = 2,
    **frame: Unpack[FrameOptions],
) -> PerSeries:
    """The number of differences that `auto_arima` takes: until KPSS no longer rejects at 5%.

    Args:
        y: The data, in any form that `fit` takes.
        exog: Regressors, whose least-squares fit is removed first.
        period: The season's length. Any seasonal difference comes before the tests.
        D: The number of seasonal differences. By default `nsdiffs` chooses it.
        max_d: The most differences to take, up to 4.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        An integer for each series. In a batch, a series that cannot be used gets -1.

    Examples:
        >>> import jaxts as jt
        >>> print(jt.ndiffs(jt.datasets.nile()["volume"]))
        1
    """
    period = whole_number("period", period, 1, MAX_STATE)
    D = optional_number("D", D)
    if D and period == 1:
        raise ValueError("A seasonal difference needs a period.")
    options = {"period": period, "seasonal_d": D, "max_d": whole_number("max_d", max_d, most=4)}
    return _differences(_ndiffs, "the differences", y, exog, options, frame)


@checks_keywords
def nsdiffs(
    y: DataOrFit, period: int, exog: Exog | None = None, **frame: Unpack[FrameOptions]
) -> PerSeries:
    """The number of seasonal differences that `auto_arima` takes, by STL's seasonal strength.

    It is 1 if the season explains over 64% of what STL's trend leaves, in a series of
    more than two seasons.

    Args:
        y: The data, in any form that `fit` takes.
        period: The season's length.
        exog: Regressors, whose least-squares fit is removed first.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        1 or 0 for each series. In a batch, a series that cannot be used gets -1.

    Examples:
        >>> import jaxts as jt
        >>> print(jt.nsdiffs([5, 9, 2, 1, 6, 11, 3, 1, 7, 12, 3, 2, 7, 13, 5, 3], period=4))
        1
    """
    options = {"period": whole_number("period", period, 1, MAX_STATE)}
    title = "the seasonal differences"
    return _differences(_nsdiffs, title, y, exog, options, frame)


@checks_keywords
def fourier(
    length: int,
    period: float | Array | Sequence[float],
    harmonics: int | Sequence[int],
    *,
    start: int | Array = 0,
) -> Floats:
    """Fourier terms: sines and cosines that model smooth seasons of any period.

    Args:
        length: The number of rows.
        period: The season's length, which need not be whole: 365.25, say. It may be traced.
            Several seasons, as in `[24, 168]`, may not.
        harmonics: How many pairs, at most period / 2: one count for all periods, or one for each.
        start: The time of the first row. For forecasts, pass the series' length, or a
            `State`'s `time`. It may be traced.

    Returns:
        (length, 2 harmonics): the columns sin 1, cos 1, sin 2, .... The last sine is left out
        where it would be zero, unless `period` is traced. Several periods follow one another,
        each without the harmonics that an earlier one has: the 7th of 168 is the 1st of 24.
        It is a JAX array if an argument is.

    Examples:
        >>> import jaxts as jt
        >>> jt.fourier(3, 4, 1).round(6) + 0
        array([[ 0.,  1.],
               [ 1.,  0.],
               [ 0., -1.]])
        >>> jt.fourier(500, [24, 168], [4, 8]).shape
        (500, 22)
    """
    if np.ndim(start):
        raise ValueError("start must be one number. For several, vmap over them.")
    length, dtype = whole_number("length", length), callers_dtype(period, start)
    library: Any = np if dtype is None else jnp
    start, blocks = library.asarray(start, dtype or float), []
    for season, numbers, is_last_sine_zero in _distinct_harmonics(period, harmonics):
        season = library.asarray(season, start.dtype)
        # Whole seasons go first, since float32 has few digits to spare for them.
        time = start % season + library.arange(length, dtype=start.dtype)
        turns = library.outer(time % season, library.asarray(numbers, start.dtype))
        angles = 2 * np.pi * (turns % season) / season
        columns = library.stack([library.sin(angles), library.cos(angles)], axis=-1)
        columns = columns.reshape(length, 2 * numbers.size)
        blocks.append(library.delete(columns, -2, axis=1) if is_last_sine_zero else columns)
    return library.concatenate(blocks, axis=1)


def _distinct_harmonics(period: Any, harmonics: Any) -> list[tuple[Any, np.ndarray, bool]]:
    """Each period, its harmonics that no earlier one has, and whether the last is Nyquist's."""
    is_several = isinstance(period, list | tuple) or np.ndim(period) > 0
    if is_several and is_traced(period):
        raise ValueError("A traced period must be one number. For several, vmap over them.")
    periods = list(period) if is_several else [period]
    if not periods or any(np.ndim(x) for x in periods):
        raise ValueError(f"period must be a number or a list of numbers, but is {period!r}.")
    counts = list(harmonics) if np.ndim(harmonics) else [harmonics] * len(periods)
    if len(counts) != len(periods):
        raise ValueError(f"harmonics must be one count, or one for each period, but is {counts}.")
    found, frequencies = [], np.zeros(0)
    for season, count in zip(periods, counts, strict=True):
        known = math.inf if is_traced(season) else np.asarray(season).item()
        if not 1 <= whole_number("harmonics", count) <= known / 2:
            which = f" for the period {known:g}" if is_several else ""
            raise ValueError(f"harmonics must be between 1 and period / 2, but is {count}{which}.")
        numbers = np.arange(1, count + 1)
        is_shared = np.isclose(numbers[:, None] / known, frequencies, rtol=1e-7, atol=0)
        numbers = numbers[~is_shared.any(axis=1)]
        frequencies = np.append(frequencies, numbers / known)
        found.append((season, numbers, bool((2 * numbers == known).any())))
    return found


@checks_keywords
def seasonal_dummies(
    length: int, period: int, *, start: int = 0, drop_first: bool = True
) -> np.ndarray:
    """Seasonal dummy variables: a column of ones and zeros for each season.

    Args:
        length: The number of rows.
        period: The number of seasons.
        start: The time of the first row. For forecasts, pass the series' length, or a
            `State`'s `time`. It may be traced.
        drop_first: Leave out the first season, as a model with a mean or a difference needs.

    Returns:
        (length, period - 1), or (length, period) if the first season is kept.

    Examples:
        >>> import jaxts as jt
        >>> jt.seasonal_dummies(3, 3)
        array([[0., 0.],
               [1., 0.],
               [0., 1.]])
    """
    season = (start + np.arange(whole_number("length", length))) % whole_number("period", period, 2)
    return (season[:, None] == np.arange(int(drop_first), period)).astype(float)


def _differences(
    function: Callable[..., Scalar],
    title: str,
    y: DataOrFit,
    exog: Exog | None,
    options: dict[str, Any],
    frame: FrameOptions,
) -> PerSeries:
    needs = Needs(2, gaps=True, constant=True)
    columns = 8 * options["period"]
    statistic = Statistic(
        function, title, needs, options, takes=("exog",), columns=columns, blank="-1"
    )
    counts, panel = compute(statistic, y, frame, exog)
    library: Any = jnp if panel is None else np
    return library.nan_to_num(counts, nan=-1).astype(np.int32)


def _ndiffs(
    y: Series, exog: Regressors | None, period: int, seasonal_d: int | None, max_d: int
) -> Scalar:
    """The d of `choose_differences`, as a float so that a bad series can get NaN."""
    return choose_differences(y, exog, period, None, seasonal_d, max_d)[0].astype(y.dtype)


def _nsdiffs(y: Series, exog: Regressors | None, period: int) -> Scalar:
    """The D of `choose_differences`, as a float so that a bad series can get NaN."""
    return choose_differences(y, exog, period, 0, None, 0)[1].astype(y.dtype)


def choose_differences(
    y: Series,
    exog: Regressors | None,
    period: int,
    d: int | None,
    seasonal_d: int | None,
    max_d: int,
) -> Array:
    """(d, D): D by seasonal strength, then d by KPSS tests at 5%, after any regression."""
    y = to_front(less_regression(unit_scale(y), exog, "c"))
    chosen = xp.int32(seasonal_d or 0)
    if seasonal_d is None and period > 1:
        strong = _seasonal_strength(_fill_gaps(y, period), period) > _STRENGTH_THRESHOLD
        chosen = (strong & (centre(y)[1] > 2 * period)).astype(xp.int32)
    if period > 1:
        y = xp.where(chosen > 0, differenced(y, period, seasonal_d or 1), y)
    if d is not None:
        return xp.stack([xp.int32(d), chosen])

    def rejects(y: Series, _: None) -> tuple[Array, Array]:
        # Closing up the gaps keeps a stationary series stationary; filling them adds memory.
        closed = y[xp.argsort(xp.isnan(y), stable=True)]
        least, greatest = extremes(y)
        varies = greatest - least > 100 * xp.finfo(y.dtype).eps
        test = kpss_statistic(closed, "short", "c", Terms("c", 0))
        return differenced(y, 1, 1), varies & (test.pvalue < 0.05)

    rejections = lax.scan(rejects, y, length=max_d)[1]
    return xp.stack([xp.cumprod(rejections).sum().astype(xp.int32), chosen])


def _seasonal_strength(y: Series, period: int) -> Scalar:
    """1 - var(remainder) / var(season + remainder); 0 if there is nothing but trend."""
    trend, season = stl(y, period)
    whole, remainder = centre(y - trend)[0], centre(y - trend - season)[0]
    matters = dot(whole, whole) > xp.finfo(y.dtype).eps * xp.nansum(centre(y)[0] ** 2)
    return xp.where(matters, 1 - dot(remainder, remainder) / dot(whole, whole), 0)


def stl(y: Series, period: int) -> tuple[Series, Series]:
    """Cleveland and others' STL: the trend and season, given no gaps or leading padding."""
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
        low = _loess(low[:size], count, time, _odd(period + 1), linear=True)
        season = extended[period:][:size] - low
        window = _odd(1.5 * period / (1 - 1.5 / _SEASONAL_WINDOW))
        return (_loess(y - season, count, time, window, linear=True), season), None

    return lax.scan(refine, (xp.zeros_like(y), xp.zeros_like(y)), length=2)[0]


def seasonal_pattern(y: Series, period: int) -> Annotated[Array, "season"]:
    """The effect of each season, from that of y's first position. Zero if y is too short.

    They are the seasons' mean deviations from a centred moving average, less a linear trend,
    and are shrunk towards zero by the share of their variance that noise would explain.
    """
    y = less_regression(y, None, "ct")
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
    df = counts.sum() - seasons
    noise = xp.nansum((table - means) ** 2) / df * xp.sum(seen / xp.maximum(counts, 1)) / seasons
    effects = xp.where(seen, means - means.sum() / seasons, 0)
    signal = 1 - noise / (xp.sum(effects**2) / (seasons - 1))
    return xp.where((df >= 2) & (signal > 0), signal * effects, 0)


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
    bandwidth = xp.maximum(at - left, right - at) + xp.maximum(window - count, 0) // 2
    offsets = (index - at[:, None]).astype(values.dtype)
    tricube = xp.maximum(1 - xp.abs(offsets / bandwidth[:, None]) ** 3, 0) ** 3
    weights = xp.where(index < count, tricube, 0)
    weights = weights / xp.maximum(weights.sum(axis=1, keepdims=True), xp.finfo(values.dtype).tiny)
    if linear:
        middle = dot(weights, offsets)[:, None]
        variance = dot(weights, (offsets - middle) ** 2)[:, None]
        weights = weights * (1 - middle * (offsets - middle) / xp.where(variance > 0, variance, 1))
    return dot(weights, xp.take(values, index, mode="clip"))


def _fill_gaps(y: Series, period: int) -> Series:
    """Straight lines between the same season's neighbours, or else between adjacent values."""
    by_season = vmap(_interpolate)(_by_season(y, period).T).T.ravel()[: y.size]
    return xp.where(xp.isnan(by_season), _interpolate(y), by_season)


def _interpolate(y: Series) -> Series:
    time, present = xp.arange(y.size), ~xp.isnan(y)
    before = lax.cummax(xp.where(present, time, 0))
    after = lax.cummin(xp.where(present, time, y.size - 1), reverse=True)
    return y[before] + (y[after] - y[before]) * (time - before) / xp.maximum(after - before, 1)


def _odd(number: float) -> int:
    return math.ceil(number) | 1


def _by_season(y: Series, period: int) -> Annotated[Array, "cycle season"]:
    return xp.pad(y, (0, -y.size % period), constant_values=xp.nan).reshape(-1, period)


def _moving_mean(y: Series, width: int) -> Array:
    """NaN for each run that has a gap."""
    absent = xp.isnan(y)
    means = moving_sum(xp.where(absent, 0, y), width) / width
    return xp.where(moving_sum(absent.astype(y.dtype), width) > 0, xp.nan, means)
