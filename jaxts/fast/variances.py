"""The likelihoods of volatility models: on the CPU in registers, elsewhere with no loop over time.

Both take the variance's equation from its definition, one lag at a time.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxts.annotations import ParamTree
from jaxts.fast.parallel import unfilter
from jaxts.fast.registers import Results, Sum, reciprocal
from jaxts.filters.polynomials import Factor, delay, multiply, resize
from jaxts.filters.volatility import Effects, Variance, capped, with_state
from jaxts.models.heteroscedastic import Volatility
from jaxts.models.sample import Sample
from jaxts.models.shocks import LogDensity


class _Mean(NamedTuple):
    """The weights that give the errors, as lists of scalars."""

    regression: list[Array]
    ar: list[Array]
    ma: list[Array]


class _Weights(NamedTuple):
    """All that a step needs, as scalars.

    Attributes:
        effects: The coefficients of the covariates.
        precision: 1 over the scale. Folded into the variances, it could make the gradient overflow.
        constant: What the scale adds to each term.
    """

    mean: _Mean
    lags: list[Variance]
    effects: list[Array]
    precision: Array
    constant: Array
    log_density: LogDensity


def in_registers(model: Volatility, params: ParamTree, sample: Sample, regression: Array) -> Sum:
    """The log-likelihood of the last column less the regression, for forward mode.

    A row holds whether the time adds a term, then the columns, and then any covariates.
    """
    arma, differences = model.mean_filter(params, sample)
    skip, startup, dtype = differences.order, model.startup("conditional"), sample.columns.dtype
    rows = [_counted(model, sample).astype(dtype), *differences.apply(sample.columns)]
    rows += [] if sample.covariates is None else list(sample.covariates.T)
    data = [x[skip:] for x in rows], jnp.maximum(sample.length - skip, 0)

    ar = [] if arma is None or arma.ar is None else list(arma.ar)
    mean = _Mean(list(regression), ar, [] if arma is None else list(arma.ma))
    zeros = [jnp.zeros((), dtype)] * len(mean.ma)
    count = jnp.maximum(sample.observations() - startup, 1).astype(dtype)
    start = model.filter_from(params, None, Sum(_square, mean, zeros, *data).total() / count)

    effects = [] if start.effects is None else list(start.effects.coefficients)
    scale = model.scale(params)
    density = reciprocal(scale), -jnp.log(scale) / 2, model.bound_log_density(params)
    step = partial(_term, sample.observed is not None, startup > skip)
    weights = _Weights(mean, _by_lag(start.variance), effects, *density)
    return Sum(step, weights, zeros + list(start.variance.state), *data)


def in_parallel(model: Volatility, params: ParamTree, sample: Sample) -> tuple[Array, Array]:
    """Its terms for one complete column, if the variance's state is a linear filter of the news.

    Also says whether the result is accurate.
    """
    startup, (ar, ma) = model.startup("conditional"), model.factors(params)
    counted = _counted(model, sample)
    values = multiply(ar, model.differences.apply(sample.columns[0]))
    errors, _, is_accurate = unfilter(ma, jnp.where(counted, values, 0))
    errors, counted = jnp.where(counted, errors, 0)[startup:], counted[startup:]
    presample = jnp.sum(errors**2) / jnp.maximum(counted.sum(dtype=errors.dtype), 1)
    variance, effects = model.filter_from(params, None, presample).variance, jnp.zeros_like(errors)
    if sample.covariates is not None:
        coefficients = params.var_coef / model.scale(params)
        effects = Effects.of(coefficients, sample.covariates[startup:]).values

    # With a state of zero, a step adds all but the state's own share, which beta carries on.
    news = resize(variance.state, errors.size)
    for lag, own in enumerate(_by_lag(variance), 1):
        news += delay(with_state(own, [0]).added(effects, errors, None), lag)
    feedback = [Factor(tuple(range(1, model.q + 1)), -params.beta)] * bool(model.q)
    states, _, is_stable = unfilter(feedback, news)
    variances = with_state(variance, [jnp.where(counted, states, 1)]).current(effects)
    terms = model.log_term(params)(errors, variances)
    return jnp.pad(jnp.where(counted, terms, 0), (startup, 0)), is_accurate & is_stable


def _counted(model: Volatility, sample: Sample) -> Array:
    times = jnp.arange(sample.columns.shape[1], dtype=sample.length.dtype)
    return sample.mask() & (times >= model.startup("conditional"))


def _by_lag(variance: Variance) -> list[Variance]:
    """Copies whose weights are the scalars of one lag, and which have no state."""

    def at(lag: int) -> Variance:
        return jax.tree.map(lambda x: x[lag] if x.ndim else x, with_state(variance, None))

    return [at(lag) for lag in range(variance.state.size)]


def _error(mean: _Mean, state: list[Array], row: Sequence[Array]) -> tuple[list[Array], Array]:
    """`Conditional`'s next state, and its error."""
    value = row[1 + len(mean.regression)]
    for weight, regressor in zip(mean.regression, row[1:], strict=False):
        value -= weight * regressor
    if not state:
        return state, value
    error = (value - state[0]) * row[0]
    state = _shifted(state, [x * error for x in mean.ma])
    return [x + y * value for x, y in zip(state, mean.ar, strict=True)] if mean.ar else state, error


def _square(mean: _Mean, state: list[Array], row: Sequence[Array]) -> Results:
    state, error = _error(mean, state, row)
    return state, error**2 * row[0], None


def _term(
    gaps: bool, waits: bool, weights: _Weights, state: list[Array], row: Sequence[Array]
) -> Results:
    size = len(weights.mean.ma)
    (of_mean, error), state = _error(weights.mean, state[:size], row), state[size:]
    covariates = row[2 + len(weights.mean.regression) :]
    effect = sum(x * y for x, y in zip(weights.effects, covariates, strict=True))
    lags = [with_state(x, state) for x in weights.lags]
    after = _shifted(state, [x.added(effect, error, row[0] if gaps else None) for x in lags])
    if gaps or len(state) > 1:
        after = [capped(x) for x in after]
    if waits:
        after = [jnp.where(row[0] > 0, new, old) for new, old in zip(after, state, strict=True)]
    # A `where` here would make the loop a third slower.
    variance = row[0] * lags[0].current(effect) + (1 - row[0])
    term = weights.log_density(error, weights.precision * reciprocal(variance)) + weights.constant
    return of_mean + after, term * row[0], variance


def _shifted(state: list[Array], added: list[Array]) -> list[Array]:
    return [x + y for x, y in zip(state[1:], added, strict=False)] + added[-1:]
