"""Forecasts, smoothed values and simulations: of one series, and then of a whole fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Exog, Floats, LikeData, ParamTree, PyTree, Regressors, Series
from jaxts.arguments import normal_multiple, one_of, whole_number
from jaxts.backend import uses_numpy, xp
from jaxts.estimation.likelihood import Errors, regression_errors, restore
from jaxts.execution.padding import pad_steps, padded_size
from jaxts.fast import paths
from jaxts.filters.differencing import Differences
from jaxts.filters.linalg import dot
from jaxts.filters.scans import Filter, Recursion, generate
from jaxts.forecasting.forecasts import Component, Forecast, Level, check_level, interval_ends
from jaxts.inputs.future import count_before, read_future
from jaxts.inputs.labelling import Axis, future_axis
from jaxts.inputs.notices import warn
from jaxts.models.family import Family, is_admissible
from jaxts.models.gaussian import require_linear_gaussian
from jaxts.models.sample import Sample, design, rotate, span
from jaxts.results.boxcox import BoxCox, Power, along_first_axis, extremes, spread_over
from jaxts.results.failures import warn_of_explosive_volatility, warn_of_unknown_steps
from jaxts.results.records import InSample, record
from jaxts.results.state import FitState, Group

A = TypeVar("A", Array, np.ndarray)

MAX_STEPS = 100_000


class Moments(NamedTuple):
    """The means and standard errors of some values of a series."""

    mean: Array
    stderr: Array


class ForecastMoments(NamedTuple, Generic[A]):
    """The next values' moments and, where they change, the roots of their shocks' variances."""

    mean: A
    stderr: A
    volatility: A | None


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


def forecast(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    future_exog: Regressors | None,
    wanted: Array | None = None,
    *,
    steps: int,
    method: str,
    gaps: bool,
) -> ForecastMoments[Array]:
    """The next values' distribution given the series, with the parameters taken as known.

    Steps past those `wanted` are padding, which only a compiled kernel computes.
    """
    computed = int(wanted) if wanted is not None and uses_numpy() else steps
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method, computed)
    state = paths.final_state(model, method, recursion)
    ahead = forecast_from(model, errors, recursion, state, future_exog, computed)
    return ForecastMoments._make(
        x if x is None else xp.pad(x, (0, steps - computed)) for x in ahead
    )


def forecast_from(
    model: Family,
    errors: Errors,
    recursion: Recursion,
    state: Filter,
    future_exog: Regressors | None,
    steps: int,
) -> ForecastMoments[Array]:
    """The forecast by a filter that has been updated with the recursion's first `length` values."""
    scale = model.scale(errors.params)
    means, variances, shocks = model.moments_ahead(errors.params, recursion, state, steps)
    mean = _in_levels(model, errors, recursion, future_exog, means)
    volatility = None if shocks is None else errors.only_if_valid(xp.sqrt(scale * shocks))
    return ForecastMoments(
        mean, errors.only_if_valid(xp.sqrt(scale) * xp.sqrt(variances)), volatility
    )


def continuation(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    future_exog: Regressors | None,
    steps: int,
    *,
    method: str,
    gaps: bool,
) -> Callable[[Array], Array]:
    """The function from the next shocks, which have variance 1, to the next values."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method, steps)
    state = paths.final_state(model, method, recursion)
    deviation = xp.sqrt(model.scale(errors.params))
    return lambda shocks: _in_levels(
        model, errors, recursion, future_exog, generate(state, deviation * shocks)
    )


def smooth(
    model: Family, params: ParamTree, y: Series, exog: Regressors | None, *, method: str, gaps: bool
) -> Moments:
    """The series with its gaps filled by their means given all the rest. Padding stays NaN."""
    model = require_linear_gaussian(model, "Smoothing")
    errors = regression_errors(model, params, y, exog, method, gaps)
    mean, variance = model.interpolate(errors.params, errors.sample) if gaps else (y, y)
    time = xp.arange(1, y.size + 1, dtype=y.dtype)
    rows = design(model.trend, time, None if exog is None else rotate(exog.T, span(y)[0]).T)
    gap = ~errors.sample.mask() & (time <= errors.sample.length.astype(y.dtype))
    mean = restore(xp.where(gap, mean + _regression(rows, errors.regression), xp.nan), y)
    stderr = xp.sqrt(model.scale(errors.params)) * xp.sqrt(xp.where(gap, variance, 1))
    stderr = restore(xp.where(gap, stderr, xp.nan), y)
    filled = xp.where(xp.isnan(y), mean, y), xp.where(xp.isnan(y), stderr, 0)
    return Moments(*map(errors.only_if_valid, filled))


def simulate(model: Family, params: ParamTree, shocks: Array, exog: Regressors | None) -> Array:
    """The series whose standardised innovations are `shocks`, after the model's burn-in.

    Its differenced errors are stationary from the start, and levels start from zero.
    """
    length = shocks.size - model.burn_in
    nothing = Sample(xp.zeros((1, 0), shocks.dtype), None, xp.int32(0))
    recursion = model.recursion(params, nothing, "exact", length)
    values = generate(recursion.filter, xp.sqrt(model.scale(params)) * shocks)
    errors = recursion.operator.undo(values[model.burn_in :])
    rows = design(model.trend, xp.arange(1, length + 1, dtype=shocks.dtype), exog)
    y = errors + _regression(rows, model.flatten(params)[model.layout.regression])
    return xp.where(is_admissible(model, params), y, xp.nan)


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

    def extras(group: Group) -> list[np.ndarray | None]:
        rows = None if future is None else future[group.indices]
        return [pad_steps(rows, size), np.full(group.indices.size, steps)]

    ahead = state.apply(forecast, extras, footprint=8 * size, steps=size)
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


def _in_levels(
    model: Family,
    errors: Errors,
    recursion: Recursion,
    future_exog: Regressors | None,
    values: Array,
) -> Array:
    """The values that follow the series, given those that follow the filter's inputs."""
    steps = values.size
    future = recursion.operator.undo(values - _past_contribution(recursion, steps))
    time = (recursion.length + 1 + xp.arange(steps, dtype=recursion.length.dtype)).astype(
        values.dtype
    )
    rows = design(model.trend, time, None if future_exog is None else future_exog[:steps])
    return errors.only_if_valid(future + _regression(rows, errors.regression))


def _past_contribution(recursion: Recursion, steps: int) -> Array:
    """What the first `length` values alone contribute to the differences after them."""
    operator, values = recursion.operator, recursion.columns[0]
    reach = operator.order if isinstance(operator, Differences) else values.size
    time = recursion.length - reach + xp.arange(reach, dtype=recursion.length.dtype)
    recent = xp.where(time >= 0, values[xp.maximum(time, 0)], 0)
    return operator.apply(xp.pad(recent, (0, steps)))[reach:]


def _regression(rows: Array, coefficients: Array) -> Array:
    """The regression's values, with no NaN in its gradient where a regressor is unknown."""
    known = xp.isfinite(rows)
    return xp.where(known.all(axis=0), dot(xp.where(known, rows, 0).T, coefficients), xp.nan)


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
