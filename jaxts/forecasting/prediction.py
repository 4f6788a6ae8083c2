"""Forecasts, smoothed values and simulations: of one series, and then of a whole fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Exog, Floats, LikeData, ParamTree, PyTree, Regressors, Series
from jaxts.arguments import normal_multiple, one_of, whole_number
from jaxts.backend import uses_numpy, xp
from jaxts.estimation.likelihood import Errors, regression_errors, restore
from jaxts.execution.padding import pad_steps, padded_size, put_rows
from jaxts.fast import paths
from jaxts.filters.differencing import Differences
from jaxts.filters.linalg import dot
from jaxts.filters.scans import Filter, Recursion, generate
from jaxts.forecasting.forecasts import (
    Component,
    Coverage,
    Forecast,
    Level,
    check_level,
    interval_ends,
)
from jaxts.inputs.future import count_before, read_future
from jaxts.inputs.labelling import Axis, future_axis
from jaxts.inputs.notices import warn
from jaxts.models.family import Family, is_admissible
from jaxts.models.gaussian import LinearGaussian, require_linear_gaussian
from jaxts.models.sample import Sample, design, rotate, span
from jaxts.results.boxcox import BoxCox, Power, along_first_axis, extremes, spread_over
from jaxts.results.failures import warn_of_explosive_volatility, warn_of_unknown_steps
from jaxts.results.held_states import without_states
from jaxts.results.records import InSample, record
from jaxts.results.state import FitState
from jaxts.results.streaming import Origin, State, origin_of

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
    computed = _steps_to_compute(steps, wanted)
    origin = origin_after(model, params, y, exog, computed, method=method, gaps=gaps)
    return _padded(forecast_from(model, origin, future_exog, computed), steps)


def origin_after(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    steps: int,
    *,
    method: str,
    gaps: bool,
) -> Origin:
    """The end of the series, with a filter that can run `steps` past it."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method, steps)
    return origin_at(errors, recursion, paths.final_state(model, method, recursion))


def origin_at(errors: Errors, recursion: Recursion, state: Filter) -> Origin:
    """For a filter that has been updated with the recursion's first `length` values."""
    operator, values, length = recursion.operator, recursion.columns[0], recursion.length
    reach = operator.order if isinstance(operator, Differences) else values.size
    time = length - reach + xp.arange(reach, dtype=length.dtype)
    recent = xp.where(time >= 0, values[xp.maximum(time, 0)], 0)
    is_valid, last = errors.usable & errors.admissible, length.astype(values.dtype)
    return Origin(errors.params, errors.regression, is_valid, state, operator, recent, last)


def forecast_from(
    model: Family, origin: Origin, future_exog: Regressors | None, steps: int
) -> ForecastMoments[Array]:
    """The distribution of the values after an origin."""
    params, deviation = origin.params, xp.sqrt(model.scale(origin.params))
    means, variances, shocks = model.moments_ahead(params, origin.operator, origin.filter, steps)
    return ForecastMoments(
        _in_levels(model, origin, future_exog, means),
        origin.only_if_valid(deviation * xp.sqrt(variances)),
        None if shocks is None else origin.only_if_valid(deviation * xp.sqrt(shocks)),
    )


def forecast_from_state(
    model: Family, params: ParamTree, state: State, future_exog: Regressors | None, *, steps: int
) -> ForecastMoments[Array]:
    """`forecast`, with a state in place of the series."""
    return forecast_from(model, origin_of(model, params, state), future_exog, steps)


def path_from(
    model: Family, origin: Origin, future_exog: Regressors | None, shocks: Array
) -> Array:
    """The values after an origin, given their shocks, which have variance 1."""
    deviation = xp.sqrt(model.scale(origin.params))
    return _in_levels(model, origin, future_exog, generate(origin.filter, deviation * shocks))


def smooth(
    model: Family, params: ParamTree, y: Series, exog: Regressors | None, *, method: str, gaps: bool
) -> Moments:
    """The series with its gaps filled by their means given all the rest. Padding stays NaN."""
    model = require_linear_gaussian(model, "Smoothing")
    errors = regression_errors(model, params, y, exog, method, gaps)
    mean, variance = model.interpolate(errors.params, errors.sample) if gaps else (y, y)
    gap = errors.sample.gaps()
    stderr = xp.sqrt(model.scale(errors.params)) * xp.sqrt(xp.where(gap, variance, 1))
    stderr = xp.where(xp.isnan(y), restore(xp.where(gap, stderr, xp.nan), y), 0)
    return Moments(_filled(model, errors, y, exog, mean), errors.only_if_valid(stderr))


def impute(
    model: LinearGaussian,
    params: ParamTree,
    y: Series,
    exog: Regressors | None,
    shocks: Array,
    *,
    method: str,
    gaps: bool,
) -> Array:
    """The series with a joint draw of its gaps, by Durbin and Koopman's simulation smoother.

    A simulated series misses its own smoothed values as the data's gaps miss theirs.
    """
    errors = regression_errors(model, params, y, exog, method, gaps)
    if not gaps:
        return errors.only_if_valid(y)
    sample, drawn = errors.sample, _simulated_errors(model, errors.params, shocks)
    apart = xp.where(sample.mask(), sample.columns[0] - drawn, 0)
    mean, _ = model.interpolate(errors.params, sample._replace(columns=apart[None]))
    return _filled(model, errors, y, exog, drawn + mean)


def simulate(model: Family, params: ParamTree, shocks: Array, exog: Regressors | None) -> Array:
    """The series whose standardised innovations are `shocks`, after the model's burn-in."""
    errors = _simulated_errors(model, params, shocks)
    rows = design(model.trend, xp.arange(1, errors.size + 1, dtype=shocks.dtype), exog)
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
                x.apply(_forecast_held, state, None, *extras(x.group.indices), steps=size),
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
    result = Forecast(
        *columns, _level=Coverage.of(level), _panel=state.panel, _span=span, _period=period
    )  # type: ignore[misc]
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


def _forecast_held(
    model: Family,
    params: ParamTree,
    y: Series,
    exog: None,
    state: State,
    future_exog: Regressors | None,
    wanted: Array,
    *,
    steps: int,
    method: str,
) -> ForecastMoments[Array]:
    """`forecast` for a fit's own state, which needs no data."""
    origin = origin_of(model, params, state, has_same_params=True)
    return _padded(
        forecast_from(model, origin, future_exog, _steps_to_compute(steps, wanted)), steps
    )


def _steps_to_compute(steps: int, wanted: Array | None) -> int:
    return int(wanted) if wanted is not None and uses_numpy() else steps


def _padded(ahead: ForecastMoments[Array], steps: int) -> ForecastMoments[Array]:
    return jax.tree.map(lambda x: xp.pad(x, (0, steps - x.size)), ahead)


def _in_levels(
    model: Family, origin: Origin, future_exog: Regressors | None, values: Array
) -> Array:
    """The values that follow the series, given those that follow the filter's inputs."""
    steps, operator = values.size, origin.operator
    from_the_past = operator.apply(xp.pad(origin.recent, (0, steps)))[origin.recent.size :]
    time = origin.time + xp.arange(1, steps + 1, dtype=values.dtype)
    rows = design(model.trend, time, None if future_exog is None else future_exog[:steps])
    future = operator.undo(values - from_the_past) + _regression(rows, origin.regression)
    return origin.only_if_valid(future)


def _simulated_errors(model: Family, params: ParamTree, shocks: Array) -> Array:
    """Their differences are stationary from the start, and their levels start from zero."""
    length = shocks.size - model.burn_in
    recursion = model.recursion(params, Sample.empty(shocks.dtype), "exact", length)
    values = generate(recursion.filter, xp.sqrt(model.scale(params)) * shocks)
    return recursion.operator.undo(values[model.burn_in :])


def _filled(
    model: Family, errors: Errors, y: Series, exog: Regressors | None, values: Array
) -> Array:
    """The series, with these errors and their regression in its gaps."""
    time = xp.arange(1, y.size + 1, dtype=y.dtype)
    rows = design(model.trend, time, None if exog is None else rotate(exog.T, span(y)[0]).T)
    values = xp.where(errors.sample.gaps(), values + _regression(rows, errors.regression), xp.nan)
    return errors.only_if_valid(xp.where(xp.isnan(y), restore(values, y), y))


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
