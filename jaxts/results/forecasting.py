"""A fit's forecasts, future paths and filled gaps, on the scale of the data."""

from typing import Any

import jax
import numpy as np

from jaxts.arguments import normal_multiple, one_of, whole_number
from jaxts.estimation.resampling import simulate_future
from jaxts.estimation.status import FIRST_FAILURE
from jaxts.inputs.future import read_future_exog
from jaxts.models import boxcox, prediction
from jaxts.precision import host_float64
from jaxts.results.decompositions import Smoothed
from jaxts.results.failures import warn
from jaxts.results.forecasts import Forecast
from jaxts.results.state import FitState, Group

MAX_STEPS = 100_000
MAX_SIMULATED = 1_000_000_000


def forecast(state: FitState, steps: int, exog: Any, level: float, point: str) -> Forecast:
    steps = _check_steps(state, steps)
    columns = predict(state, steps, read_future_exog(state.panel, exog, steps), level, point)
    mean, stderr, lower, upper = map(state.shaped, columns)
    return Forecast(mean, stderr, lower, upper, level, _panel=state.panel)


def predict(
    state: FitState, steps: int, future: np.ndarray | None, level: float, point: str
) -> tuple[np.ndarray, ...]:
    """Point forecasts, standard errors, and lower and upper ends, as (series, steps)."""
    multiple = normal_multiple(level)
    _check_point(point, state.settings.power)
    mean, stderr = state.apply(
        prediction.forecast, lambda g: [_rows(future, g)], footprint=8 * steps, steps=steps
    )
    ends = mean - multiple * stderr, mean + multiple * stderr
    if (power := state.settings.power) is None:
        return mean, stderr, *ends
    lower, upper = (boxcox.backward(end, power) for end in ends)
    return *_to_data_scale(mean, stderr, power, point), lower, upper


def smooth(state: FitState, point: str) -> Smoothed:
    _check_point(point, state.settings.power)
    mean, stderr = state.apply(prediction.smooth, timewise=True)
    if (power := state.settings.power) is not None:
        observed = stderr == 0
        mean, stderr = _to_data_scale(mean, stderr, power, point)
        mean, stderr = np.where(observed, state.panel.flat(), mean), np.where(observed, 0, stderr)
    return Smoothed(mean, stderr, _panel=state.panel)


def simulate(
    state: FitState, steps: int, exog: Any, paths: int, key: Any, shocks: str, uncertain: bool
) -> np.ndarray:
    steps, paths = _check_steps(state, steps), whole_number("paths", paths, 1)
    whole_number("series x paths x steps", len(state.panel) * paths * steps, most=MAX_SIMULATED)
    one_of("shocks", shocks, ("gaussian", "bootstrap"))
    future, cov = read_future_exog(state.panel, exog, steps), state.estimates.cov
    if uncertain:
        if cov is None:
            raise ValueError("Parameter uncertainty needs a covariance, but the fit has cov=None.")
        unknown = np.isnan(cov).any(axis=(1, 2)) & (state.estimates.status < FIRST_FAILURE)
        if unknown.any():
            warn(f"In {unknown.sum()} series, estimates with no standard error were held fixed.")
    with host_float64():
        key = key if isinstance(key, jax.Array) else jax.random.key(whole_number("key", key))
        folded = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(len(state.panel)))
        keys = np.asarray(jax.random.key_data(folded))

    def extras(group: Group) -> list[Any]:
        own = (
            cov[np.ix_(group.indices, group.columns, group.columns)]
            if uncertain and cov is not None
            else None
        )
        return [_rows(future, group), keys[group.indices], own]

    options: dict[str, Any] = {"shape": (paths, steps), "bootstrap": shocks == "bootstrap"}
    values = state.apply(
        simulate_future, extras, footprint=8 * paths * steps, portable=False, **options
    )
    power = state.settings.power
    return state.shaped(values if power is None else boxcox.backward(values, power))


def _check_steps(state: FitState, steps: int) -> int:
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    for model in state.models:
        model.check_size(steps, state.settings.method, bool(state.panel.gaps.any()))
    return steps


def _check_point(point: str, power: float | None) -> None:
    one_of("point", point, ("median", "mean"))
    if point == "mean" and power is not None and power < 0:
        raise ValueError('With a negative Box-Cox power the mean is infinite. Use point="median".')


def _to_data_scale(
    mean: np.ndarray, stderr: np.ndarray, power: float, point: str
) -> tuple[np.ndarray, np.ndarray]:
    centre, spread = boxcox.moments(mean, stderr, power)
    return centre if point == "mean" else boxcox.backward(mean, power), spread


def _rows(future: np.ndarray | None, group: Group) -> np.ndarray | None:
    return None if future is None else future[group.indices]
