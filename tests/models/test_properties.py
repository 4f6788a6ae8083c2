import jax
import numpy as np
from numpy.testing import assert_allclose
from statsmodels.tsa import arima_process

import jaxts as jt
from tests.oracles import polynomials

MODEL = jt.ARIMA((2, 0, 1), (1, 0, 1, 4))
PARAMS = MODEL.params(ar=[1.0, -0.5], ma=0.4, sar=0.3, sma=-0.6, mean=3, sigma2=2)


def test_agrees_with_statsmodels():
    found, (ar, ma, _) = jt.implied(MODEL, PARAMS), polynomials(MODEL, PARAMS)
    assert_allclose(found.autocovariance(12), arima_process.arma_acovf(ar, ma, 13, 2), atol=1e-12)
    assert_allclose(found.pacf(12), arima_process.arma_pacf(ar, ma, 13), atol=1e-12)
    assert_allclose(found.psi(12), arima_process.arma2ma(ar, ma, 13), atol=1e-12)
    assert_allclose(found.pi(12)[1:], -arima_process.arma2ar(ar, ma, 13)[1:], atol=1e-12)
    assert_allclose(np.poly(found.characteristic_roots), ar, atol=1e-12)
    assert_allclose(np.poly(1 / found.ma_roots), ma, atol=1e-12)
    assert_allclose(2 * np.pi * found.spectrum(np.arange(512) * np.pi / 256).mean(), found.variance)
    assert_allclose([found.mean, found.constant], [3, 3 * 0.5 * 0.7])
    assert_allclose(found.cycle_lengths, [4, 8])
    assert found.stationary and found.invertible
    assert "cycle lengths" in found.summary()


def test_differences_are_in_the_weights_and_the_drift_in_the_mean():
    model = jt.ARIMA((0, 0, 1), (0, 1, 0, 2), "t")
    found = jt.implied(model, model.params(ma=2.0, drift=0.5))
    assert_allclose(found.psi(4), [1, 2, 1, 2, 1])
    assert found.mean == 1 and not found.invertible


def test_under_transformations(x64):
    model = jt.ARIMA((1, 0, 0))
    half_life = jax.jit(
        jax.vmap(jax.value_and_grad(lambda phi: jt.implied(model, model.params(ar=phi)).half_life))
    )
    phi = np.array([0.5, 0.9])
    assert_allclose(
        half_life(phi), [np.log(0.5) / np.log(phi), np.log(2) / (phi * np.log(phi) ** 2)]
    )
    explosive = jt.implied(model, model.params(ar=1.2))
    assert (
        not explosive.stationary and np.isnan(explosive.variance) and explosive.half_life == np.inf
    )
