"""A backtest's forecasts from all its origins at once, by fits or by ensembles."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import compress
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxts.annotations import PyTree, Values
from jaxts.arguments import whole_number
from jaxts.estimation.status import FIRST_FAILURE, Status
from jaxts.evaluation.joint_origins import fit_by_date
from jaxts.fitting.fit_result import Fit
from jaxts.fitting.maximum_likelihood import fit
from jaxts.fitting.planning import in_series_order
from jaxts.fitting.pooled_fit import read_roles
from jaxts.forecasting.forecasts import Level
from jaxts.forecasting.past_origins import (
    in_blocks,
    moments_ahead,
    regressors_after,
    window_statuses,
)
from jaxts.forecasting.prediction import on_data_scale
from jaxts.inputs.notices import listed, suppress_warnings, warn
from jaxts.inputs.panel import Panel
from jaxts.models.custom import check_model
from jaxts.models.family import Family
from jaxts.results.failures import needs_a_look, outcome_of, warn_of
from jaxts.results.merging import Part, merged
from jaxts.results.state import FitState
from jaxts.results.updating import collinear_parameters
from jaxts.selection.auto_arima import auto_arima
from jaxts.selection.auto_ets import auto_ets
from jaxts.selection.auto_forecast import read_options
from jaxts.selection.ensemble import Options
from jaxts.selection.ensemble_result import Ensemble, naive_lags
from jaxts.selection.ensemble_state import EnsembleState
from jaxts.selection.periods import Period, naive_lag, read_periods

_ADVICE = "See the result's fits.status."


class Windows(NamedTuple):
    """Parts of series, with positions counted from each one's first value."""

    series: np.ndarray
    begins: np.ndarray
    stops: np.ndarray


class Schedule(NamedTuple):
    """The data, the windows that are fitted, and those that each origin has seen.

    Attributes:
        sources: For each origin, the training window whose estimates serve it.
        window: The most values that a fit takes, if there is a limit.
        groups: Each series' group, if the fits have the option `groups`.
    """

    panel: Panel
    faults: np.ndarray
    training: Windows
    seen: Windows
    sources: np.ndarray
    window: int | None
    groups: np.ndarray | None


class OriginForecasts(NamedTuple):
    """Each origin's mean, standard error and ends, what made them, and each series' naive lag.

    Attributes:
        at_origins: Each origin's fit, with the data that it has seen. Ensembles have none.
    """

    columns: tuple[PyTree, ...]
    fits: Fit | Ensemble
    lags: np.ndarray
    at_origins: FitState | None = None


def read_fit_options(
    model: object, period: Period, options: dict[str, Any]
) -> tuple[dict[str, Any], int | None]:
    """The keywords for the fits, and the naive forecast's lag unless it is "auto"."""
    automatic = model is auto_ets or (isinstance(model, str) and model == "auto")
    if (
        not automatic
        and (isinstance(model, str) or callable(model))
        and not isinstance(model, type)
    ):
        raise TypeError(
            f'model must be a model, "auto", jt.auto_ets or jt.auto_forecast itself, but is '
            f"{model!r}. Options go in fit_options."
        )
    own: Any = options.get("period", 1) if automatic else check_model(model).period
    lag: int | None
    if not automatic or isinstance(period, Integral):
        lag = whole_number("period", own if period is None else period, 1)
        own = lag if isinstance(own, Integral) else own
    else:
        own = own if period is None else period
        periods = read_periods(own)
        lag = None if periods is None else round(min(periods, default=1))
    return {"cov": None, **options, **({"period": own} if automatic else {})}, lag


def by_fits(
    model: object,
    options: dict[str, Any],
    lag: int | None,
    schedule: Schedule,
    steps: int,
    level: Level,
    executor: Executor | None,
    progress: bool | None,
) -> OriginForecasts:
    panel, sources = schedule.panel, schedule.sources
    options = options | {"executor": executor, "progress": progress}
    with suppress_warnings():
        if model is auto_ets:
            fits = auto_ets(panel.windows(*schedule.training), **options)._state
        elif isinstance(model, str):
            # The calendar proposes periods, but the windows' fits go by number and not by id.
            fits = auto_arima(panel.windows(*schedule.training, with_labels=True), **options)._state
            fits = replace(fits, panel=replace(fits.panel, labels=None))
        elif read_roles(options.get("shared"), options.get("pooled"), options.get("groups")):
            options |= {x: in_series_order(x, options.get(x), panel) for x in ("fixed", "init")}
            options |= {"groups": schedule.groups, "progress": progress or False}
            owners, _, stops = schedule.training
            training = panel.windows(*schedule.training)
            fits = fit_by_date(
                check_model(model), panel, training, owners, stops, schedule.window, options
            )
        else:
            training, owners = panel.windows(*schedule.training), schedule.training.series
            fits = _fit_windows(check_model(model), panel, training, owners, options)
    if panel.single and (fits.estimates.status >= FIRST_FAILURE).all():
        raise ValueError(f"No origin could be fitted. {Fit(fits)[-1].message}")
    seen = panel.windows(*schedule.seen).with_terms_of(fits.panel.take(sources))
    status = window_statuses(fits, seen, sources, panel.single)
    by_origin, usable = fits.take(sources), status < FIRST_FAILURE
    values = np.where(usable[:, None], by_origin.estimates.values, np.nan)
    by_origin = replace(
        by_origin, estimates=by_origin.estimates._replace(values=values, status=status)
    )
    _report(panel, schedule.faults, by_origin.status, _note_on_dropped(by_origin))
    rows = np.flatnonzero(usable)
    moments = np.full((2, len(seen), steps), np.nan)
    entries = np.repeat(rows, steps), np.tile(np.arange(1, steps + 1), rows.size)
    moments[:, usable] = moments_ahead(fits, seen, sources, *entries).reshape(2, -1, steps)
    at_origins = replace(by_origin, panel=seen)
    columns = on_data_scale(at_origins, moments[0], moments[1], level, "median")
    lags = _automatic_lags(panel, by_origin) if lag is None else np.full(len(panel), lag)
    return OriginForecasts(columns, Fit(by_origin), lags, at_origins)


def _automatic_lags(panel: Panel, by_origin: FitState) -> np.ndarray:
    """By the calendar, or else by the last origin's fit."""
    origins = len(by_origin.panel) // len(panel)
    found = enumerate(by_origin.periods()[origins - 1 :: origins])
    return np.array([naive_lag(panel, index, None, periods) for index, periods in found])


def read_ensemble_options(steps: int, period: Period, options: dict[str, Any]) -> Options:
    if unknown := options.keys() - {"period", "holidays"}:
        raise TypeError(f"auto_forecast's options are period and holidays, not {min(unknown)!r}.")
    if period is not None and "period" in options:
        raise TypeError("period was given twice: by itself, and in fit_options.")
    return read_options(steps, **{"period": period} | options)


def by_ensembles(
    options: Options,
    schedule: Schedule,
    steps: int,
    level: Level,
    executor: Executor | None,
    progress: bool | None,
) -> OriginForecasts:
    panel = schedule.panel
    training, seen = (
        panel.windows(*x, with_labels=True) for x in (schedule.training, schedule.seen)
    )
    state = EnsembleState.fitted_to(options, training, executor, progress)
    state = state.take(schedule.sources).with_data(seen)
    # A forecast starts at the last value seen, which a gap can put before the origin.
    ahead = (seen.widths - seen.ends)[:, None] + np.arange(steps)
    reach, is_known = int(ahead.max()) + 1, np.ones(ahead.shape, bool)
    if (future := regressors_after(seen, reach)) is not None:
        is_known = np.take_along_axis(np.isfinite(future).all(axis=-1), ahead, axis=1)
    forecast, status, _ = state.forecast(future, reach, level)
    _report(panel, 0 * schedule.faults, status, "")
    columns = jax.tree.map(
        lambda x: np.where(is_known, np.take_along_axis(x, ahead, axis=1), np.nan),
        (forecast._mean, forecast._stderr, forecast._lower, forecast._upper),
    )
    lags = np.reshape(naive_lags(state), (len(panel), -1))[:, -1]
    return OriginForecasts(columns, Ensemble(state), lags)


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


def _report(panel: Panel, faults: np.ndarray, status: np.ndarray, note: str) -> None:
    """One warning, given each series' own fault and the status of each of its origins."""
    status = status.reshape(len(panel), -1)
    flagged = needs_a_look(status)
    first = status[np.arange(len(panel)), flagged.argmax(axis=1)]
    reasons = np.where(faults > 0, faults, first)[(faults > 0) | flagged.any(axis=1)]
    origins = f"{flagged.sum()} of {flagged.size} origins"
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
