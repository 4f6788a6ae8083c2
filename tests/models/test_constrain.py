"""Any vector gives a usable likelihood, and `log_jacobian` is that of the map."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.backend.platforms import accelerator_path, cpu_path
from tests.oracles import Dense, arma_series, polynomials, smallest_root, with_gaps

SEASONAL = jt.ARIMA((3, 1, 2), (1, 0, 1, 12))
SUBSET = jt.ARIMA(((1, 4), 0, 0))
GARCH = jt.GARCH(1, 2, shocks="t", leverage=True)
Y = arma_series(0, 300, [0.5]).astype(np.float32)


@dataclass(frozen=True)
class Own(jt.Model):
    parameters = {
        "sigma": jt.constraints.scale,
        "ar": jt.constraints.stationary(2),
        "mean": jt.constraints.location,
        "share": jt.constraints.interval(2, 3),
        "ratio": jt.constraints.greater_than(2),
    }

    def start(self, params, y):
        return jnp.zeros(2, y.dtype)

    def predict(self, params, past):
        factor = params.ratio / (params.ratio - 2) / (3 - params.share)
        return params.mean + params.ar @ past, params.sigma**2 * jnp.sqrt(factor)

    def update(self, params, past, value):
        return jnp.stack([value - params.mean, past[0]])


def vectors(model, spreads=(1, 5, 20, 100, 1e4, 1e12, 1e37), count=16):
    """Some of each spread have entries of one sign, whose roots gather at one place."""
    draws = np.random.default_rng(0).normal(size=(len(spreads), count, len(model.names())))
    draws[:, 0], draws[:, 1] = abs(draws[:, 0]), -abs(draws[:, 1])
    return np.concatenate(draws * np.reshape(spreads, (-1, 1, 1))).astype(np.float32)


def values_and_gradients(model, free, y, **options):
    def total(vector):
        return jt.loglik(model, model.constrain(vector), jnp.asarray(y), **options).sum()

    return jax.jit(jax.vmap(jax.value_and_grad(total)))(free)


@pytest.mark.parametrize(
    ("model", "y", "options"),
    [
        (SEASONAL, Y.cumsum(), {}),
        (jt.ARIMA((2, 0, 5)), Y, {"pointwise": True}),
        (jt.ARIMA((2, 2, 1)), with_gaps(Y, 1, 50, 51), {"gaps": True}),
        (SUBSET, Y, {"method": "conditional"}),
        (jt.ARFIMA(1, 1), Y[:80], {}),
        (GARCH, Y, {}),
        (jt.GARCH(mean=jt.ARIMA((1, 0, 1))), with_gaps(Y, *range(100, 200)), {"gaps": True}),
        (Own(), Y, {}),
    ],
    ids=["seasonal", "long MA", "gaps", "subset", "ARFIMA", "GARCH", "GARCH gaps", "own"],
)
def test_any_vector_has_a_finite_likelihood_and_gradient(model, y, options):
    with cpu_path():
        values, gradients = values_and_gradients(model, vectors(model), y, **options)
    assert values.dtype == np.float32
    assert np.isfinite(values).all() and np.isfinite(gradients).all()


@pytest.mark.parametrize("path", [cpu_path, accelerator_path])
def test_an_extreme_model_keeps_its_likelihood_and_leads_back(path):
    model, y = jt.ARIMA((1, 0, 0)), Y[:30]
    free = np.float32([[1e4, 0, 0], [-300, 0, 0], [0, 1e13, 0], [0, 0, -1e4], [0, 0, 1e4]])
    with path():
        values, gradients = values_and_gradients(model, free, y)
    rows = np.asarray(model.flatten(model.constrain(jnp.asarray(free))), float)
    assert_allclose(values, [Dense(model, model.unflatten(x), y).loglik() for x in rows], rtol=0.02)
    assert ((gradients * free).sum(axis=1) < 0).all()


def test_rounded_polynomials_are_stationary_and_invertible():
    model = jt.ARIMA((12, 0, 12), (2, 0, 1, 4))
    rows = model.flatten(model.constrain(jnp.asarray(vectors(model, count=6))))
    for row in np.asarray(rows, float):
        assert min(map(smallest_root, polynomials(model, model.unflatten(row))[:2])) > 1


def test_ordinary_and_near_unit_root_models_are_left_as_they_are():
    model = jt.ARIMA((1, 0, 1), (1, 0, 1, 12))
    partials = np.array(
        [[0.999, 0, 0, 0], [0.95, 0, 0.99, 0], [0, 0.999, 0, 0], [0.95, 0.4, 0.99, 0.9]]
    )
    rest = np.array([[0, 0], [1e6, 20], [1e-4, -19], [-50, 2]])
    free = np.hstack([partials / np.sqrt(1 - partials**2), rest])
    expected = np.column_stack([partials * [1, -1, 1, -1], rest[:, 0], np.exp(rest[:, 1])])
    for vector, tolerance in ((jnp.asarray(free), 5e-6), (free, 1e-13)):
        params = model.constrain(vector)
        assert_allclose(model.flatten(params), expected, rtol=tolerance)
        assert_allclose(model.unconstrain(params), free, rtol=100 * tolerance)


@pytest.mark.parametrize("model", [jt.ARFIMA(3, (1, 3)), GARCH, Own()], ids=str)
def test_log_jacobian_is_that_of_constrain(x64, model):
    # The second has a regressor and the third a variance that float64 clips.
    free = np.random.default_rng(1).normal(size=(3, len(model.names(1)))) * [[1], [3], [1]]
    free[2, model.names(1).index("sigma") if model == Own() else -1] = -240
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda x: model.flatten(model.constrain(x)))))(free)
    assert_allclose(model.log_jacobian(free), np.linalg.slogdet(jacobians)[1], rtol=1e-7)


def test_log_jacobian_and_the_inverse_hold_where_the_limits_bind():
    model = jt.ARIMA((2, 0, 2), (1, 0, 0, 4), "n")
    free = jnp.array([[8.0, 6, 1.2, -3, 3, 0], [9, -3, -3, 0.5, 30, 60]])
    params = model.constrain(free)
    assert (abs(params.sar[:, 0] - model.constrain(np.asarray(free)).sar[:, 0]) > 1e-3).all()
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda x: model.flatten(model.constrain(x)))))(free)
    expected = np.linalg.slogdet(np.asarray(jacobians, float))[1]
    assert_allclose(model.log_jacobian(free), expected, atol=0.05)
    assert_allclose(model.unconstrain(params), free, rtol=0.1)


def test_log_jacobian_has_a_closed_form_and_is_always_finite():
    model = jt.ARIMA((2, 0, 0))
    free = np.random.default_rng(2).normal(size=(2, 3, 4))
    lengths = np.hypot(1, free[..., :2])
    expected = np.log((1 - free[..., 1] / lengths[..., 1]) / lengths.prod(-1) ** 3) + free[..., -1]
    assert_allclose(model.log_jacobian(free), expected, rtol=1e-10)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(GARCH.log_jacobian)))(vectors(GARCH))
    assert np.isfinite(values).all() and np.isfinite(gradients).all()


def test_float32_reaches_and_computes_the_models_of_trending_data():
    model = jt.ARIMA((2, 0, 0))
    for ar in ([1.97, -0.9702], [1.98859, -0.98866]):
        params = jax.tree.map(jnp.float32, model.params(ar=ar))
        assert_allclose(model.constrain(model.unconstrain(params)).ar, ar, atol=1e-5)
    model = jt.ARIMA((2, 0, 1), trend="n")
    params = model.params(ar=np.float32([1.89, -0.891]), ma=0.875)
    y = jt.simulate(model, params, 1, 300).astype(np.float32)
    assert abs(jt.loglik(model, params, jnp.asarray(y)) - Dense(model, params, y).loglik()) < 1
