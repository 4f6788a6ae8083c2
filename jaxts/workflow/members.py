"""The models that `auto_forecast` combines, and one's forecasts from the end and from the past."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxts.batching.mapping import Kernel, map_series
from jaxts.batching.scheduling import Task, estimate
from jaxts.estimation.plan import Given, Plan
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.models.arima import ARIMA
from jaxts.results.forecasting import model_moments
from jaxts.results.idle import idle_regressors
from jaxts.results.replaying import Origins, replay
from jaxts.results.scales import Scales, along_first_axis, transformed
from jaxts.results.state import Estimates, FitState, Settings
from jaxts.stats.seasonal_patterns import seasonal_pattern
from jaxts.workflow.order_search import Rules, fit_orders, select

_SETTINGS = Settings(cov=None)
# Past the parameters, the terms that a likelihood needs for a fixed model to be trusted.
_SPARE_TERMS = 2
# Steps beyond this take its calibration.
_MOST_TESTED = 96


class Member(NamedTuple):
    """A way to forecast.

    Attributes:
        model: None for the orders that a search chooses.
        power: Its Box-Cox power, or None for each series' own.
        adjusted: Whether the model is for the series less a fixed seasonal pattern.
    """

    model: ARIMA | None
    power: float | None
    adjusted: bool = False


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


class Outlook(NamedTuple):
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


def outlook(
    member: Member,
    rules: Rules,
    panel: Panel,
    scales: Scales,
    origins: Origins,
    future: np.ndarray | None,
    steps: int,
) -> Outlook:
    """Fit a member to whole series, and again before each run of origins."""
    transform = scales.transform(panel, "auto")
    assert transform is not None and scales.power is not None
    modelled = transformed(panel, transform)
    season = np.zeros((len(panel), steps))
    copies = modelled.take(origins.owners)
    if member.adjusted:
        copies, _ = _adjusted(copies, origins.fitted_at.ravel(), rules.period)
        modelled, pattern = _adjusted(modelled, panel.lengths, rules.period)
        seasons_ahead = (panel.lengths[:, None] + np.arange(steps)) % rules.period
        season = np.take_along_axis(pattern, seasons_ahead, axis=1)
    if member.model is None:
        orders, estimates, *_ = select(rules, modelled)
        state = _searched(rules, modelled, orders, estimates)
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

    reach = min(steps, _MOST_TESTED)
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
    return Outlook(
        state, np.array(names, object), mean + season, stderr, past.backward(centre), past_stderr
    )


def _name(model: str, power: float) -> str:
    return model if power == 1 else f"{model}, Box-Cox power {power:g}"


def _fit(model: ARIMA, panel: Panel, places: Any = None) -> FitState:
    """A fixed model. As in a search, a series does without any regressor that is idle in it."""
    plan = Plan(model, len(panel.regressors), cov=None)
    names = model.names(panel.regressors)
    given = Given(np.full((len(panel), len(names)), np.nan))
    dropped = None
    if panel.regressors:
        idle = idle_regressors(panel, [replace(model, trend="n")] * len(panel))
        dropped = np.pad(idle, ((0, 0), (len(names) - 1 - idle.shape[1], 1)))
        plan = plan.holding(np.ones(len(names), bool))
        given = Given(np.where(dropped, 0, np.nan), ~dropped)
    (found,) = estimate([Task(plan, panel, given)])
    return FitState(panel, (model,), None, names, Estimates(*found[:5], dropped=dropped), _SETTINGS)


def _refit_orders(rules: Rules, orders: np.ndarray, panel: Panel, places: np.ndarray) -> FitState:
    return _searched(rules, panel, orders[places], fit_orders(rules, panel, orders[places]))


def _searched(rules: Rules, panel: Panel, orders: np.ndarray, estimates: Estimates) -> FitState:
    """Chosen orders as the largest with zeros, so that all blocks share their kernels."""
    largest, padded = rules.limits.largest, orders.copy()
    padded[:, [0, 2, 3, 5, 6]] = largest  # All but the two orders of differencing.
    models, choice = rules.models(padded)
    return FitState(panel, models, choice, rules.names(panel.regressors), estimates, _SETTINGS)


def _adjusted(panel: Panel, seen: np.ndarray, period: int) -> tuple[Panel, np.ndarray]:
    """The series less the seasonal patterns of their first `seen` positions, and those patterns."""
    series = np.arange(len(panel))
    windows = panel.windows(series, 0 * series, seen)
    pattern = map_series(
        Kernel(_pattern, (("period", period),), least=2 * period + 2, portable=True), windows
    )
    owners = ragged.owners(panel.widths)
    seasons = (ragged.ranks(panel.widths) - panel.leads[owners]) % period
    return panel.with_values(panel.flat() - pattern[owners, seasons]), pattern


def _pattern(y: Any, exog: Any, _: None, *, period: int) -> Any:
    return seasonal_pattern(y, exog, period)
