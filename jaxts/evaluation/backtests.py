"""Rolling-origin evaluation of forecasts."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import jax
import numpy as np

from jaxts.annotations import Data, Exog
from jaxts.arguments import checks_keywords, whole_number
from jaxts.backend import on_numpy
from jaxts.estimation.status import Status
from jaxts.evaluation.backtest_result import Backtest
from jaxts.evaluation.origin_forecasts import (
    OriginForecasts,
    Schedule,
    Windows,
    by_ensembles,
    by_fits,
    read_ensemble_options,
    read_fit_options,
)
from jaxts.fitting.fit_result import Fit
from jaxts.forecasting import accuracy, forecasts
from jaxts.forecasting.prediction import MAX_STEPS
from jaxts.inputs.groups import group_labels
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.model import Model
from jaxts.results.failures import explain, screen
from jaxts.selection.auto_forecast import auto_forecast
from jaxts.selection.ensemble_result import AutoForecast
from jaxts.selection.periods import Period

if TYPE_CHECKING:
    from dask.distributed import Client

_MAX_FORECASTS = 200_000_000


@checks_keywords
def backtest(
    model: Model | str | Callable[..., AutoForecast | Fit],
    y: Data,
    exog: Exog | None = None,
    *,
    steps: int = 1,
    origins: int = 10,
    stride: int = 1,
    window: int | None = None,
    refit: int | None = 1,
    period: Period = None,
    level: float | Sequence[float] = 0.95,
    transform: str | float | None = None,
    fit_options: Mapping[str, Any] | None = None,
    executor: "Executor | Client | None" = None,
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Backtest:
    """Time series cross-validation: forecast from past origins, each given only earlier data.

    The last origin of each series leaves exactly `steps` values to forecast. All
    the origins of all the series are fitted as one batch. Regressors are taken as
    known in advance. A fit does without any that is zero or collinear in its window,
    such as a dummy that first fires later, and the call warns.

    Args:
        model: A model, "auto" to run `auto_arima` at each refit, or `jt.auto_ets` or
            `jt.auto_forecast` itself.
        y: The data, in any form that `fit` takes.
        exog: Regressors, as for `fit`.
        steps: How far each origin forecasts.
        origins: How many origins.
        stride: The distance between them.
        window: Fit to this many of the latest values. By default, to all so far.
        refit: Estimate at every this-many-th origin; with None or 0, only at the
            first. In between, the last fit takes in the new values, as by `Fit.append`.
        period: The season of the naive forecast, of MASE's scale and of an automatic choice,
            which may have several. By default the model's, the calendar's for `auto_forecast`,
            or 1. With "auto", the naive forecast takes the calendar's shortest.
        level: The intervals' coverage. With several, as in `[0.8, 0.95]`, the result's `lower`,
            `upper` and `coverage` are dicts by level.
        transform: As for `fit`. The forecasts and their errors are on the data's scale.
        fit_options: Keywords for `fit` or the automatic choice; `auto_forecast` has `holidays`.
            `fixed` and `init` may have a value for each series,
            which serves all of its origins. With `outliers`, or a `period` that
            is a list or "auto", each refit finds its own outliers and Fourier terms. With
            `shared` or `pooled`, each origin's date gets a fit of all the series up to that date.
        executor: As for `fit`.
        progress: As for `fit`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Backtest`. Its `mean`, `actual`, `errors` and intervals are (..., origin, step), and
        its `rmse`, `mae`, `mase` and `coverage` are (..., step). Its `risk` scores the value at
        risk and the expected shortfall.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> result = jt.backtest(jt.ARIMA((0, 1, 1)), flow, steps=2, origins=5)
        >>> print(result.errors.shape, result.rmse.round(), result.naive_rmse.round())
        (5, 2) [149. 172.] [181. 211.]
    """
    steps, count = whole_number("steps", steps, 1, MAX_STEPS), whole_number("origins", origins, 1)
    stride = whole_number("stride", stride, 1)
    every = whole_number("refit", 1 if refit is True else refit or count, 1)
    level = forecasts.check_level(level)
    options = dict(fit_options or {})
    if transform is not None and options.setdefault("transform", transform) != transform:
        raise TypeError("transform was given twice: by itself, and in fit_options.")
    forecaster: Callable[..., OriginForecasts]
    if model is auto_forecast:
        forecaster = partial(by_ensembles, read_ensemble_options(steps, period, options))
    else:
        forecaster = partial(by_fits, model, *read_fit_options(model, period, options))
    panel = read(y, exog, frame)
    whole_number("series x origins x steps", len(panel) * count * steps, most=_MAX_FORECASTS)
    faults = screen(panel, steps + 2)
    if panel.single and faults[0]:
        raise ValueError(explain(panel, 0, Status(faults[0]), steps + 2))
    ends = panel.lengths[:, None] - steps - stride * np.arange(count)[::-1]
    if ends[:, 0].max() < 2:
        raise ValueError(
            f"{count} origins {stride} apart, forecasting {steps} ahead, leave no data to fit "
            f"in {panel.lengths.max()} points. Use fewer origins."
        )
    fitted_at = np.maximum(ends[:, ::every], 0)
    begins = (
        0 * fitted_at
        if window is None
        else np.maximum(fitted_at - whole_number("window", window, 2), 0)
    )
    owners = np.repeat(np.arange(len(panel)), fitted_at.shape[1])
    series = np.repeat(np.arange(len(panel)), count)
    latest = np.tile(np.arange(count) // every, len(panel))
    training = Windows(owners, begins.ravel(), fitted_at.ravel())
    seen = Windows(series, begins[series, latest], np.maximum(ends.ravel(), 0))
    sources, groups = series * fitted_at.shape[1] + latest, options.get("groups")
    groups = group_labels(groups, panel, y, frame)
    schedule = Schedule(panel, faults, training, seen, sources, window, groups)
    columns, fits, lags, at_origins = forecaster(schedule, steps, level, executor, progress)

    actual = _at(panel, series, ends.reshape(-1, 1) + np.arange(steps))
    naive = _naive(panel, series, seen.stops, np.arange(steps), lags[series, None])
    scale = np.empty(series.size)
    with on_numpy():
        for i, own in enumerate(np.arange(series.size).reshape(len(panel), count)):
            history = panel.series(i)[panel.leads[i] :]
            scale[own] = accuracy.naive_scales(history, lags[i], seen.begins[own], seen.stops[own])

    def shaped(values: np.ndarray) -> np.ndarray:
        values = values.reshape(len(panel), count, *values.shape[1:])
        return values[0] if panel.single else values

    positions = panel.leads[series] + ends.ravel()
    arrays = jax.tree.map(shaped, (positions, actual, *columns, naive, scale))
    return Backtest(*arrays, level=level, fits=fits, _panel=panel, _at_origins=at_origins)  # type: ignore[misc]


def _at(panel: Panel, series: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Values at times counted from each series' first value; NaN where there is no usable one."""
    inside = (times >= 0) & (times < panel.lengths[series, None])
    places = (panel.begins + panel.leads)[series, None] + times
    values = panel.values[np.where(inside, places, 0)]
    return np.where(inside & np.isfinite(values), values, np.nan)


def _naive(
    panel: Panel, series: np.ndarray, stops: np.ndarray, ahead: np.ndarray, period: np.ndarray
) -> np.ndarray:
    """The latest value seen in each step's season."""
    times = stops[:, None] - period + ahead % period
    naive = _at(panel, series, times)
    rows = np.arange(series.size)
    while (rows := rows[(np.isnan(naive[rows]) & (times[rows] >= period[rows])).any(axis=1)]).size:
        times[rows] -= period[rows] * np.isnan(naive[rows])
        naive[rows] = _at(panel, series[rows], times[rows])
    return naive
