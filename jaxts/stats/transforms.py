"""Lags, differences, returns, detrending, and the choice of a Box-Cox power.

Each keeps the series' length, with NaN where it has no value.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Annotated, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import Data, Floats, LikeData, PerSeries, Regressors, Scalar, Series
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.backend import uses_numpy, vmap, xp
from jaxts.execution.dispatch import along_time, take_data
from jaxts.execution.mapping import Kernel, map_series
from jaxts.execution.padding import Lags
from jaxts.filters.differencing import FractionalDifference
from jaxts.filters.linalg import qr
from jaxts.filters.polynomials import delay
from jaxts.inputs import ragged
from jaxts.inputs.labelling import table_over_time
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.results.boxcox import SMALL_POWER, BoxCox, Power, Scales, is_below
from jaxts.stats import least_squares
from jaxts.stats.least_squares import MAX_REGRESSION_LAGS, with_trend
from jaxts.stats.missing import mean_value, run_lengths
from jaxts.stats.statistic import DataOrFit, Needs, Statistic, compute

_ANY_SERIES = Needs(1, gaps=True, constant=True)
_ALL_NAN = "no value has the earlier ones that it needs"
# Below 0 the inverse has a pole, where forecasts become infinite.
POWERS = np.arange(11) / 10
# The residual degrees of freedom that a regression needs, to say anything of a power.
_MIN_DF = 5
# AIC's penalty for one more parameter, as a log-likelihood.
_MIN_LOGLIK_GAIN = 1.0


@checks_keywords
def lag(y: Data, periods: int = 1, **frame: Unpack[FrameOptions]) -> LikeData:
    """Shift a series in time: y[t - periods].

    Args:
        y: The data, in any form that `fit` takes.
        periods: How many steps back. A negative number gives a lead.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The lagged values in the form of the data, with NaN where there is none.

    Examples:
        >>> import jaxts as jt
        >>> jt.lag([1, 2, 3])
        array([nan,  1.,  2.])
    """
    periods = whole_number("periods", periods, least=-(2**31))
    return along_time(*_with_padding(_lag(periods), y, frame), f"lag{periods}")


@checks_keywords
def lag_matrix(y: Data, lags: int, **frame: Unpack[FrameOptions]) -> LikeData:
    """Lags 1 to `lags` as columns, ready for `ols`.

    Args:
        y: The data, in any form that `fit` takes.
        lags: The last lag.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        (time, lags), with NaN where there is no value; for a batch, one such for each series.
        A Series gives a frame with the columns "lag1", "lag2", ....

    Examples:
        >>> import jaxts as jt
        >>> jt.lag_matrix([1, 2, 3], 2)
        array([[nan, nan],
               [ 1., nan],
               [ 2.,  1.]])
    """
    lags = whole_number("lags", lags, 1, MAX_REGRESSION_LAGS)
    data = take_data(y, None, frame)
    if not isinstance(data, Panel):
        return jnp.stack([lag(data.y, periods) for periods in range(1, lags + 1)], axis=-1)
    # A series that has no first lag is refused, or reported and left blank, as by `lag`.
    first, _ = _with_padding(_lag(1), data, {})
    usable = np.bincount(ragged.owners(data.widths), np.isfinite(first), len(data)) > 0
    values = np.where(np.repeat(usable, data.widths), data.flat(), np.nan)
    rank = ragged.ranks(data.widths)
    columns = {
        f"lag{k}": np.where(rank < k, np.nan, np.roll(values, k)) for k in range(1, lags + 1)
    }
    if data.framed:
        return table_over_time(data, columns)
    matrix = np.column_stack(list(columns.values()))
    if data.layout == "list":
        return np.split(matrix, np.cumsum(data.widths)[:-1])
    return matrix if data.single else matrix.reshape(len(data), -1, lags)


@checks_keywords
def diff(y: DataOrFit, period: int = 1, order: int = 1, **frame: Unpack[FrameOptions]) -> LikeData:
    """Ordinary or seasonal differences: (1 - B^period)^order y, where B is the lag operator.

    Args:
        y: The data, in any form that `fit` takes.
        period: The lag of each difference, such as 12 for a season of monthly data.
        order: How many times to difference.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The differences in the form of the data. The values used up become NaN, which is padding.

    Examples:
        >>> import jaxts as jt
        >>> jt.diff([1, 4, 9, 16])
        array([nan,  3.,  5.,  7.])
    """
    options = {
        "period": whole_number("period", period, 1),
        "order": whole_number("order", order, 0, 20),
    }
    statistic = _shifting(differenced, "the differences", _ANY_SERIES, options)
    return along_time(*compute(statistic, y, frame), "diff")


@checks_keywords
def fractional_diff(y: Data, d: PerSeries, **frame: Unpack[FrameOptions]) -> LikeData:
    """Fractional differences (1 - B)^d y, by the FFT. Differentiable in d.

    Values before the first are taken as zero, so subtract the mean first if zero is not a
    natural level for the series.

    Args:
        y: The data, with no gaps.
        d: The order: any real number, or one for each series.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The differences, in the form of the data.

    Examples:
        >>> import jaxts as jt
        >>> jt.fractional_diff([1, 0, 0, 0], 0.5).round(4)  # An impulse gives the weights.
        array([ 1.    , -0.5   , -0.125 , -0.0625])
    """
    needs = Needs(1, constant=True)
    statistic = Statistic(
        _fractional_diff,
        "the fractional differences",
        needs,
        takes=("extra",),
        timewise=True,
        undefined="d is not finite",
    )
    return along_time(*compute(statistic, y, frame, extra=d), "diff")


@checks_keywords
def returns(
    prices: Data, periods: int = 1, *, log: bool = False, **frame: Unpack[FrameOptions]
) -> LikeData:
    """Simple returns p[t] / p[t - periods] - 1, or log returns log(p[t] / p[t - periods]).

    Args:
        prices: Positive values, in any form that `fit` takes.
        periods: How many steps each return spans.
        log: Whether to give log returns.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The returns in the form of the data, with NaN for the first `periods`.

    Examples:
        >>> import jaxts as jt
        >>> jt.returns([100, 110, 99]).round(2)
        array([ nan,  0.1, -0.1])
    """
    options = {"periods": whole_number("periods", periods, 1), "log": bool(log)}
    needs = _ANY_SERIES._replace(positive=True)
    statistic = _shifting(_returns, "returns", needs, options)
    return along_time(*compute(statistic, prices, frame), "return")


@checks_keywords
def compound(simple_returns: Data, periods: int, **frame: Unpack[FrameOptions]) -> LikeData:
    """Compound simple returns r over a rolling window: the product of (1 + r), less 1.

    Args:
        simple_returns: One-period simple returns, in any form that `fit` takes.
        periods: The window's length.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The return over the last `periods` periods at each time, in the form of the data. It is
        NaN where the window is incomplete.

    Examples:
        >>> import jaxts as jt
        >>> jt.compound([0.1, -0.1, 0.2], 2).round(2)
        array([  nan, -0.01,  0.08])
    """
    options = {"periods": whole_number("periods", periods, 1)}
    statistic = Statistic(
        _compound,
        "compound returns",
        _ANY_SERIES._replace(least=periods),
        options,
        timewise=True,
        undefined=_ALL_NAN,
        varying=("periods",),
    )
    return along_time(*compute(statistic, simple_returns, frame), "return")


@checks_keywords
def detrend(y: Data, trend: str = "ct", **frame: Unpack[FrameOptions]) -> LikeData:
    """Subtract a least-squares line, or the mean.

    Args:
        y: The data, in any form that `fit` takes.
        trend: "ct" for the line, or "c" for the mean.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The residuals, in the form of the data.

    Examples:
        >>> import jaxts as jt
        >>> jt.detrend([1, 3, 2, 4]).round(2)
        array([-0.3,  0.9, -0.9,  0.3])
    """
    one_of("trend", trend, ("c", "ct"))
    statistic = Statistic(
        least_squares.detrend,
        "the trend",
        _ANY_SERIES._replace(least=3),
        {"trend": trend},
        timewise=True,
    )
    return along_time(*compute(statistic, y, frame), "cycle")


def lagged(y: Annotated[Array, "... time"], periods: Array | int) -> Annotated[Array, "... time"]:
    """The series `periods` earlier, and NaN where that is outside it."""
    size = y.shape[-1]
    if isinstance(periods, int):
        return xp.where(delay(xp.ones(size, bool), periods), delay(y, periods), xp.nan)
    source = xp.arange(size, dtype=periods.dtype) - periods
    inside = (source >= 0) & (source < size)
    return xp.where(inside, xp.take(y, source, axis=-1, mode="clip"), xp.nan)


def lagged_columns(y: Series, lags: int) -> Annotated[Array, "time lag"]:
    """Lags 1 to `lags`. On NumPy it is a view, which takes no memory."""
    if not lags:
        return xp.zeros((y.size, 0), y.dtype)
    if uses_numpy():
        padded = np.append(np.full(lags, np.nan, y.dtype), y[:-1])
        return np.lib.stride_tricks.sliding_window_view(padded, lags)[:, ::-1]  # type: ignore[return-value]
    return xp.stack([lagged(y, periods) for periods in range(1, lags + 1)], axis=1)


def differenced(y: Series, period: Array | int, order: int) -> Series:
    """(1 - B^period)^order y."""
    for _ in range(order):
        y = y - lagged(y, period)
    return y


def _fractional_diff(y: Series, d: Scalar) -> Series:
    return xp.where(xp.isnan(y), xp.nan, FractionalDifference(d).apply(xp.nan_to_num(y)))


def _returns(prices: Series, periods: Array | int, log: bool) -> Series:
    earlier = lagged(prices, periods)
    known = ~xp.isnan(prices + earlier)
    simple = xp.where(known, prices - earlier, 0) / xp.where(known, earlier, 1)
    return xp.where(known, xp.log1p(simple) if log else simple, xp.nan)


def _compound(simple: Series, periods: Lags) -> Series:
    """Simple returns over `periods`, from those over one."""
    total = xp.zeros_like(simple)
    block = xp.nan_to_num(simple)
    size = 1
    used: Array | int = 0

    def join(later: Array, earlier: Array, distance: Array | int) -> Array:
        earlier = xp.nan_to_num(lagged(earlier, distance))
        return later + earlier + later * earlier

    # Doubling blocks survive a return of -100%, which sums of logs do not.
    while size <= periods.most:
        taken = periods.wanted & size
        total, used = xp.where(taken > 0, join(total, block, used), total), used + taken
        block, size = join(block, block, size), 2 * size
    return xp.where(run_lengths(simple) >= periods.wanted, total, xp.nan)


def _lag(periods: int) -> Statistic:
    return _shifting(lagged, f"lag {periods}", _ANY_SERIES, {"periods": periods})


def _shifting(
    function: Callable[..., Series], title: str, needs: Needs, options: Mapping[str, Hashable]
) -> Statistic:
    """A transform of each value and an earlier one, with one kernel for all distances."""
    return Statistic(
        function,
        title,
        needs,
        options,
        timewise=True,
        undefined=_ALL_NAN,
        varying=("period", "periods"),
        bound=None,
    )


def _with_padding(
    statistic: Statistic, y: Data | Panel, frame: FrameOptions
) -> tuple[Floats, Panel | None]:
    """Compute over the whole windows, since a lag moves values into the padding."""
    data = take_data(y, None, frame)
    if isinstance(data, Panel):
        data = replace(data, leads=0 * data.leads, lengths=data.widths)
    return compute(statistic, data, {})


def choose_scales(panel: Panel, option: Power, period: int, absorbs_shift: bool = True) -> Scales:
    """The scales for a model with this season. Only one that absorbs a shift gets origins."""
    if isinstance(option, str):
        return Scales.of_powers(panel, series_powers(_choose_power, panel, period), absorbs_shift)
    small = is_below(panel, option, SMALL_POWER) if option and absorbs_shift else None
    return Scales(None if small is None or not small.any() else np.where(small, 0.0, 1.0), None)


def series_powers(rule: Callable[..., Scalar], panel: Panel, period: int) -> np.ndarray:
    """The power that one of these rules gives each series."""
    kernel = Kernel(
        _power, (("rule", rule), ("period", period)), least=period + 2, supports_numpy=True
    )
    numbers = POWERS.size * (6 + len(panel.regressors)) * int(panel.lengths.max())
    return map_series(kernel, panel, footprint=numbers)


def _choose_power(y: Series, exog: Regressors | None, period: int) -> Scalar:
    """The likeliest of `POWERS`, or 1 if that is about as likely or a value is not positive."""
    logliks = power_logliks(y, exog, period)
    improves = (xp.max(logliks) - logliks[-1] > _MIN_LOGLIK_GAIN) & ~xp.any(y <= 0)
    return xp.where(improves, xp.asarray(POWERS, y.dtype)[xp.argmax(logliks)], 1)


def average_power(y: Series, exog: Regressors | None, period: int) -> Scalar:
    """The mean of `POWERS` weighted by likelihood, which is 0.5 where the data say nothing."""
    logliks = power_logliks(y, exog, period)
    weights = xp.where(xp.isfinite(logliks).all(), xp.exp(logliks - xp.max(logliks)), 1)
    return xp.sum(weights * xp.asarray(POWERS, y.dtype)) / xp.sum(weights)


def power_logliks(y: Series, exog: Regressors | None, period: int) -> Annotated[Array, "power"]:
    """For each of `POWERS`, the log-likelihood of y up to a constant; NaN if y is too short.

    The transform is regressed on a line, the regressors, and its own lags 1, `period` and
    `period` + 1, which hold a unit root and a season whether or not the series has them.
    """
    fixed = with_trend(y, exog, "ct")
    lags = (1, period, period + 1) if period > 1 else (1,)
    known = xp.isfinite(y) & xp.isfinite(fixed).all(axis=1) & xp.isfinite(lagged(y, 1))
    with_season = known & xp.isfinite(lagged(y, period) + lagged(y, lags[-1]))
    has_season = with_season.sum() >= fixed.shape[1] + len(lags) + _MIN_DF
    rows = xp.where(has_season, with_season, known)
    # In units of the rows' geometric mean, the log Jacobian (power - 1) sum(log y) is zero.
    y = y / xp.exp(mean_value(xp.where(rows, xp.log(y), xp.nan)))

    def loglik(power: Array) -> Array:
        z = BoxCox(power).forward(y)
        past = [xp.where(has_season | (periods == 1), lagged(z, periods), 0) for periods in lags]
        root, _ = qr(xp.where(rows[:, None], xp.column_stack([fixed, *past, z]), 0).T)
        # Fits that are exact but for rounding must tie.
        residual_norm = xp.maximum(xp.abs(root[-1, -1]), xp.finfo(y.dtype).eps ** 0.5)
        return -rows.sum() * xp.log(residual_norm)

    is_long_enough = rows.sum() >= fixed.shape[1] + 1 + _MIN_DF
    return xp.where(is_long_enough, vmap(loglik)(xp.asarray(POWERS, y.dtype)), xp.nan)


def _power(
    y: Series, exog: Regressors | None, _: None, *, rule: Callable[..., Scalar], period: int
) -> Scalar:
    return rule(y, exog, period)
