"""A fit's forecasts and filled gaps, on the scale of the data."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxts.arguments import normal_multiple, one_of, whole_number
from jaxts.inputs.future import count_before, read_future
from jaxts.inputs.labelling import Axis, future_axis
from jaxts.inputs.notices import warn
from jaxts.models import prediction
from jaxts.models.boxcox import BoxCox
from jaxts.results.decompositions import Smoothed
from jaxts.results.failures import warn_of_runaways, warn_of_unknown_steps
from jaxts.results.forecasts import Forecast, Level, check_level, interval_ends
from jaxts.results.horizons import pad_steps, padded_size
from jaxts.results.scales import Power, along_first_axis, extremes, spread_over
from jaxts.results.state import FitState, Group
from jaxts.stats.mixtures import Component

MAX_STEPS = 100_000


def forecast(
    state: FitState, steps: int | None, until: Any, exog: Any, level: Any, point: str
) -> Forecast:
    panel, level, counts = state.panel, check_level(level), None
    check_point(point, state.settings.power)
    if (steps is None) == (until is None):
        raise TypeError("Pass either steps, or until= with the last time to forecast.")
    if steps is None:
        counts = np.maximum(count_before(panel, "until", until, True, MAX_STEPS) - panel.ends, 0)
        if not (steps := int(counts.max())):
            raise ValueError(f"until={until!r} comes before the first time that could be forecast.")
    steps = check_steps(state, steps)
    future = read_future(panel, exog, steps, counts)
    mean, stderr, volatility = model_moments(state, steps, future.exog)
    span = None if future.stamps is None else future_axis(panel, steps, future.stamps)
    if counts is not None:
        wanted, span = np.arange(steps) < counts[:, None], span or future_axis(panel, steps)
        mean, stderr = (np.where(wanted, x, np.nan) for x in (mean, stderr))
        span = replace(span, stamps=span.stamps[wanted.ravel()], sizes=counts)
    result = as_forecast(state, mean, stderr, level, point, span)
    if volatility is None:
        return result
    volatility = np.where(np.isnan(mean), np.nan, volatility)
    warn_of_runaways(volatility, extremes(state.modelled))
    return replace(result, _volatility=state.shaped(volatility))


def as_forecast(
    state: FitState,
    mean: np.ndarray,
    stderr: np.ndarray,
    level: Level,
    point: str,
    span: Axis | None,
) -> Forecast:
    """The result, from (series, steps) moments on the model's scale."""
    warn_of_unknown_steps(mean, stderr)
    columns = jax.tree.map(state.shaped, on_data_scale(state, mean, stderr, level, point))
    period = max(model.period for model in state.models)
    result = Forecast(*columns, level=level, _panel=state.panel, _span=span, _period=period)  # type: ignore[misc]
    if state.transform is None:
        return result
    return replace(result, _components=(_component(state, mean, stderr, level),))


def _component(state: FitState, mean: np.ndarray, stderr: np.ndarray, level: Level) -> Component:
    """The normal on the model's scale that has the forecast's intervals."""

    def spread(level: float) -> np.ndarray:
        return stderr * state.shock_quantile((1 + float(level)) / 2) / normal_multiple(level)

    def like_the_forecast(leaf: Any) -> np.ndarray:
        whole = np.broadcast_to(leaf, mean.shape)
        return whole[0] if state.panel.single else whole

    assert state.transform is not None
    spreads = {x: spread(x) for x in level} if isinstance(level, tuple) else spread(level)
    component = Component(1.0, mean, spreads, along_first_axis(state.transform, mean))
    return jax.tree.map(like_the_forecast, component)


def on_data_scale(
    state: FitState, mean: np.ndarray, stderr: np.ndarray, level: Level, point: str
) -> tuple[Any, ...]:
    """Point forecasts, standard errors, and lower and upper ends, as (series, steps)."""
    ends = interval_ends(mean, stderr, level, state.shock_quantile)
    if state.transform is None:
        return mean, stderr, *ends
    transform = along_first_axis(state.transform, mean)
    centre, spread = _to_data_scale(mean, stderr, transform, point)
    if beyond := np.count_nonzero(np.isinf(centre).any(axis=1)):
        warn(
            f"The forecasts of {beyond} series run past the range of the Box-Cox transform, "
            "and are infinite from there on. Forecast fewer steps, or use a higher power."
        )
    return centre, spread, *jax.tree.map(transform.backward, ends)


def model_moments(state: FitState, steps: int, future: np.ndarray | None) -> prediction.Ahead:
    """The (series, steps) forecasts on the model's scale."""
    size = padded_size(steps, len(state.panel))

    def extras(group: Group) -> list[Any]:
        rows = None if future is None else future[group.indices]
        return [pad_steps(rows, size), np.full(group.indices.size, steps)]

    ahead = state.apply(prediction.forecast, extras, footprint=8 * size, steps=size)
    ahead = jax.tree.map(lambda x: x[:, :steps], ahead)
    return prediction.Ahead(ahead.mean, ahead.stderr * state.error_scales(steps), ahead.volatility)


def smooth(state: FitState, point: str) -> Smoothed:
    check_point(point, state.settings.power)
    mean, stderr = state.apply(prediction.smooth, timewise=True)
    if state.transform is not None:
        observed, transform = stderr == 0, spread_over(state.transform, state.panel.widths)
        mean, stderr = _to_data_scale(mean, stderr, transform, point)
        mean, stderr = np.where(observed, state.panel.flat(), mean), np.where(observed, 0, stderr)
    return Smoothed(mean, stderr, _panel=state.panel)


def check_steps(state: FitState, steps: int) -> int:
    steps, method = whole_number("steps", steps, 1, MAX_STEPS), state.settings.method
    for model in state.models:
        model.check_size(steps, method, model.takes_gaps(method) and bool(state.panel.gaps.any()))
    return steps


def check_point(point: str, power: Power) -> None:
    one_of("point", point, ("median", "mean"))
    if point == "mean" and isinstance(power, int | float) and power < 0:
        raise ValueError('With a negative Box-Cox power the mean is infinite. Use point="median".')


def _to_data_scale(
    mean: np.ndarray, stderr: np.ndarray, transform: BoxCox, point: str
) -> tuple[np.ndarray, np.ndarray]:
    centre, spread = transform.moments(mean, stderr)
    return centre if point == "mean" else transform.backward(mean), spread
