"""Forecasts, smoothed values and simulations of one series."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxts.backend import uses_numpy, xp
from jaxts.models.base import Model
from jaxts.models.gaussian import require_linear_gaussian
from jaxts.models.likelihood import Errors, is_admissible, regression_errors, restore
from jaxts.models.sample import Sample, design, rotate, span
from jaxts.recursions.differencing import Differences
from jaxts.recursions.filtering import Filter, Recursion, final_state, generate
from jaxts.recursions.linalg import dot


class Moments(NamedTuple):
    """The means and standard errors of some values of a series."""

    mean: Array
    stderr: Array


class Ahead(NamedTuple):
    """The next values' moments and, where they change, the roots of their shocks' variances."""

    mean: Any
    stderr: Any
    volatility: Any


def forecast(
    model: Model,
    params: Any,
    y: Array,
    exog: Array | None,
    future_exog: Array | None,
    wanted: Array | None = None,
    *,
    steps: int,
    method: str,
    gaps: bool,
) -> Ahead:
    """The next values' distribution given the series, with the parameters taken as known.

    Steps past those `wanted` are padding, which only a compiled kernel computes.
    """
    computed = int(wanted) if wanted is not None and uses_numpy() else steps
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method, computed)
    ahead = forecast_from(model, errors, recursion, final_state(recursion), future_exog, computed)
    return Ahead._make(x if x is None else xp.pad(x, (0, steps - computed)) for x in ahead)


def forecast_from(
    model: Model,
    errors: Errors,
    recursion: Recursion,
    state: Filter,
    future_exog: Array | None,
    steps: int,
) -> Ahead:
    """The forecast by a filter that has taken in the recursion's first `length` values."""
    scale = model.scale(errors.params)
    mean = _continue(model, errors, recursion, state, future_exog, xp.zeros(steps, scale.dtype))
    stderr = xp.sqrt(scale) * xp.sqrt(state.error_variances(steps, recursion.operator))
    volatility = None
    if model.variance_changes:
        volatility = errors.only_if_valid(xp.sqrt(scale * state.shock_variances(steps)))
    return Ahead(mean, errors.only_if_valid(stderr), volatility)


def continuation(
    model: Model,
    params: Any,
    y: Array,
    exog: Array | None,
    future_exog: Array | None,
    steps: int,
    *,
    method: str,
    gaps: bool,
) -> Callable[[Array], Array]:
    """The function from the next shocks, which have variance 1, to the next values."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method, steps)
    state, deviation = final_state(recursion), xp.sqrt(model.scale(errors.params))
    return lambda shocks: _continue(
        model, errors, recursion, state, future_exog, deviation * shocks
    )


def smooth(
    model: Model, params: Any, y: Array, exog: Array | None, *, method: str, gaps: bool
) -> Moments:
    """The series with its gaps filled by their means given all the rest. Padding stays NaN."""
    model = require_linear_gaussian(model, "Smoothing")
    errors = regression_errors(model, params, y, exog, method, gaps)
    mean, variance = model.interpolate(errors.params, errors.sample) if gaps else (y, y)
    time = xp.arange(1, y.size + 1, dtype=y.dtype)
    rows = design(model.trend, time, None if exog is None else rotate(exog.T, span(y)[0]).T)
    gap = ~errors.sample.mask() & (time <= errors.sample.length)
    mean = restore(xp.where(gap, mean + _regression(rows, errors.regression), xp.nan), y)
    stderr = xp.sqrt(model.scale(errors.params)) * xp.sqrt(xp.where(gap, variance, 1))
    stderr = restore(xp.where(gap, stderr, xp.nan), y)
    filled = xp.where(xp.isnan(y), mean, y), xp.where(xp.isnan(y), stderr, 0)
    return Moments(*map(errors.only_if_valid, filled))


def simulate(model: Model, params: Any, shocks: Array, exog: Array | None) -> Array:
    """The series whose standardised innovations are `shocks`, after the model's burn-in.

    Its differenced errors are stationary from the start, and levels start from zero.
    """
    length = shocks.size - model.burn_in
    nothing = Sample(xp.zeros((1, 0), shocks.dtype), None, xp.int32(0))
    recursion = model.recursion(params, nothing, "exact", length)
    values = generate(recursion.filter, xp.sqrt(model.scale(params)) * shocks)
    errors = recursion.operator.undo(values[model.burn_in :])
    rows = design(model.trend, xp.arange(1, length + 1, dtype=shocks.dtype), exog)
    y = errors + _regression(rows, model.flatten(params)[model.dynamic_size : -1])
    return xp.where(is_admissible(model, params), y, xp.nan)


def _continue(
    model: Model,
    errors: Errors,
    recursion: Recursion,
    state: Filter,
    future_exog: Array | None,
    shocks: Array,
) -> Array:
    """The values that follow the series, given their innovations."""
    steps = shocks.size
    future = recursion.operator.undo(generate(state, shocks) - _share_of_past(recursion, steps))
    time = (recursion.length + 1 + xp.arange(steps)).astype(shocks.dtype)
    rows = design(model.trend, time, None if future_exog is None else future_exog[:steps])
    return errors.only_if_valid(future + _regression(rows, errors.regression))


def _share_of_past(recursion: Recursion, steps: int) -> Array:
    """What the first `length` values alone contribute to the differences after them."""
    operator, values = recursion.operator, recursion.columns[0]
    reach = operator.order if isinstance(operator, Differences) else values.size
    time = recursion.length - reach + xp.arange(reach)
    recent = xp.where(time >= 0, values[xp.maximum(time, 0)], 0)
    return operator.apply(xp.pad(recent, (0, steps)))[reach:]


def _regression(rows: Array, coefficients: Array) -> Array:
    """The regression's values, with no NaN in its gradient where a regressor is unknown."""
    known = xp.isfinite(rows)
    return xp.where(known.all(axis=0), dot(xp.where(known, rows, 0).T, coefficients), xp.nan)
