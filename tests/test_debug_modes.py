"""JAX's `debug_nans` and `checking_leaks`, where jaxts uses NaN as data."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxts as jt

MODEL = jt.ARIMA((1, 1, 0))
PARAMS = MODEL.params(ar=[0.5])
Y = np.random.default_rng(0).normal(size=(2, 20)).cumsum(axis=1)
Y[1, -3:] = np.nan


@dataclass(frozen=True)
class Rooted(jt.Model):
    """A model with a bug: it takes the root of values that may be negative."""

    parameters = {"sigma2": jt.constraints.variance}

    def start(self, params, y):
        return y[0]

    def predict(self, params, last):
        return jnp.sqrt(last), params.sigma2

    def update(self, params, last, value):
        return value


@pytest.fixture(autouse=True)
def debugging():
    """In every thread, unlike the context managers."""
    options = "jax_debug_nans", "jax_check_tracer_leaks"
    for option in options:
        jax.config.update(option, True)
    yield
    for option in options:
        jax.config.update(option, False)


def test_start_up_and_padding_are_not_errors():
    errors = jt.residuals(MODEL, PARAMS, [jnp.asarray(Y[0]), jnp.asarray(Y[1, :-3])])
    assert_array_equal(np.isnan(errors), np.isnan(np.diff(Y, prepend=np.nan)))


def test_an_eager_gradient_in_a_series_with_a_gap():
    y = jax.device_put(np.where(np.arange(20) == 7, np.nan, Y[0]))
    gradient = jax.grad(lambda y: jt.forecast(MODEL, PARAMS, y, 1, gaps=True).mean[0])(y)
    np.testing.assert_allclose(gradient[-3:], [0, -0.5, 1.5], atol=1e-5)


def test_values_that_are_not_held_are_not_errors():
    noise, y = jt.ARIMA((0, 0, 0)), jax.device_put(Y)
    found = jt.mle(noise, y, fixed={"mean": jnp.zeros(2)})
    np.testing.assert_allclose(found.params.sigma2, np.nanmean(Y**2, axis=1), rtol=1e-5)


def test_a_fit_and_its_methods():
    fit = jt.fit(jt.ARIMA((0, 0, 0)), [*Y, np.ones(9)], fixed={"mean": 0.0}, engine="serial")
    assert fit.ok.all() and np.isfinite(fit.forecast(2).mean).all()
    assert "sigma2" in str(fit[1].summary())


def test_a_real_nan_is_still_an_error():
    model = Rooted()
    with pytest.raises(FloatingPointError):
        jt.forecast(model, model.params(sigma2=1.0), jnp.array([1.0, 2.0, -1.0]), 1)
