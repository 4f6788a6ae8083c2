"""Plots of forecasts, and of how they turned out."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxts.annotations import Data, Exog
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.evaluation.backtest_result import Backtest
from jaxts.fitting.fit_result import Fit
from jaxts.forecasting.forecasts import Forecast
from jaxts.inputs.labelling import past_axis
from jaxts.plots.canvas import (
    BAND,
    GUIDE,
    get_axes,
    label_time,
    mark_outliers,
    one_fit,
    outliers_of,
    require_one,
    series_name,
    times,
    whole_ticks,
)
from jaxts.selection.ensemble_result import AutoForecast

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = (0.5, 0.8, 0.95)
_MEASURES = {"rmse": "RMSE", "mae": "MAE", "mase": "MASE", "coverage": "share inside the interval"}


@checks_keywords
def forecast(
    fit: Fit | Forecast,
    steps: int | None = None,
    exog: Exog | None = None,
    *,
    levels: Sequence[float] | None = None,
    history: int | None = None,
    actual: Data | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a fan chart: forecast intervals after the data, with what happened if that is known.

    Any outliers that were found are marked on the data.

    Args:
        fit: A fit of one series, or a `Forecast` that is already made, as by `Fit.predict`.
        steps: How many steps ahead, for a fit.
        exog: Future regressors, for a fit.
        levels: The intervals' coverages, for a fit; by default 0.5, 0.8 and 0.95.
        history: How many earlier values to show; by default five horizons, or enough to
            show every outlier.
        actual: The outcomes, matched as by `Forecast.accuracy`.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> fit = jt.fit(jt.ARIMA((0, 1, 1)), flow[:-10])
        >>> jt.plots.forecast(fit, 10, actual=flow[-10:]).get_title()
        'Forecast from ARIMA(0,1,1)'
    """
    ahead = _forecast_of(fit, steps, exog, levels)
    panel, axis = require_one(ahead._owner()), ahead._axis()
    outcomes = None if actual is None else np.ravel(ahead._outcomes(actual, {}))
    end = int(panel.ends[0])
    past = past_axis(panel)
    dated = None
    if panel.labels and panel.framed and axis.name == panel.labels.time_name:
        before, future, dated = times(past), times(axis), past
    else:
        before = np.arange(end)
        future = axis.stamps + (end - 1 if axis.name == "step" else 0)
    positions, kinds = outliers_of(panel)
    if isinstance(ahead, AutoForecast):
        _, positions, kinds, *_ = ahead.outliers._rows
    if history is None:
        first = positions.min(initial=end)
        history = max(5 * future.size, 40, int(end - first) + 10)
    history = whole_number("history", history)
    start = max(int(np.count_nonzero(before[:end] < future[0])) - history, 0)
    shown = slice(start, end)
    ax, style = get_axes(ax), ".-" if future.size < 13 else "-"
    ax.plot(before[shown], panel.series(0)[shown], color="0.2", linewidth=1, label="observed")
    is_shown = positions >= start
    mark_outliers(ax, positions[is_shown], kinds[is_shown], before, panel.series(0))
    ax.plot(future, np.ravel(ahead._mean), style, color="C0", label="forecast")
    if outcomes is not None:
        ax.plot(future, outcomes, ".-", color="C3", linewidth=1, markersize=4, label="actual")
    _fan(ax, future, ahead)
    title = f"Forecast from {one_fit(fit).model}" if isinstance(fit, Fit) else ahead._title()
    ax.set(ylabel=series_name(panel), title=title)
    label_time(ax, dated)
    ax.legend(fontsize="small", loc="best", ncols=2)
    return ax


@checks_keywords
def backtest(result: Backtest, measure: str = "rmse", *, ax: "Axes | None" = None) -> "Axes":
    """Plot a backtest's accuracy by horizon. A batch's measures are averaged over its series.

    Args:
        result: The result of `jt.backtest`.
        measure: "rmse", "mae" or "mase", each beside the naive forecast's, or "coverage".
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> result = jt.backtest(jt.ARIMA((0, 1, 1)), flow, steps=2, origins=5)
        >>> jt.plots.backtest(result, "mae").get_title()
        'Backtest from 5 origins'
    """
    if not isinstance(result, Backtest):
        raise TypeError(f"This plot takes the result of backtest, not a {type(result).__name__}.")
    one_of("measure", measure, tuple(_MEASURES))
    ax, values = get_axes(ax), result._by_step(measure)
    steps = np.arange(1, result.mean.shape[-1] + 1)
    if isinstance(values, dict):
        for level, shares in values.items():
            ax.plot(steps, shares, "o-", markersize=4, label=f"{100 * level:g}%")
            ax.axhline(level, linestyle="--", **GUIDE)
        ax.set_ylim(0, 1.04)
    elif measure == "coverage":
        ax.plot(steps, values, "o-", markersize=4, label="model")
        ax.axhline(result.level, linestyle="--", label=f"{100 * result.level:g}%", **GUIDE)
        ax.set_ylim(0, 1.04)
    else:
        ax.plot(steps, values, "o-", markersize=4, label="model")
        naive = result._by_step(f"naive_{measure}")
        ax.plot(steps, naive, "s--", color="0.5", markersize=4, label="naive")
        ax.update_datalim([(1, 0)])
        ax.set_ylim(bottom=0)
    title = f"Backtest from {result._origins_text()}{result._scope()}"
    ax.set(title=title, xlabel="steps ahead", ylabel=_MEASURES[measure])
    whole_ticks(ax)
    ax.legend(fontsize="small")
    return ax


def _forecast_of(
    source: Fit | Forecast, steps: int | None, exog: Exog | None, levels: Sequence[float] | None
) -> Forecast:
    if isinstance(source, Forecast):
        if not (steps is None and exog is None and levels is None):
            raise TypeError("A Forecast has its own steps and levels. Pass those only with a fit.")
        return source
    if not isinstance(source, Fit):
        raise TypeError(f"This plot takes a fit or a Forecast, not a {type(source).__name__}.")
    require_one(source._state.panel)
    coverages = np.unique(_LEVELS if levels is None else levels).tolist()
    return source.forecast(whole_number("steps", steps, 1), exog, level=coverages)


def _fan(ax: "Axes", x: np.ndarray, ahead: Forecast) -> None:
    lower, upper = ahead._lower, ahead._upper
    if not isinstance(lower, dict):
        lower, upper = {ahead.level: lower}, {ahead.level: upper}
    for depth, level in enumerate(sorted(lower, reverse=True), 1):
        ends = np.ravel(lower[level]), np.ravel(upper[level])
        if x.size == 1:
            ax.vlines(x, *ends, color=BAND["color"], alpha=BAND["alpha"], linewidth=10)
        else:
            ax.fill_between(x, *ends, **BAND)
        # The bands overlap, so each key shows the shade that they add up to.
        ax.fill_between([], [], label=f"{100 * level:g}%", **BAND).set_alpha(1 - 0.85**depth)
