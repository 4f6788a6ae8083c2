"""Forecasts from many origins of one series, by one pass of its filter."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.models.base import Model
from jaxts.models.likelihood import Errors, regression_errors
from jaxts.models.prediction import Moments, forecast_from
from jaxts.models.sample import Sample
from jaxts.recursions.filtering import Filter, Recursion, innovations


def rolling_forecasts(
    model: Model,
    params: Any,
    y: Array,
    exog: Array | None,
    future_exog: Array | None,
    origins: Array,
    *,
    steps: int,
    method: str,
    gaps: bool,
) -> Moments:
    """(origin, step): what `forecast` gives for each `y[:origin]`.

    The series starts at `y[0]`, the origins do not fall, and `future_exog` follows the last value.
    """
    errors = regression_errors(model, params, y, exog, method, gaps)
    recursion = model.recursion(errors.params, errors.sample, method, steps)
    values, observed = recursion.inputs()
    starts, combine = _starts(model, errors, recursion, origins[0], method)
    rows = None if exog is None or future_exog is None else jnp.concatenate([exog, future_exog])

    def take_in(time: Array, filters: list[Filter]) -> list[Filter]:
        seen = True if observed is None else observed[time]
        return [state.update(values[time], seen) for state in filters]

    def at_origin(carry: tuple[Array, list[Filter]], origin: Array) -> tuple[Any, Moments]:
        stop = origin - recursion.operator.order
        filters = lax.fori_loop(carry[0], stop, take_in, carry[1])
        time = origin + jnp.arange(steps)
        places = jnp.where(time < recursion.length, time, time - recursion.length + y.size)
        future = None if rows is None else rows[places]
        so_far, state = recursion._replace(length=origin), combine(filters, origin)
        ahead = forecast_from(model, errors, so_far, state, future, steps)
        return (stop, filters), Moments(ahead.mean, ahead.stderr)

    return Moments(*lax.scan(at_origin, (jnp.zeros((), origins.dtype), starts), origins)[1])


def _starts(
    model: Model, errors: Errors, recursion: Recursion, first: Array, method: str
) -> tuple[list[Filter], Callable[[list[Filter], Array], Filter]]:
    """The filters to run, and the function that makes an origin's own filter of them.

    A changing variance starts at the mean square of the errors before the origin, which differs
    between origins. The filter is affine in that start, so two of them give all the others.
    """
    if not model.variance_changes:
        return [recursion.filter], lambda filters, _: filters[0]
    steps, sample = innovations(recursion), errors.sample
    mean_squares = jnp.cumsum(steps.errors[:, 0] ** 2) / jnp.maximum(jnp.cumsum(steps.counted), 1)
    before = jnp.arange(mean_squares.size) < first
    observed = None if sample.observed is None else sample.observed & before
    columns = jnp.where(before, sample.columns, 0)
    starts = [
        model.recursion(errors.params, Sample(factor * columns, observed, first), method).filter
        for factor in (1, 2)
    ]

    def combine(filters: list[Filter], origin: Array) -> Filter:
        # The second filter started at four times the variance of the first.
        base = mean_squares[first - 1]
        weight = (mean_squares[origin - 1] - base) / jnp.where(base > 0, 3 * base, 1)

        def between(one: Array, other: Array) -> Array:
            is_float = jnp.issubdtype(one.dtype, jnp.floating)
            return one + weight * (other - one) if is_float else one

        combined: Filter = jax.tree.map(between, *filters)
        return combined

    return starts, combine
