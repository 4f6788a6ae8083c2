"""Evaluating forecasts from past origins."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxts.arguments import normal_multiple, whole_number
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.base import Model
from jaxts.results.backtests import Backtest
from jaxts.results.fit import Fit
from jaxts.results.forecasting import MAX_STEPS, predict
from jaxts.workflow.automatic import auto_arima
from jaxts.workflow.fitting import fit
from jaxts.workflow.pure import check_model

MAX_FORECASTS = 200_000_000


def backtest(
    model: Model | str,
    y: Any,
    exog: Any = None,
    *,
    steps: int = 1,
    origins: int = 10,
    stride: int = 1,
    window: int | None = None,
    refit: int | None = 1,
    period: int | None = None,
    level: float = 0.95,
    fit_options: Mapping[str, Any] | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **frame: Unpack[FrameOptions],
) -> Backtest:
    """Forecast from several past origins, each seeing only the data before it.

    The last origin of each series leaves exactly `steps` values to forecast. All
    the origins of all the series are fitted as one batch. Regressors are taken as
    known in advance.

    Args:
        model: A model, or "auto" to run `auto_arima` at each refit.
        y: The data, in any form that `fit` takes.
        exog: Regressors, as for `fit`.
        steps: How far each origin forecasts.
        origins: How many origins.
        stride: The distance between them.
        window: Fit to this many of the latest values. By default, to all so far.
        refit: Estimate at every this-many-th origin; with None or 0, only at the
            first. In between, the last fit takes in the new values, as by `Fit.append`.
        period: The season of the naive forecast, of MASE's scale and of "auto".
            By default the model's, or 1.
        level: The intervals' coverage.
        fit_options: Keywords for `fit` or `auto_arima`.
        executor: As for `fit`.
        progress: As for `fit`.
    """
    steps, count = whole_number("steps", steps, 1, MAX_STEPS), whole_number("origins", origins, 1)
    stride = whole_number("stride", stride, 1)
    every = whole_number("refit", 1 if refit is True else refit or count, 1)
    normal_multiple(level)
    options = {"cov": None, **(fit_options or {}), "executor": executor, "progress": progress}
    automatic = isinstance(model, str) and model == "auto"
    own_period = options.get("period", 1) if automatic else check_model(model, "exact").period
    period = own_period if period is None else period
    period, panel = whole_number("period", period, 1), read(y, exog, frame)
    whole_number("series x origins x steps", len(panel) * count * steps, most=MAX_FORECASTS)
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
    training = panel.windows(
        np.repeat(np.arange(len(panel)), fitted_at.shape[1]), begins.ravel(), fitted_at.ravel()
    )
    if isinstance(model, str):
        options["period"] = period
        fits = auto_arima(training, **options)
    else:
        fits = fit(model, training, **options)
    if panel.single and not fits.ok.any():
        raise ValueError(f"No origin could be fitted. {fits[-1].message}")

    series, latest = (
        np.repeat(np.arange(len(panel)), count),
        np.tile(np.arange(count) // every, len(panel)),
    )
    stops, begins = np.maximum(ends.ravel(), 0), begins[series, latest]
    seen = panel.windows(series, begins, stops)
    source = fits._state.take(series * fitted_at.shape[1] + latest)
    state = replace(source, panel=seen)
    # A forecast starts at the last value seen, which a gap can put before the origin.
    late = np.where(seen.lengths > 0, seen.widths - seen.leads - seen.lengths, 0)
    reach, ahead = steps + int(late.max()), np.arange(steps)
    future = None
    if panel.exog is not None and panel.exog_begins is not None:
        future = _at(
            panel, panel.exog, panel.exog_begins, series, (stops - late)[:, None] + np.arange(reach)
        )
    columns = [
        np.take_along_axis(x, late[:, None] + ahead, 1)
        for x in predict(state, reach, future, level, "median")
    ]
    actual = _at(panel, panel.values, panel.begins, series, ends.reshape(-1, 1) + ahead)
    naive, scale = _naive(panel, series, begins, stops, ahead, period)

    def shaped(values: np.ndarray) -> np.ndarray:
        values = values.reshape(len(panel), count, *values.shape[1:])
        return values[0] if panel.single else values

    positions = panel.leads[series] + ends.ravel()
    fields = *map(shaped, (positions, actual, *columns, naive, scale)), level, Fit(source), panel
    return Backtest(*fields)  # type: ignore[arg-type]


def _at(
    panel: Panel, buffer: np.ndarray, begins: np.ndarray, series: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Rows of a buffer at times counted from each series' first value; NaN outside the series."""
    inside = (times >= 0) & (times < panel.lengths[series, None])
    rows = buffer[np.where(inside, (begins + panel.leads)[series, None] + times, 0)]
    rows[~inside] = np.nan
    return rows


def _naive(
    panel: Panel,
    series: np.ndarray,
    begins: np.ndarray,
    stops: np.ndarray,
    ahead: np.ndarray,
    period: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The latest value seen in each step's season, and the mean error of that rule so far."""
    times = stops[:, None] - period + ahead % period
    naive = _at(panel, panel.values, panel.begins, series, times)
    while (missing := np.isnan(naive) & (times >= period)).any():
        times -= period * missing
        naive = _at(panel, panel.values, panel.begins, series, times)
    scale = np.full(series.size, np.nan)
    for i, rows in enumerate(np.arange(series.size).reshape(len(panel), -1)):
        y = panel.series(i)[panel.leads[i] :]
        errors = np.abs(y[period:] - y[:-period])
        sums, counts = (
            np.cumsum(np.append(0, x)) for x in (np.nan_to_num(errors), ~np.isnan(errors))
        )
        first, last = np.minimum(begins[rows], errors.size), np.maximum(stops[rows] - period, 0)
        known = counts[last] > counts[first]
        scale[rows[known]] = (sums[last] - sums[first])[known] / (counts[last] - counts[first])[
            known
        ]
    return naive, scale
