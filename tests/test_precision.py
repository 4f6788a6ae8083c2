import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series, with_gaps

MODEL = jt.ARIMA((1, 1, 1), (0, 0, 1, 4), "t")
PARAMS, Y = MODEL.params(ar=0.5, ma=0.3, sma=-0.4, drift=0.1), arma_series(0, 100, [0.5]).cumsum()
LONG = jt.ARFIMA(1, 1)

CALLS = {
    "loglik": lambda y: jt.loglik(MODEL, PARAMS, y),
    "gaps": lambda y: jt.loglik(MODEL, PARAMS, y, gaps=True),
    "residuals": lambda y: jt.residuals(MODEL, PARAMS, y, method="conditional"),
    "forecast": lambda y: jt.forecast(MODEL, PARAMS, y, 3),
    "smooth": lambda y: jt.smooth(MODEL, PARAMS, y, gaps=True),
    "covariance": lambda y: jt.covariance(MODEL, PARAMS, y, cov="sandwich"),
    "mle": lambda y: jt.mle(MODEL, y),
    "long": lambda y: jt.forecast(LONG, LONG.params(d=0.2), y, 3),
    "long mle": lambda y: jt.mle(LONG, y, method="conditional"),
    "correlations": lambda y: (
        jt.correlogram(y, 30),
        jt.pacf(y, 3, method="ols"),
        jt.ccf(y, y, 2),
        jt.eacf(y, 2, 2),
    ),
    "tests": lambda y: (
        jt.adf(y),
        jt.kpss(y),
        jt.phillips_perron(y),
        jt.box_pierce(y, 3),
        jt.describe(y),
        jt.durbin_watson(y),
    ),
    "regressions": lambda y: (
        jt.ols(y, y**2, cov="hac"),
        jt.godfrey(y, 2),
        jt.fit_ar(y),
        jt.fit_ar(y, method="ols"),
        jt.fit_ar(y, 2, method="burg"),
    ),
    "accuracy": lambda y: (jt.diebold_mariano(y, y[::-1], 2), jt.giacomini_white(y, y[::-1], 2)),
    "spectra": lambda y: (jt.periodogram(y), jt.gph(y), jt.local_whittle(y)),
    "transforms": lambda y: (
        jt.hp_filter(y),
        jt.detrend(y),
        jt.fractional_diff(y, 0.3),
        jt.returns(y),
        jt.compound(y, 3),
        jt.lag_matrix(y, 2),
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_float32_stays_float32_under_vmap_with_x64_on(x64, call):
    shapes = jax.eval_shape(jax.vmap(call), jnp.zeros((2, 100), "float32"))
    assert {str(leaf.dtype) for leaf in jax.tree.leaves(shapes) if leaf.dtype.kind == "f"} == {
        "float32"
    }


@pytest.mark.parametrize("name", ["loglik", "gaps", "residuals", "forecast", "smooth", "long"])
def test_float32_has_the_values_of_float64(name):
    y = with_gaps(Y, 3, 50) if name in ("gaps", "smooth") else Y
    single, double = (jax.tree.leaves(CALLS[name](x)) for x in (jnp.asarray(y), y))
    for coarse, fine in zip(single, double, strict=True):
        assert (coarse.dtype, fine.dtype) == (np.float32, np.float64)
        assert_allclose(coarse, fine, rtol=1e-4, atol=1e-4)


def test_float32_has_the_estimates_and_the_covariance_of_a_fit():
    model, y = jt.ARIMA((1, 0, 0)), 1e6 * arma_series(1, 300, [0.6])
    found, fit = jt.mle(model, jnp.asarray(y)), jt.fit(model, y)
    assert found.status == jt.Status.CONVERGED
    assert_allclose(model.flatten(found.params), model.flatten(fit.params), rtol=1e-3)
    cov = jt.covariance(model, fit.params, jnp.asarray(y))
    assert cov.dtype == np.float32
    assert_allclose(np.diag(cov), np.diag(fit.cov), rtol=1e-3)


def test_numpy_inputs_are_computed_in_float64_even_inside_a_trace():
    kinds = []

    @jax.jit
    def scaled(factor):
        kinds.append(type(value := jt.loglik(MODEL, PARAMS, Y.astype(np.float32))))
        return factor * value

    assert_allclose(scaled(2.0), 2 * jt.loglik(MODEL, PARAMS, Y), rtol=1e-6)
    assert kinds == [np.float64]


def test_half_precision_is_refused():
    with pytest.raises(TypeError, match="bfloat16 is too coarse"):
        jt.loglik(MODEL, PARAMS, jnp.asarray(Y, "bfloat16"))
