"""The searches' likelihood for low orders, and its derivatives, against a dense Gaussian."""

from functools import partial
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.estimation.derivatives import second_order
from jaxts.fast import paths
from jaxts.fast.two_pass import Term, Weights, lagged_sums
from jaxts.models.gaussian import gaussian_loglik
from jaxts.models.sample import make_sample
from tests.oracles import Dense, arma_series, central_differences

ARMA22 = jt.ARIMA((2, 0, 2))
SPARSE = jt.ARIMA((1, 1, (1, 3)), trend="n")
SEASONAL = jt.ARIMA((2, 0, 0), (0, 1, 1, 2), "n")
SIZE = 140


def quick(model, derivatives, point, y, exog=None):
    """The log-likelihood and the regression, which is solved for unless the point has it."""
    dynamics, regression = point[: model.layout.dynamic_size], point[model.layout.dynamic_size :]
    sample, _ = make_sample(model, y, exog, False)
    given = regression if regression.size else None
    sums, regression = paths.residual_totals(
        model, model.layout.dynamics(dynamics), sample, "exact", given, True, derivatives
    )
    return gaussian_loglik(sums, 1.0), regression


def dense(model, y, exog, point):
    return Dense(model, model.unflatten(np.append(point, 1.0)), y, exog).loglik()


def padded(y):
    return jnp.pad(y, (0, SIZE - y.size), constant_values=np.nan)


VALUE_AND_GRADIENT = jax.jit(jax.value_and_grad(partial(quick, ARMA22, 1), has_aux=True))


def check_first_order(point, y):
    with jax.enable_x64(True):
        (value, mean), gradient = VALUE_AND_GRADIENT(point, padded(y))
    oracle, best = partial(dense, ARMA22, y, None), np.append(point, mean)
    assert_allclose(value, oracle(best), rtol=1e-9)
    # At the best mean, the likelihood is level in it.
    expected = central_differences(oracle, best, 1e-6)
    assert_allclose(np.append(gradient, 0), expected, rtol=1e-5, atol=1e-5)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([2, 3, 63, 64, 65, 128, SIZE]))
def test_the_value_the_best_mean_and_the_gradient(seed, length):
    params = ARMA22.constrain(np.random.default_rng(seed).uniform(-1.2, 1.2, 6))
    check_first_order(ARMA22.flatten(params)[:4], 3 + arma_series(seed, length, [0.5]))


@pytest.mark.parametrize(
    ("ar", "ma"),
    [
        ([0.5, -0.3], [1.0, 0.2]),
        ([0.5, 0.0], [1.0, -1.0]),
        ([0.5, 0.1], [np.exp(2j), np.exp(-2j)]),
        ([0.9, 0.5], [0.9, 0.5]),
        ([0.999, 0.2], [0.3, 0.0]),
        ([0.0, 0.0], [0.0, 0.0]),
    ],
)
def test_unit_and_cancelling_roots(ar, ma):
    ar, ma = -np.poly(ar)[1:], np.poly(ma).real[1:]
    check_first_order(np.append(ar, ma), arma_series(0, 90, ar, ma))


@pytest.mark.parametrize("length", [65, 129, SIZE])
@pytest.mark.parametrize("root", [1e-20, 0.3, -0.6, 0.8])
def test_the_start_may_die_away_in_any_block_or_none(root, length):
    point = np.array([1.1, -0.24, *np.poly([root, root / 2])[1:]])
    check_first_order(point, 5 + arma_series(2, length, point[:2]))


def test_a_response_that_has_died_away_meets_no_later_value(x64):
    tables = [([Term("impulse").divided(), Term("row")], [Term("row")])]
    row, none = jnp.ones((1, 192)).at[0, -1].set(np.nan), jnp.zeros(0)

    @jax.jit
    def sums(ma):
        return lagged_sums(tables, Weights(none, ma[None], none, none), row, jnp.int32(192), True)

    assert_allclose(sums(0.5)[0], [[1 / 1.5], [np.nan]], rtol=1e-14)
    assert np.isnan(sums(0.9)[0]).all()


@pytest.mark.parametrize(
    ("model", "point"),
    [(SPARSE, [0.5, 0.3, -0.4, 0.7]), (SEASONAL, [0.5, -0.3, -1.0, 0.7])],
    ids=["absent lags", "a seasonal unit root"],
)
def test_the_hessian_with_differences_and_a_regressor(x64, model, point):
    exog, y = np.random.default_rng(0).normal(size=(SIZE, 1)), arma_series(1, 50).cumsum()
    point = np.array(point)
    derivatives = partial(
        second_order, lambda x: quick(model, 2, x, padded(y), jnp.asarray(exog))[0]
    )
    value, gradient, hessian = jax.jit(derivatives)(point)
    oracle = partial(dense, model, y, exog[: y.size])
    slopes = partial(central_differences, oracle, step=1e-4)
    assert_allclose(value, oracle(point), rtol=1e-10)
    assert_allclose(gradient, slopes(point), rtol=1e-5)
    assert_allclose(hessian, central_differences(slopes, point, 1e-4), rtol=1e-4, atol=1e-4)


def test_a_search_and_its_hessian_take_the_two_passes(x64, monkeypatch):
    spy = Mock(wraps=paths.two_pass.residual_totals)
    monkeypatch.setattr(paths.two_pass, "residual_totals", spy)
    model = jt.ARIMA((0, 0, (3,)), trend="t")
    jax.eval_shape(jax.grad(lambda y: jt.mle(model, y).loglik), jnp.zeros(SIZE))
    assert {call.args[-1] for call in spy.call_args_list} == {1, 2}
