"""What may be traced, and what a call says when its arguments are out of place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from tests.pure.test_streaming import AR1, Smoothing, X, Y

PARAMS, KEY = AR1.params(ar=0.5), jax.random.key(0)


def test_a_model_is_an_argument_of_jit():
    compiled = jax.jit(jt.loglik)
    for model in (AR1, jt.ARIMA((1, 1, 0)), Smoothing()):
        params = model.constrain(np.full(len(model.names()), 0.5))
        assert_allclose(compiled(model, params, Y), jt.loglik(model, params, Y), rtol=1e-5)


def test_a_level_may_be_traced(x64):
    def ahead(level):
        return jt.forecast(AR1, PARAMS, Y, 2, level=level)

    found, expected = jax.jit(jax.vmap(ahead))(jnp.array([0.8, 1.5])), ahead(0.8)
    assert_allclose(found.upper, [expected.upper, [np.nan] * 2])
    assert found.level[0] == 0.8 and "80%" in repr(jax.tree.map(lambda x: x[0], found))
    slope = jax.grad(lambda level: jt.combine([ahead(level)] * 2).upper[0])(0.8)
    assert_allclose(slope, 0.5 / stats.norm.pdf(stats.norm.ppf(0.9)), rtol=1e-6)
    with pytest.raises(TypeError, match="traced level must be one number"):
        jax.jit(ahead)(jnp.array([0.8, 0.9]))


def test_a_traced_level_follows_heavy_tails_and_least_squares(x64):
    model = jt.GARCH(shocks="t")
    params, regression = model.params(nu=5), jt.ols(Y, X[:60])

    @jax.jit
    def ends(level):
        upper = jt.forecast(model, params, Y, 1, level=level).upper
        return (
            upper,
            regression.predict(X[60:], level=level).upper,
            regression.conf_int(level)["x1"],
        )

    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        regression.conf_int(jnp.array(1.5))
    upper, predicted, interval = ends(0.9)
    assert_allclose(upper, stats.t.ppf(0.95, 5) * 0.6**0.5)
    assert_allclose(predicted, regression.predict(X[60:], level=0.9).upper)
    assert_allclose(interval, regression.conf_int(0.9)["x1"])


def test_fourier_takes_a_traced_period_and_start(x64):
    def terms(period, start):
        return jt.fourier(4, period, 2, start=start)

    angles = 2 * np.pi * np.arange(100, 104) / 7.5
    assert_allclose(jax.jit(terms)(7.5, 100)[:, 2], np.sin(2 * angles), atol=1e-12)
    assert_allclose(jax.jacfwd(terms)(7.5, 100)[:, 0], -np.cos(angles) * angles / 7.5)
    assert jax.jit(lambda start: terms(4, start))(3).shape == (4, 3)


def test_swapped_arguments_are_named():
    state = jt.filter_state(AR1, PARAMS, Y)
    for call, arguments, names in (
        (jt.loglik, (PARAMS, AR1, Y), "model and params"),
        (jt.loglik, (AR1, Y, PARAMS), "params and y"),
        (jt.fit, (Y, AR1), "model and y"),
        (jt.forecast, (AR1, state, PARAMS, 3), "params and y"),
        (jt.simulate, (AR1, KEY, PARAMS, 3), "params and key"),
        (jt.simulate, (AR1, PARAMS, 3, KEY), "key and length"),
        (jt.impute, (AR1, PARAMS, Y, jax.random.PRNGKey(0)), "key and y"),
        (jt.impute, (AR1, PARAMS, Y, 0), "y and key"),
        (jt.forecast, (AR1, PARAMS, 3, state), "y and steps"),
        (jt.update, (AR1, PARAMS, 1.0, state), "state and value"),
    ):
        with pytest.raises(TypeError, match=rf"{call.__name__}\(\) has .* {names} swapped"):
            call(*arguments)
    with pytest.raises(TypeError, match="got params in the place of y"):
        jt.mle(AR1, PARAMS, Y)


def test_a_fits_methods_name_the_pure_function():
    fit = jt.fit_ar(Y, 1)
    for call, pure in (
        (lambda x: fit.forecast(2, level=x), "jt.forecast"),
        (lambda x: fit.predict(level=x), "jt.residuals"),
        (lambda x: fit.simulate(2, key=jax.random.key(x.astype(int))), r"jt.simulate.*after="),
        (lambda x: fit.append([x]), "jt.update"),
        (lambda x: fit.apply(x * Y), "jt.loglik"),
        (lambda x: fit.conf_int(x), "jt.covariance"),
    ):
        with pytest.raises(TypeError, match=f"traced values.*Use {pure}"):
            jax.jit(call)(0.5)
