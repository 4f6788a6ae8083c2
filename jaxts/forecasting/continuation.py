"""One series where it was not observed: its forecasts, its simulated paths, and its gaps."""

from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxts.annotations import ParamTree, Regressors, Series
from jaxts.backend import uses_numpy, xp
from jaxts.estimation.likelihood import Errors, regression_errors, restore
from jaxts.fast import paths
from jaxts.filters.differencing import Differences
from jaxts.filters.linalg import dot
from jaxts.filters.scans import Filter, Recursion, generate
from jaxts.models.family import Family, is_admissible, require_smoother
from jaxts.models.sample import Sample, covariates_in, reading, regression_rows, rotate, span
from jaxts.results.streaming import Origin, State, origin_of

A = TypeVar("A", Array, np.ndarray)


class Moments(NamedTuple):
    """The means and standard errors of some values of a series."""

    mean: Array
    stderr: Array


class ForecastMoments(NamedTuple, Generic[A]):
    """The next values' moments and, where they change, the roots of their shocks' variances."""

    mean: A
    stderr: A
    volatility: A | None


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
    start = reading(origin.filter, model.layout, future_exog)
    means, variances, shocks = model.moments_ahead(params, origin.operator, start, steps)

    def root(variances: Array) -> Array:
        # An infinite variance must not send NaN to the gradient of a shared scale.
        is_infinite = variances == xp.inf
        roots = deviation * xp.sqrt(xp.where(is_infinite, 1, variances))
        return origin.only_if_valid(xp.where(is_infinite, xp.inf, roots))

    mean = _in_levels(model, origin, future_exog, means)
    return ForecastMoments(mean, root(variances), None if shocks is None else root(shocks))


def forecast_from_state(
    model: Family, params: ParamTree, state: State, future_exog: Regressors | None, *, steps: int
) -> ForecastMoments[Array]:
    """`forecast`, with a state in place of the series."""
    return forecast_from(model, origin_of(model, params, state), future_exog, steps)


def forecast_held(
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


def path_from(
    model: Family, origin: Origin, future_exog: Regressors | None, shocks: Array
) -> Array:
    """The values after an origin, given their shocks, which have variance 1."""
    deviation = xp.sqrt(model.scale(origin.params))
    values = generate(reading(origin.filter, model.layout, future_exog), deviation * shocks)
    return _in_levels(model, origin, future_exog, values)


def smooth(
    model: Family, params: ParamTree, y: Series, exog: Regressors | None, *, method: str, gaps: bool
) -> Moments:
    """The series with its gaps filled by their means given all the rest. Padding stays NaN."""
    model = require_smoother(model, "Smoothing")
    errors = regression_errors(model, params, y, exog, method, gaps)
    mean, variance = model.interpolate(errors.params, errors.sample) if gaps else (y, y)
    gap = errors.sample.gaps()
    stderr = xp.sqrt(model.scale(errors.params)) * xp.sqrt(xp.where(gap, variance, 1))
    stderr = xp.where(xp.isnan(y), restore(xp.where(gap, stderr, xp.nan), y), 0)
    return Moments(_filled(model, errors, y, exog, mean), errors.only_if_valid(stderr))


def impute(
    model: Family,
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
    sample, drawn = (
        errors.sample,
        _simulated_errors(model, errors.params, shocks, errors.whole.covariates),
    )

    def smoothed(values: Array) -> Array:
        known = sample._replace(columns=xp.where(sample.mask(), values, 0)[None])
        return model.interpolate(errors.params, known)[0]

    of_data, of_drawn = jax.vmap(smoothed)(xp.stack([sample.columns[0], drawn]))
    return _filled(model, errors, y, exog, of_data + (drawn - of_drawn))


def simulate(model: Family, params: ParamTree, shocks: Array, exog: Regressors | None) -> Array:
    """The series whose standardised innovations are `shocks`, after the model's burn-in."""
    errors = _simulated_errors(model, params, shocks, covariates_in(model.layout, exog))
    time = xp.arange(1, errors.size + 1, dtype=shocks.dtype)
    y = errors + _regression(model, time, exog, model.flatten(params)[model.layout.regression])
    return xp.where(is_admissible(model, params), y, xp.nan)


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
    rows = None if future_exog is None else future_exog[:steps]
    future = operator.undo(values - from_the_past) + _regression(
        model, time, rows, origin.regression
    )
    return origin.only_if_valid(future)


def _simulated_errors(
    model: Family, params: ParamTree, shocks: Array, covariates: Array | None
) -> Array:
    """Their differences are stationary from the start, and their levels start from zero."""
    length = shocks.size - model.burn_in
    sample = Sample.empty(shocks.dtype)._replace(covariates=covariates)
    recursion = model.recursion(params, sample, "exact", length)
    values = generate(recursion.filter, xp.sqrt(model.scale(params)) * shocks)
    return recursion.operator.undo(values[model.burn_in :])


def _filled(
    model: Family, errors: Errors, y: Series, exog: Regressors | None, values: Array
) -> Array:
    """The series, with these errors and their regression in its gaps."""
    time = xp.arange(1, y.size + 1, dtype=y.dtype)
    rows = None if exog is None else rotate(exog.T, span(y)[0]).T
    values = values + _regression(model, time, rows, errors.regression)
    values = xp.where(errors.sample.gaps(), values, xp.nan)
    return errors.only_if_valid(xp.where(xp.isnan(y), restore(values, y), y))


def _regression(model: Family, time: Array, exog: Regressors | None, coefficients: Array) -> Array:
    """The regression's values, with no NaN in its gradient where a regressor is unknown."""
    rows = regression_rows(model.layout, time, exog)
    values = dot(xp.where(xp.isfinite(rows), rows, 0).T, coefficients)
    return values if exog is None else xp.where(xp.isfinite(exog).all(axis=1), values, xp.nan)
