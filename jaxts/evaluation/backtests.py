"""Rolling-origin evaluation of forecasts."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import compress
from numbers import Integral
from typing import TYPE_CHECKING, Any, Unpack

import jax
import numpy as np

from jaxts.annotations import Data, Exog, PyTree, Values
from jaxts.arguments import checks_keywords, whole_number
from jaxts.backend import on_numpy
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.evaluation.backtest_result import Backtest
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.maximum_likelihood import fit
from jaxts.fitting.planning import in_series_order
from jaxts.forecasting import forecasts
from jaxts.forecasting.past_origins import in_blocks, moments_ahead, window_statuses
from jaxts.forecasting.prediction import MAX_STEPS, on_data_scale
from jaxts.inputs.notices import listed, suppress_warnings, warn
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions
from jaxts.models.custom import check_model
from jaxts.models.family import Family
from jaxts.models.model import Model
from jaxts.results.failures import explain, needs_a_look, outcome_of, screen, warn_of
from jaxts.results.merging import Part, merged
from jaxts.results.state import FitState
from jaxts.results.updating import collinear_parameters
from jaxts.selection.auto_arima import auto_arima
from jaxts.selection.periods import read_periods

if TYPE_CHECKING:
    from dask.distributed import Client

_MAX_FORECASTS = 200_000_000
_ADVICE = "See the result's fits.status."


@checks_keywords
def backtest(
    model: Model | str,
    y: Data,
    exog: Exog | None = None,
    *,
    steps: int = 1,
    origins: int = 10,
    stride: int = 1,
    window: int | None = None,
    refit: int | None = 1,
    period: int | None = None,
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
        level: The intervals' coverage. With several, as in `[0.8, 0.95]`, the result's `lower`,
            `upper` and `coverage` are dicts by level.
        transform: As for `fit`. The forecasts and their errors are on the data's scale.
        fit_options: Keywords for `fit` or `auto_arima`. `fixed` and `init` may have a value
            for each series, which serves all of its origins. With `outliers`, or a `period` that
            is a list or "auto", each refit finds its own outliers and Fourier terms.
        executor: As for `fit`.
        progress: As for `fit`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `Backtest`. Its `mean`, `actual`, `errors` and intervals are (..., origin, step), and
        its `rmse`, `mae`, `mase` and `coverage` are (..., step).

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
    options = {"cov": None, **(fit_options or {}), "executor": executor, "progress": progress}
    if transform is not None and options.setdefault("transform", transform) != transform:
        raise TypeError("transform was given twice: by itself, and in fit_options.")
    automatic = isinstance(model, str) and model == "auto"
    own_period = options.get("period", 1) if automatic else check_model(model).period
    # Several periods, or "auto", are for the search alone.
    if several := not isinstance(own_period, Integral):
        own_period = next((x for x in read_periods(own_period) or () if isinstance(x, int)), 1)
    period = whole_number("period", own_period if period is None else period, 1)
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
    training = panel.windows(owners, begins.ravel(), fitted_at.ravel())
    with suppress_warnings():
        if isinstance(model, str):
            options["period"] = options["period"] if several else period
            fits = auto_arima(training, **options)._state
        else:
            fits = _fit_windows(check_model(model), panel, training, owners, options)
    if panel.single and (fits.estimates.status >= FIRST_FAILURE).all():
        raise ValueError(f"No origin could be fitted. {Fit(fits)[-1].message}")

    series = np.repeat(np.arange(len(panel)), count)
    latest = np.tile(np.arange(count) // every, len(panel))
    sources = series * fitted_at.shape[1] + latest
    begins, stops = begins[series, latest], np.maximum(ends.ravel(), 0)
    seen = panel.windows(series, begins, stops).with_terms_of(fits.panel.take(sources))
    status = window_statuses(fits, seen, sources, panel.single)
    by_origin, usable = fits.take(sources), status < FIRST_FAILURE
    values = np.where(usable[:, None], by_origin.estimates.values, np.nan)
    by_origin = replace(
        by_origin, estimates=by_origin.estimates._replace(values=values, status=status)
    )
    _report(panel, faults, by_origin)
    ahead, rows = np.arange(steps), np.flatnonzero(usable)
    moments = np.full((2, len(seen), steps), np.nan)
    entries = np.repeat(rows, steps), np.tile(ahead + 1, rows.size)
    moments[:, usable] = moments_ahead(fits, seen, sources, *entries).reshape(2, -1, steps)
    columns = on_data_scale(replace(by_origin, panel=seen), moments[0], moments[1], level, "median")
    actual = _at(panel, series, ends.reshape(-1, 1) + ahead)
    naive = _naive(panel, series, stops, ahead, period)
    scale = np.empty(series.size)
    with on_numpy():
        for i, own in enumerate(np.arange(series.size).reshape(len(panel), count)):
            history = panel.series(i)[panel.leads[i] :]
            scale[own] = forecasts.naive_scales(history, period, begins[own], stops[own])

    def shaped(values: np.ndarray) -> np.ndarray:
        values = values.reshape(len(panel), count, *values.shape[1:])
        return values[0] if panel.single else values

    positions = panel.leads[series] + ends.ravel()
    arrays = jax.tree.map(shaped, (positions, actual, *columns, naive, scale))
    return Backtest(*arrays, level=level, fits=Fit(by_origin), _panel=panel)  # type: ignore[misc]


def _fit_windows(
    model: Family, panel: Panel, training: Panel, owners: np.ndarray, options: dict[str, Any]
) -> FitState:
    """Fit windows on the panel's series, each without its zero or collinear regressors."""

    def fit_rows(rows: np.ndarray, redundant: Sequence[str] = ()) -> FitState:
        own = {x: _given(x, model, options.get(x), panel, owners[rows]) for x in ("fixed", "init")}
        if redundant:
            own["fixed"] = {**(own["fixed"] or {}), **dict.fromkeys(redundant, 0.0)}
        return fit(model, training.take(rows), **options | own)._state

    # Windows share their values, unless each has a transform of its own.
    copied = training.widths * (options.get("transform") == "auto")
    parts = [Part(rows, fit_rows(rows)) for rows in in_blocks(np.arange(len(training)), copied)]
    names = model.names(training.regressors)
    state = merged(training, parts, names)
    collinear = np.flatnonzero(state.estimates.status == Status.COLLINEAR_REGRESSORS)
    if not collinear.size:
        return state
    # A regressor that is collinear over the whole of a single series is the caller's mistake.
    if panel.single and collinear_parameters(replace(state.take(collinear[:1]), panel=panel)).any():
        return state
    patterns = collinear_parameters(state.take(collinear))
    for pattern in np.unique(patterns, axis=0):
        rows, redundant = (
            collinear[(patterns == pattern).all(axis=1)],
            list(compress(state.names, pattern)),
        )
        again = fit_rows(rows, redundant)
        dropped = np.tile([name in redundant for name in again.names], (rows.size, 1))
        parts.append(
            Part(rows, replace(again, estimates=again.estimates._replace(dropped=dropped)))
        )
    return merged(training, parts, names)


def _given(option: str, model: Family, values: PyTree, panel: Panel, owners: np.ndarray) -> PyTree:
    """`fixed` or `init` for windows, where each takes the values of its own series."""

    def of_owners(value: Values, shape: tuple[int, ...], name: str) -> Values:
        if shape not in ((), (len(panel),)):
            raise ValueError(f"{name} must be one value, or one for each series.")
        return np.asarray(value)[owners] if shape else value

    if isinstance(values, model.layout.parameter_type):
        batch = model.layout.check_params(values)
        return jax.tree.map(lambda x: of_owners(x, batch, option), model.params(**values._asdict()))
    values = in_series_order(option, values, panel)
    if not isinstance(values, Mapping):
        return values
    return {name: of_owners(x, np.shape(x), f"{option}[{name!r}]") for name, x in values.items()}


def _report(panel: Panel, faults: np.ndarray, by_origin: FitState) -> None:
    """One warning, given each series' own fault and the fit behind each of its origins."""
    status = by_origin.status.reshape(len(panel), -1)
    flagged = needs_a_look(status)
    first = status[np.arange(len(panel)), flagged.argmax(axis=1)]
    reasons = np.where(faults > 0, faults, first)[(faults > 0) | flagged.any(axis=1)]
    origins, note = f"{flagged.sum()} of {flagged.size} origins", _note_on_dropped(by_origin)
    advice, outcome = f"{_ADVICE} {note}".strip(), outcome_of(reasons)
    if not reasons.size:
        if note:
            warn(note)
    elif panel.single:
        warn(f"{origins} {outcome}: {Status(reasons[0]).label}. {advice}")
    else:
        labels = (Status(reason).label for reason in reasons)
        warn_of(labels, len(panel), f"{outcome}, at {origins}", advice)


def _note_on_dropped(by_origin: FitState) -> str:
    if by_origin.estimates.dropped is None:
        return ""
    dropped = by_origin.estimates.dropped & (by_origin.estimates.status < FIRST_FAILURE)[:, None]
    if not dropped.any():
        return ""
    return (
        f"{dropped.any(axis=1).sum()} of {len(dropped)} origins were fitted without a regressor "
        "that is zero or collinear in the data before them: "
        f"{listed(compress(by_origin.names, dropped.any(axis=0)))}."
    )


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
