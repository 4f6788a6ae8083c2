"""The ensemble behind `auto_forecast`: its members, their weights, and the fallbacks."""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Regressors, Series
from jaxts.backend import on_numpy, xp
from jaxts.estimation.problem import Given, Plan
from jaxts.estimation.status import FIRST_FAILURE, Status, decide
from jaxts.execution.mapping import Kernel, map_series
from jaxts.execution.scheduling import Task, estimate
from jaxts.forecasting import calibration, forecasts
from jaxts.forecasting.combining import mix
from jaxts.forecasting.forecasts import Forecast, Level
from jaxts.forecasting.past_origins import Origins, replay
from jaxts.forecasting.prediction import as_forecast, model_moments
from jaxts.inputs import ragged
from jaxts.inputs.notices import suppress_warnings
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA
from jaxts.results.boxcox import Scales, along_first_axis, extremes, transformed
from jaxts.results.failures import screen
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.results.updating import collinear_regressors
from jaxts.selection.order_search import CANDIDATE_COLUMNS, Rules, fit_orders, select
from jaxts.stats import transforms
from jaxts.stats.seasonality import seasonal_pattern
from jaxts.stats.transforms import series_powers

_SETTINGS = Settings(cov=None)
# Past the parameters, the terms that a likelihood needs for a fixed model to be trusted.
_SPARE_TERMS = 2
# Steps beyond this take its calibration.
_MAX_CALIBRATED_STEPS = 96
_ORIGINS, _REFITS = 16, 4
# Fewer values than this can be fitted exactly by chance.
_MIN_EXACT_COUNT = 5
# Below this, subtracting 1 would round values away.
_MIN_SHIFTED = 1e-4
_RANDOM_WALK = ARIMA((0, 1, 0))


class Member(NamedTuple):
    """A member of the ensemble.

    Attributes:
        model: None for the orders that a search chooses.
        power: Its Box-Cox power, or None for each series' own.
        adjusted: Whether the model is for the series less a fixed seasonal pattern.
    """

    model: ARIMA | None
    power: float | None
    adjusted: bool = False


class EnsembleForecast(NamedTuple):
    """An unlabelled forecast, each series' status, and (series, member) names and weights."""

    forecast: Forecast
    status: np.ndarray
    names: np.ndarray
    weights: np.ndarray


class _MemberForecast(NamedTuple):
    """A member's results for a block of series.

    Attributes:
        state: Its fit, which knows the transform.
        names: Each series' model in words.
        mean: (series, step) on the model's scale, as is `stderr`. NaN where it is not usable.
        past_mean: (series, origin, step) on the data's scale, as is `past_stderr`.
    """

    state: FitState
    names: np.ndarray
    mean: np.ndarray
    stderr: np.ndarray
    past_mean: np.ndarray
    past_stderr: np.ndarray


def members_for(period: int) -> list[Member]:
    """Two searches, and simple models that err in other ways. The first is `auto_arima`'s."""
    seasonal = period > 1
    smoothing, drifting = ARIMA((0, 1, 1)), ARIMA((0, 1, 1), trend="t")
    if seasonal:
        season = (0, 1, 1, period)
        others = ARIMA((0, 1, 1), season), ARIMA((1, 0, 1), season, "t")
    else:
        others = smoothing, ARIMA((1, 1, 1))
    return [
        Member(None, 1.0),
        Member(None, None),
        Member(drifting, 1.0, seasonal),
        Member(drifting, 0.5, seasonal),
        Member(smoothing, None, seasonal),
        Member(others[0], 0.5),
        Member(others[1], None),
    ]


def forecast_ensemble(
    rules: Rules, steps: int, level: Level, panel: Panel, future: np.ndarray | None
) -> EnsembleForecast:
    """Forecast a block. No series' result depends on another's."""
    panel, faults = replace(panel, labels=None, layout="list"), screen(panel, 1)
    values = panel.flat()
    clean = panel.with_values(np.where(np.isinf(values), np.nan, values))
    # Leaving out a last value would move the origin, so then only the random walk will do.
    modelled = replace(clean, faults=np.where(clean.ends < panel.ends, faults, panel.faults))
    with suppress_warnings():
        result = _combine_members(rules, steps, level, modelled, future, panel.ends - clean.ends)
        broken = np.flatnonzero(screen(modelled, 1) == Status.MISSING_REGRESSOR)
        if broken.size:
            bare = modelled.take(broken).without_exog()
            again = _combine_members(rules, steps, level, bare, None, 0 * broken)
            result = jax.tree.map(
                lambda whole, part: _with_rows(whole, broken, part), result, again
            )
    is_finite = np.isfinite(result.forecast._mean).all(axis=1)
    status = np.where(faults > 0, Status.FALLBACK, result.status)
    failure = decide({Status.NO_LIKELIHOOD: True}, faults)
    return result._replace(status=np.where(is_finite, status, failure).astype(np.int32))


def _combine_members(
    rules: Rules,
    steps: int,
    level: Level,
    panel: Panel,
    future: np.ndarray | None,
    skipped: np.ndarray,
) -> EnsembleForecast:
    """The weighted members or else a random walk, whose last value is `skipped` steps old."""
    origins = Origins.of(panel.lengths, _ORIGINS, _REFITS)
    least, greatest = extremes(panel)
    own = series_powers(transforms.average_power, panel, rules.period).round(2)
    fitted, done = [], {}
    for member in members_for(rules.period):
        scales = _scales(panel, least, greatest, own if member.power is None else member.power)
        # Where no series can be transformed, members that differ only in that are the same.
        key = member._replace(power=None), np.asarray(scales.power).tobytes()
        if key not in done:
            done[key] = _forecast_member(member, rules, panel, scales, origins, future, steps)
        fitted.append(done[key])
    usable = np.array([np.isfinite(x.mean + x.stderr).all(axis=1) for x in fitted])
    exact = usable & np.array([(x.stderr == 0).all(axis=1) for x in fitted])
    is_exact = exact.any(axis=0) & (panel.counts >= _MIN_EXACT_COUNT)
    usable = np.where(is_exact, exact, usable & ~exact)
    weights, scale = _weights_and_scale(fitted, usable, panel, origins)
    scale = scale[:, np.minimum(np.arange(steps), scale.shape[1] - 1)]
    fitted = [x._replace(stderr=scale * x.stderr) for x in fitted]

    needs_fallback = ~usable.any(axis=0)
    fitted.append(_random_walk(panel, _scales(panel, least, greatest, 1.0), steps, skipped))
    weights = np.vstack([weights, needs_fallback & (panel.counts > 0)])
    df = np.asarray(calibration.degrees_of_freedom(panel.lengths, _ORIGINS))
    forecasts = [_as_forecast(x, df, level) for x in fitted]
    mixed = replace(mix(forecasts, list(weights[..., None])), _panel=None, _period=1)

    searched = fitted[0].state.estimates.status
    unchosen = (searched == Status.FALLBACK) | (searched >= FIRST_FAILURE)
    findings = {
        Status.CONSTANT: is_exact & (least == greatest),
        Status.EXACT_FIT: is_exact,
        Status.FALLBACK: needs_fallback | (unchosen & ~is_exact),
    }
    return EnsembleForecast(
        mixed, decide(findings), np.column_stack([x.names for x in fitted]), weights.T
    )


def _forecast_member(
    member: Member,
    rules: Rules,
    panel: Panel,
    scales: Scales,
    origins: Origins,
    future: np.ndarray | None,
    steps: int,
) -> _MemberForecast:
    """Fit a member to whole series, and again before each run of origins."""
    transform = scales.transform(panel, "auto")
    assert transform is not None and scales.power is not None
    modelled = transformed(panel, transform)
    season = np.zeros((len(panel), steps))
    copies = modelled.take(origins.owners)
    if member.adjusted:
        copies, _ = _seasonally_adjusted(copies, origins.fitted_at.ravel(), rules.period)
        modelled, pattern = _seasonally_adjusted(modelled, panel.lengths, rules.period)
        seasons_ahead = (panel.lengths[:, None] + np.arange(steps)) % rules.period
        season = np.take_along_axis(pattern, seasons_ahead, axis=1)
    if member.model is None:
        orders, estimates, *_ = select(rules, modelled)
        state = _padded_state(rules, modelled, orders, estimates)
        models, choice = rules.models(orders)
        refit = partial(_refit_orders, rules, orders[origins.owners])
        enough = np.ones(len(panel), bool)
    else:
        state = _fit(member.model, modelled)
        refit = partial(_fit, member.model)
        models, choice = (member.model,), state.model_places
        enough = state.estimates.nobs >= len(state.names) + _SPARE_TERMS
        enough &= panel.counts >= 2 * member.model.period
    mean, stderr = (
        np.where(enough[:, None], x, np.nan) for x in model_moments(state, steps, future)[:2]
    )

    reach = min(steps, _MAX_CALIBRATED_STEPS)
    errors, spread = replay(copies, origins, reach, refit)
    past = along_first_axis(transform, errors)
    centre = past.forward(origins.outcomes(panel.take(origins.owners), reach)) - errors
    with np.errstate(invalid="ignore"):
        past_stderr = (past.backward(centre + spread) - past.backward(centre - spread)) / 2
    # A floor at zero cuts an interval short, but says nothing of the model's spread.
    past_stderr = np.where(scales.power[:, None, None] == 1, spread, past_stderr)

    labels = [
        f"{model}, seasonally adjusted" if member.adjusted else str(model) for model in models
    ]
    names = [_name(labels[place], power) for place, power in zip(choice, scales.power, strict=True)]
    state = replace(
        state,
        panel=panel,
        estimates=state.estimates._replace(**scales._asdict()),
        settings=_SETTINGS._replace(power="auto"),
    )
    return _MemberForecast(
        state, np.array(names, object), mean + season, stderr, past.backward(centre), past_stderr
    )


def _weights_and_scale(
    fitted: list[_MemberForecast], usable: np.ndarray, panel: Panel, origins: Origins
) -> tuple[np.ndarray, np.ndarray]:
    """(member, series) weights, and the (series, step) factors that calibrate their mixture."""
    means, stderrs = [x.past_mean for x in fitted], [x.past_stderr for x in fitted]
    outcomes = origins.outcomes(panel.take(origins.owners), means[0].shape[-1])
    weights = calibration.member_weights(outcomes - np.array(means), usable)
    with on_numpy():
        shares = forecasts.shares(list(weights[..., None, None]), means)
        mean, stderr = forecasts.moments(shares, means, stderrs)
        scores = (outcomes - mean) / stderr
    back = panel.lengths[:, None] - origins.stops
    return np.asarray(weights), np.asarray(calibration.error_scales(scores, back, panel.lengths))


def _random_walk(panel: Panel, scales: Scales, steps: int, skipped: np.ndarray) -> _MemberForecast:
    """The last value, for series that no model takes. It needs no fit, and squares nothing."""
    kernel = Kernel(_last_and_step, least=2, supports_numpy=True)
    last, step = map_series(kernel, panel.without_exog()).T
    mean = np.repeat((last - np.asarray(scales.origin))[:, None], steps, axis=1)
    stderr = step[:, None] * np.sqrt(skipped[:, None] + np.arange(1, steps + 1))
    nothing = np.zeros(len(panel))
    estimates = Estimates(nothing[:, None], None, nothing, nothing, nothing, **scales._asdict())
    state = FitState(
        panel.without_exog(),
        (_RANDOM_WALK,),
        None,
        _RANDOM_WALK.names(),
        estimates,
        Settings(power="auto"),
    )
    return _MemberForecast(
        state, np.full(len(panel), "last value", object), mean, stderr, nothing, nothing
    )


def _last_and_step(y: Series, *_: None) -> Array:
    """A random walk's last value and its steps' deviation. With no step, the value's own size."""
    values = y[xp.argsort(xp.isnan(y), stable=True)]
    count = xp.sum(~xp.isnan(y))
    last = values[xp.maximum(count - 1, 0)]
    step = math.sqrt(math.pi / 2) * xp.nansum(xp.abs(xp.diff(values)) / xp.maximum(count - 1, 1))
    return xp.stack([last, xp.where(step > 0, step, xp.where(last == 0, 1, xp.abs(last)))])


def _name(model: str, power: float) -> str:
    return model if power == 1 else f"{model}, Box-Cox power {power:g}"


def _fit(model: ARIMA, panel: Panel, places: np.ndarray | None = None) -> FitState:
    """A fixed model. As in a search, a series drops any regressor that is zero or collinear."""
    plan = Plan(model, len(panel.regressors), cov=None)
    names = model.names(panel.regressors)
    given = Given(np.full((len(panel), len(names)), np.nan))
    dropped = None
    if panel.regressors:
        dropped = np.zeros((len(panel), len(names)), bool)
        without_trend = [replace(model, trend="n")] * len(panel)
        dropped[:, model.layout.exog] = collinear_regressors(panel, without_trend)
        plan = plan.holding(np.ones(len(names), bool))
        given = Given(np.where(dropped, 0, np.nan), ~dropped)
    (found,) = estimate([Task(plan, panel, given)])
    return FitState(panel, (model,), None, names, Estimates(*found[:5], dropped=dropped), _SETTINGS)


def _refit_orders(rules: Rules, orders: np.ndarray, panel: Panel, places: np.ndarray) -> FitState:
    return _padded_state(rules, panel, orders[places], fit_orders(rules, panel, orders[places]))


def _padded_state(rules: Rules, panel: Panel, orders: np.ndarray, estimates: Estimates) -> FitState:
    """Chosen orders as the largest with zeros, so that all blocks share their kernels."""
    largest, padded = rules.limits.largest, orders.copy()
    padded[:, CANDIDATE_COLUMNS] = largest
    models, choice = rules.models(padded)
    return FitState(panel, models, choice, rules.names(panel.regressors), estimates, _SETTINGS)


def _seasonally_adjusted(panel: Panel, seen: np.ndarray, period: int) -> tuple[Panel, np.ndarray]:
    """The series less the seasonal patterns of their first `seen` positions, and those patterns."""
    series = np.arange(len(panel))
    windows = panel.windows(series, 0 * series, seen)
    pattern = map_series(
        Kernel(_pattern, (("period", period),), least=2 * period + 2, supports_numpy=True), windows
    )
    owners = ragged.owners(panel.widths)
    seasons = (ragged.ranks(panel.widths) - panel.leads[owners]) % period
    return panel.with_values(panel.flat() - pattern[owners, seasons]), pattern


def _pattern(
    y: Series, exog: Regressors | None, _: None, *, period: int
) -> Annotated[Array, "season"]:
    return seasonal_pattern(y, exog, period)


def _scales(
    panel: Panel, least: np.ndarray, greatest: np.ndarray, power: np.ndarray | float
) -> Scales:
    """A member's transform. A series with a value that is not positive takes none."""
    scales = Scales.of_powers(panel, np.where(least > 0, power, 1.0))
    # A series whose least value is zero has a floor there, which any origin but 0 keeps.
    floor = np.where(greatest > _MIN_SHIFTED, 1.0, np.finfo(float).tiny)
    return scales._replace(origin=np.where(least == 0, floor, np.asarray(scales.origin)))


def _as_forecast(member: _MemberForecast, df: np.ndarray, level: Level) -> Forecast:
    state = replace(member.state, estimates=member.state.estimates._replace(error_freedom=df))
    return as_forecast(state, member.mean, member.stderr, level, "median", None)


def _with_rows(whole: np.ndarray, rows: np.ndarray, part: np.ndarray) -> np.ndarray:
    whole = whole.copy()
    whole[rows] = part
    return whole
