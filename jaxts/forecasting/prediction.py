"""A fit's forecasts and smoothed values, on the scale of its data."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxts.annotations import Exog, Floats, LikeData, PyTree
from jaxts.arguments import normal_multiple, one_of, whole_number
from jaxts.execution.padding import pad_steps, padded_size, put_rows
from jaxts.forecasting.continuation import ForecastMoments, forecast, forecast_held, smooth
from jaxts.forecasting.forecasts import (
    Component,
    Forecast,
    Level,
    check_level,
    interval_ends,
)
from jaxts.inputs.future import count_before, read_future
from jaxts.inputs.labelling import Axis, future_axis
from jaxts.inputs.notices import warn
from jaxts.results.boxcox import BoxCox, Power, along_first_axis, extremes, spread_over
from jaxts.results.failures import warn_of_explosive_volatility, warn_of_unknown_steps
from jaxts.results.held_states import without_states
from jaxts.results.records import InSample, record
from jaxts.results.state import FitState

MAX_STEPS = 100_000


@record
class Smoothed(InSample):
    """A series with its gaps filled, in the form of the data."""

    _mean: Floats
    _stderr: Floats

    @property
    def mean(self) -> LikeData:
        """The observations, and in the gaps their expectations. Padding stays NaN."""
        return self._labelled("mean")

    @property
    def stderr(self) -> LikeData:
        """Standard errors, which are zero where the series was observed."""
        return self._labelled("stderr")


def forecast_fit(
    state: FitState,
    steps: int | None,
    until: object,
    exog: Exog | None,
    level: float | Sequence[float],
    point: str,
) -> Forecast:
    """`Fit.forecast`. `until` may be a time of any library."""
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
    warn_of_explosive_volatility(volatility, extremes(state.modelled))
    return replace(result, _volatility=state.shaped(volatility))


def smooth_fit(state: FitState, point: str) -> Smoothed:
    """`Fit.smooth`."""
    check_point(point, state.settings.power)
    mean, stderr = state.apply(smooth, timewise=True)
    if state.transform is not None:
        observed, transform = stderr == 0, spread_over(state.transform, state.panel.widths)
        mean, stderr = _to_data_scale(mean, stderr, transform, point)
        mean, stderr = np.where(observed, state.panel.flat(), mean), np.where(observed, 0, stderr)
    return Smoothed(mean, stderr, _panel=state.panel)


def model_moments(
    state: FitState, steps: int, future: np.ndarray | None
) -> ForecastMoments[np.ndarray]:
    """The (series, steps) forecasts on the model's scale."""
    size = padded_size(steps, len(state.panel))

    def extras(indices: np.ndarray) -> list[np.ndarray | None]:
        rows = None if future is None else future[indices]
        return [pad_steps(rows, size), np.full(indices.size, steps)]

    def from_data(part: FitState, indices: np.ndarray) -> ForecastMoments[np.ndarray]:
        return part.apply(
            forecast, lambda x: extras(indices[x.indices]), footprint=8 * size, steps=size
        )

    # The fit before an `append` holds states too, but must give the very numbers that it did.
    if not (state.appended and state.held):
        ahead = from_data(state, np.arange(len(state.panel)))
    else:
        parts = [
            (
                x.group.indices,
                x.apply(forecast_held, state, None, *extras(x.group.indices), steps=size),
            )
            for x in state.held
        ]
        if (rest := without_states(state, state.held)).size:
            parts.append((rest, from_data(state.take(rest), rest)))
        ahead = jax.tree.map(lambda _: np.full((len(state.panel), size), np.nan), parts[0][1])
        for indices, part in parts:
            put_rows(ahead, indices, part)
    ahead = jax.tree.map(lambda x: x[:, :steps], ahead)
    return ForecastMoments(ahead.mean, ahead.stderr * state.error_scales(steps), ahead.volatility)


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


def on_data_scale(
    state: FitState, mean: np.ndarray, stderr: np.ndarray, level: Level, point: str
) -> tuple[PyTree, ...]:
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


def check_steps(state: FitState, steps: int) -> int:
    steps, method = whole_number("steps", steps, 1, MAX_STEPS), state.settings.method
    for model in state.models:
        model.check_size(steps, method, model.takes_gaps(method) and bool(state.panel.gaps.any()))
    return steps


def check_point(point: str, power: Power) -> None:
    one_of("point", point, ("median", "mean"))
    if point == "mean" and isinstance(power, int | float) and power < 0:
        raise ValueError('With a negative Box-Cox power the mean is infinite. Use point="median".')


def _component(state: FitState, mean: np.ndarray, stderr: np.ndarray, level: Level) -> Component:
    """The normal on the model's scale that has the forecast's intervals."""

    def spread(level: float) -> np.ndarray:
        return stderr * state.shock_quantile((1 + float(level)) / 2) / normal_multiple(level)

    def like_the_forecast(leaf: Floats | float) -> np.ndarray:
        whole = np.broadcast_to(leaf, mean.shape)
        return whole[0] if state.panel.single else whole

    assert state.transform is not None
    spreads = {x: spread(x) for x in level} if isinstance(level, tuple) else spread(level)
    component = Component(1.0, mean, spreads, along_first_axis(state.transform, mean))
    return jax.tree.map(like_the_forecast, component)


def _to_data_scale(
    mean: np.ndarray, stderr: np.ndarray, transform: BoxCox, point: str
) -> tuple[np.ndarray, np.ndarray]:
    centre, spread = transform.moments(mean, stderr)
    return centre if point == "mean" else transform.backward(mean), spread
