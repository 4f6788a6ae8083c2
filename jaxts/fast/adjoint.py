"""The gradient of an ETS likelihood by one pass backwards, with loops that stop at the series' end.

Forward mode carries every season's state in every direction, at the square of the period for a
step. Reverse mode needs loops of a fixed length, and stores all the seasons at each step. Here a
step reads and writes one season, and `jax.vjp` of the definition's step gives the pass back.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxts.annotations import PyTree
from jaxts.fast.loops import at_time, put
from jaxts.filters.exponential_smoothing import Form, Rates, Smoothing, Trend, correct, predict
from jaxts.filters.scans import Recursion
from jaxts.models.model import LOG_2PI


def smoothing_loglik(recursion: Recursion) -> Array:
    """That of a `Smoothing` filter's one column."""
    start = recursion.filter
    assert isinstance(start, Smoothing)
    end = recursion.length.astype(jnp.int32)
    settings = start.form, recursion.observed, start.wait, end
    return _loglik((start.rates, start.trend, start.seasons, recursion.columns[0]), settings)


def _step(
    settings: PyTree, time: Array, rates: Rates, trend: Trend, season: Array, value: Array
) -> tuple[Trend, Array, Array]:
    """The next trend, the season's new state, and the value's term."""
    form: Form = settings[0]
    seen = True if settings[1] is None else at_time(settings[1], time)
    trend = trend.damped(rates.phi)
    mean, variance = predict(rates, form, trend, season)
    term = -(LOG_2PI + jnp.log(variance) + (value - mean) ** 2 / variance) / 2
    counted = (time >= settings[2]) & seen
    return *correct(rates, form, trend, season, value, seen), jnp.where(counted, term, 0)


def _forwards(arguments: PyTree, settings: PyTree) -> tuple[Array, Array, Trend]:
    """The log-likelihood, and the season and the trend that each step took."""
    rates, trend, seasons, values = arguments

    def step(time: Array, carry: PyTree) -> PyTree:
        trend, season, total, states, trends = carry
        trends = jax.tree.map(lambda table, x: put(table, time, x), trends, trend)
        trend, season, term = _step(settings, time, rates, trend, season, at_time(values, time))
        # XLA copies a table that a step reads before it writes, so the next season is read here.
        states = put(states, time + seasons.size, season)
        return trend, at_time(states, time + 1), total + term, states, trends

    tables = (
        jnp.pad(seasons, (0, values.size)),
        jax.tree.map(lambda _: jnp.zeros_like(values), trend),
    )
    start = trend, seasons[0], jnp.zeros((), values.dtype), *tables
    return lax.fori_loop(jnp.int32(0), settings[3], step, start)[2:]


@jax.custom_jvp
def _loglik(arguments: PyTree, settings: PyTree) -> Array:
    return _forwards(arguments, settings)[0]


@partial(_loglik.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (rates, trend, seasons, values), settings = primals
    total, states, trends = _forwards(*primals)

    def step(count: Array, gradient: PyTree) -> PyTree:
        of_rates, of_trend, of_season, of_states, of_values = gradient
        time = settings[3] - 1 - count
        taken = jax.tree.map(partial(at_time, time=time), (trends, states, values))
        _, pull_back = jax.vjp(partial(_step, settings, time), rates, *taken)
        own, of_trend, of_season, of_value = pull_back((of_trend, of_season, jnp.ones_like(total)))
        of_rates, of_states = jax.tree.map(jnp.add, of_rates, own), put(of_states, time, of_season)
        of_season = at_time(of_states, time - 1 + seasons.size)
        return of_rates, of_trend, of_season, of_states, put(of_values, time, of_value)

    zeros = jax.tree.map(jnp.zeros_like, (rates, trend, total, states, values))
    of_rates, of_trend, _, of_states, of_values = lax.fori_loop(
        jnp.int32(0), settings[3], step, zeros
    )
    gradient = jax.tree.leaves((of_rates, of_trend, of_states[: seasons.size], of_values))
    pairs = zip(gradient, jax.tree.leaves(tangents[0]), strict=True)
    changes = (jnp.sum(x * dx) for x, dx in pairs if not isinstance(dx, SymbolicZero))
    return total, sum(changes, jnp.zeros_like(total))
