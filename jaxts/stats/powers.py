"""Choosing the Box-Cox power of a series."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
from jax import Array

from jaxts.annotations import Regressors, Scalar, Series
from jaxts.backend import vmap, xp
from jaxts.execution.mapping import Kernel, map_series
from jaxts.filters.linalg import qr
from jaxts.inputs.panel import Panel
from jaxts.results.boxcox import SMALL_POWER, BoxCox, Power, Scales, is_below
from jaxts.stats.least_squares import with_trend
from jaxts.stats.missing import mean_value
from jaxts.stats.transforms import lagged

# Below 0 the inverse has a pole, where forecasts become infinite.
POWERS = np.arange(11) / 10
# The residual degrees of freedom that a regression needs, to say anything of a power.
_MIN_DF = 5
# AIC's penalty for one more parameter, as a log-likelihood.
_MIN_LOGLIK_GAIN = 1.0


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
