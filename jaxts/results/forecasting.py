"""A fit's forecasts, future paths and filled gaps, on the scale of the data."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxts.arguments import normal_multiple, one_of, whole_number
from jaxts.estimation.resampling import simulate_future
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.inputs.future import count_before, read_future
from jaxts.inputs.labelling import Axis, future_axis
from jaxts.inputs.notices import warn
from jaxts.models import prediction
from jaxts.models.boxcox import BoxCox
from jaxts.results.decompositions import Smoothed
from jaxts.results.forecasts import Forecast, Level, check_level, interval_ends
from jaxts.results.scales import Power, along_first_axis, spread_over
from jaxts.results.state import FitState, Group
from jaxts.stats.mixtures import Component

MAX_STEPS = 100_000
MAX_SIMULATED = 1_000_000_000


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
    future = read_future(panel, exog, check_steps(state, steps), counts)
    mean, stderr = model_moments(state, steps, future.exog)
    span = None if future.stamps is None else future_axis(panel, steps, future.stamps)
    if counts is not None:
        wanted, span = np.arange(steps) < counts[:, None], span or future_axis(panel, steps)
        mean, stderr = (np.where(wanted, x, np.nan) for x in (mean, stderr))
        span = replace(span, stamps=span.stamps[wanted.ravel()], sizes=counts)
    result = as_forecast(state, mean, stderr, level, point, span)
    if not state.models[0].variance_changes:
        return result
    volatility = state.apply(prediction.volatility_ahead, steps=steps)
    return replace(result, _volatility=state.shaped(np.where(np.isnan(mean), np.nan, volatility)))


def as_forecast(
    state: FitState,
    mean: np.ndarray,
    stderr: np.ndarray,
    level: Level,
    point: str,
    span: Axis | None,
) -> Forecast:
    """The result, from (series, steps) moments on the model's scale."""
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


def moments_ahead(
    state: FitState, series: np.ndarray, ahead: np.ndarray, least: int = 0
) -> np.ndarray:
    """The mean and standard error of each of these series, so many steps after its last value.

    The panel holds windows on longer series, whose regressors go on past the windows' ends.
    At `least` so many steps are computed for each, so that they share a kernel.
    """
    panel, reach, result = state.panel, np.full(len(state.panel), least), np.empty((2, series.size))
    np.maximum.at(reach, series, ahead)
    # Series go together with those that look about as far, so that one outage pads no others.
    buckets = np.frexp(np.maximum(reach, np.median(reach)))[1]
    for bucket in np.unique(buckets[series]):
        indices, entries = np.flatnonzero(buckets == bucket), buckets[series] == bucket
        part, future = state.take(indices), None
        steps = check_steps(part, int(reach[indices].max()))
        if panel.exog is not None and panel.exog_begins is not None:
            rows = (panel.exog_begins + panel.ends)[indices, None] + np.arange(steps)
            future = panel.exog[np.minimum(rows, len(panel.exog) - 1)]
        places = np.searchsorted(indices, series[entries]), ahead[entries] - 1
        result[:, entries] = [x[places] for x in model_moments(part, steps, future)]
    return result


def model_moments(state: FitState, steps: int, future: np.ndarray | None) -> Any:
    """The (series, steps) means and standard errors on the model's scale."""
    mean, stderr = state.apply(
        prediction.forecast, lambda g: [_rows(future, g)], footprint=8 * steps, steps=int(steps)
    )
    return mean, stderr * state.error_scales(steps)


def smooth(state: FitState, point: str) -> Smoothed:
    check_point(point, state.settings.power)
    mean, stderr = state.apply(prediction.smooth, timewise=True)
    if state.transform is not None:
        observed, transform = stderr == 0, spread_over(state.transform, state.panel.widths)
        mean, stderr = _to_data_scale(mean, stderr, transform, point)
        mean, stderr = np.where(observed, state.panel.flat(), mean), np.where(observed, 0, stderr)
    return Smoothed(mean, stderr, _panel=state.panel)


def simulate(
    state: FitState, steps: int, exog: Any, paths: int, key: Any, shocks: str, uncertain: bool
) -> np.ndarray:
    steps, paths = check_steps(state, steps), whole_number("paths", paths, 1)
    whole_number("series x paths x steps", len(state.panel) * paths * steps, most=MAX_SIMULATED)
    if shocks != "gaussian":  # The earlier name of "model".
        one_of("shocks", shocks, ("model", "bootstrap"))
    future, cov = read_future(state.panel, exog, steps).exog, state.estimates.cov
    if uncertain:
        if cov is None:
            raise ValueError("Parameter uncertainty needs a covariance, but the fit has cov=None.")
        unknown = np.isnan(cov).any(axis=(1, 2)) & (state.estimates.status < FIRST_FAILURE)
        if unknown.any():
            warn(f"In {unknown.sum()} series, estimates with no standard error were held fixed.")
    seed = _read_key(key)

    def extras(group: Group) -> list[Any]:
        own = (
            cov[np.ix_(group.indices, group.columns, group.columns)]
            if uncertain and cov is not None
            else None
        )
        seeds = np.broadcast_to(seed, (group.indices.size, *seed.shape))
        return [_rows(future, group), seeds, group.indices, own]

    options: dict[str, Any] = {"shape": (paths, steps), "bootstrap": shocks == "bootstrap"}
    values = state.apply(
        simulate_future, extras, footprint=8 * paths * steps, portable=False, **options
    )
    if state.estimates.error_scale is not None:
        mean = model_moments(state, steps, future)[0][:, None]
        values = mean + state.error_scales(steps)[:, None] * (values - mean)
    if state.transform is not None:
        values = along_first_axis(state.transform, values).backward(values)
    return state.shaped(values)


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


def _read_key(key: Any) -> np.ndarray:
    """A seed or a key's data. The kernel makes the keys, which here would each be compiled for."""
    if not isinstance(key, jax.Array):
        return np.array(whole_number("key", key, most=np.iinfo(np.int64).max), np.int64)
    data = np.asarray(jax.random.key_data(key))
    if data.ndim != 1:
        raise ValueError(f"key must be one random key, but has shape {data.shape[:-1]}.")
    return data


def _rows(future: np.ndarray | None, group: Group) -> np.ndarray | None:
    return None if future is None else future[group.indices]
