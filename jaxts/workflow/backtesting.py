"""Evaluating forecasts from past origins."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxts.arguments import normal_multiple, whole_number
from jaxts.backend import on_numpy
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.inputs.notices import hushed, warn
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.base import Model
from jaxts.results.backtests import Backtest
from jaxts.results.failures import explain, screen, warn_of
from jaxts.results.fit import Fit
from jaxts.results.forecasting import MAX_STEPS, moments_ahead, on_data_scale
from jaxts.results.updating import with_data
from jaxts.spelling import checks_keywords
from jaxts.stats.forecast_errors import naive_scales
from jaxts.workflow.automatic import auto_arima
from jaxts.workflow.fitting import fit
from jaxts.workflow.pure import check_model

MAX_FORECASTS = 200_000_000
_ADVICE = "See the result's fits.status."


@checks_keywords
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
    transform: str | float | None = None,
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
        transform: As for `fit`. The forecasts and their errors are on the data's scale.
        fit_options: Keywords for `fit` or `auto_arima`.
        executor: As for `fit`.
        progress: As for `fit`.
    """
    steps, count = whole_number("steps", steps, 1, MAX_STEPS), whole_number("origins", origins, 1)
    stride = whole_number("stride", stride, 1)
    every = whole_number("refit", 1 if refit is True else refit or count, 1)
    normal_multiple(level)
    options = {"cov": None, **(fit_options or {}), "executor": executor, "progress": progress}
    if transform is not None and options.setdefault("transform", transform) != transform:
        raise TypeError("transform was given twice: by itself, and in fit_options.")
    automatic = isinstance(model, str) and model == "auto"
    own_period = options.get("period", 1) if automatic else check_model(model).period
    period = own_period if period is None else period
    period = whole_number("period", period, 1)
    panel = read(y, exog, frame)
    whole_number("series x origins x steps", len(panel) * count * steps, most=MAX_FORECASTS)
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
    training = panel.windows(
        np.repeat(np.arange(len(panel)), fitted_at.shape[1]), begins.ravel(), fitted_at.ravel()
    )
    with hushed():
        if isinstance(model, str):
            options["period"] = period
            fits = auto_arima(training, **options)
        else:
            fits = fit(model, training, **options)
    if panel.single and not fits.ok.any():
        raise ValueError(f"No origin could be fitted. {fits[-1].message}")

    series = np.repeat(np.arange(len(panel)), count)
    latest = np.tile(np.arange(count) // every, len(panel))
    stops = np.maximum(ends.ravel(), 0)
    begins = begins[series, latest]
    seen = panel.windows(series, begins, stops)
    source = fits._state.take(series * fitted_at.shape[1] + latest)
    with hushed():
        state = with_data(source, seen, panel.single)
        ahead = np.arange(steps)
    _report(panel, faults, state.estimates.status.reshape(len(panel), count))
    # A forecast starts at the last value seen, which a gap can put before the origin.
    distances = (seen.widths - seen.ends)[:, None] + ahead + 1
    moments = moments_ahead(state, np.repeat(np.arange(len(seen)), steps), distances.ravel())
    mean, stderr = moments.reshape(2, -1, steps)
    columns = on_data_scale(state, mean, stderr, level, "median")
    actual = _at(panel, series, ends.reshape(-1, 1) + ahead)
    naive = _naive(panel, series, stops, ahead, period)
    with on_numpy():
        scale = np.concatenate(
            [
                naive_scales(panel.series(i)[panel.leads[i] :], period, begins[own], stops[own])
                for i, own in enumerate(np.arange(series.size).reshape(len(panel), count))
            ]
        )

    def shaped(values: np.ndarray) -> np.ndarray:
        values = values.reshape(len(panel), count, *values.shape[1:])
        return values[0] if panel.single else values

    behind = Fit(replace(source, estimates=state.estimates))
    positions = panel.leads[series] + ends.ravel()
    fields = *map(shaped, (positions, actual, *columns, naive, scale)), level, behind, panel
    return Backtest(*fields)  # type: ignore[arg-type]


def _report(panel: Panel, faults: np.ndarray, status: np.ndarray) -> None:
    """One warning, given each series' own fault and the status of (series, origin)."""
    troubled = (status >= FIRST_FAILURE) | (status == Status.NOT_CONVERGED)
    first = status[np.arange(len(panel)), troubled.argmax(axis=1)]
    reasons = np.where(faults > 0, faults, first)[(faults > 0) | troubled.any(axis=1)]
    origins = f"{troubled.sum()} of {troubled.size} origins"
    if not panel.single:
        labels = (Status(reason).label for reason in reasons)
        warn_of(labels, len(panel), f"failed or did not converge, at {origins}", _ADVICE)
    elif reasons.size:
        warn(f"{origins} failed or did not converge: {Status(reasons[0]).label}. {_ADVICE}")


def _at(panel: Panel, series: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Values at times counted from each series' first value; NaN where there is no usable one."""
    inside = (times >= 0) & (times < panel.lengths[series, None])
    places = (panel.begins + panel.leads)[series, None] + times
    values = panel.values[np.where(inside, places, 0)]
    return np.where(inside & np.isfinite(values), values, np.nan)


def _naive(
    panel: Panel, series: np.ndarray, stops: np.ndarray, ahead: np.ndarray, period: int
) -> np.ndarray:
    """The latest value seen in each step's season."""
    times = stops[:, None] - period + ahead % period
    naive = _at(panel, series, times)
    rows = np.arange(series.size)
    while (rows := rows[(np.isnan(naive[rows]) & (times[rows] >= period)).any(axis=1)]).size:
        times[rows] -= period * np.isnan(naive[rows])
        naive[rows] = _at(panel, series[rows], times[rows])
    return naive
