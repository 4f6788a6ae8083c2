"""Forecasts, smoothed values and simulations of one series."""

from typing import Any, NamedTuple

from jax import Array

from jaxts.backend import lax, vmap, xp
from jaxts.models.base import Model
from jaxts.models.gaussian import require_linear_gaussian
from jaxts.models.likelihood import Errors, is_admissible, regression_errors, restore
from jaxts.models.sample import Sample, design, rotate, span
from jaxts.recursions.filtering import Filter, Recursion, final_state, generate
from jaxts.recursions.linalg import dot


class Moments(NamedTuple):
    """The means and standard errors of some values of a series."""

    mean: Array
    stderr: Array


def forecast(
    model: Model,
    params: Any,
    y: Array,
    exog: Array | None,
    future_exog: Array | None,
    *,
    steps: int,
    method: str,
    gaps: bool,
) -> Moments:
    """The next values' distribution given the series, with the parameters taken as known."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method, steps)
    state = final_state(recursion)
    mean = _continue(model, errors, recursion, state, future_exog, xp.zeros(steps, y.dtype))
    stderr = xp.sqrt(model.scale(errors.params)) * xp.sqrt(
        state.error_variances(steps, recursion.operator)
    )
    return Moments(mean, errors.only_if_valid(stderr))


def volatility_ahead(
    model: Model, params: Any, y: Array, exog: Array | None, *, steps: int, method: str, gaps: bool
) -> Array:
    """The roots of the next shocks' expected variances, where those change."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    state = final_state(model.recursion(errors.params, errors.sample, method, steps))
    return errors.only_if_valid(xp.sqrt(model.scale(errors.params) * state.shock_variances(steps)))


def future_paths(
    model: Model,
    params: Any,
    y: Array,
    exog: Array | None,
    future_exog: Array | None,
    shocks: Array,
    *,
    method: str,
    gaps: bool,
) -> Array:
    """Continue the series once for each row of shocks, which have variance 1."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method, shocks.shape[1])
    state = final_state(recursion)
    return vmap(lambda row: _continue(model, errors, recursion, state, future_exog, row))(
        xp.sqrt(model.scale(errors.params)) * shocks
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
    steps, operator, length = shocks.size, recursion.operator, recursion.length
    # What the past alone contributes to the future differences.
    past = operator.apply(xp.pad(recursion.columns[0], (0, steps)))
    future = operator.undo(generate(state, shocks) - lax.dynamic_slice_in_dim(past, length, steps))
    time = (length + 1 + xp.arange(steps)).astype(shocks.dtype)
    fitted = _regression(design(model.trend, time, future_exog), errors.regression)
    return errors.only_if_valid(future + fitted)


def _regression(rows: Array, coefficients: Array) -> Array:
    """The regression's values, with no NaN in its gradient where a regressor is unknown."""
    known = xp.isfinite(rows)
    return xp.where(known.all(axis=0), dot(xp.where(known, rows, 0).T, coefficients), xp.nan)
