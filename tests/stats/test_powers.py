import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxts as jt
from jaxts.backend import on_numpy
from jaxts.stats import transforms
from tests.compilations import compilations
from tests.oracles import arma_series

WALK = jt.ARIMA((0, 1, 0), trend="t")
STEPS = np.cumsum(1 + arma_series(0, 200))
GROWING, ROOTED, LINEAR = np.exp(STEPS / 30), (5 + STEPS) ** 2, 5 + STEPS


def test_the_likelihoods_include_the_jacobian(x64):
    y, expected = ROOTED[:60], []
    for power in transforms.POWERS:
        z = special.boxcox(y, power)
        x = np.column_stack([np.ones(55), np.arange(55), z[4:-1], z[1:-4], z[:-5]])
        squares = np.linalg.lstsq(x, z[5:])[1][0]
        expected.append(-55 / 2 * np.log(squares) + (power - 1) * np.log(y[5:]).sum())
    with on_numpy():
        eager = transforms.power_logliks(y, None, 4)
    for found in (eager, jax.jit(transforms.power_logliks, static_argnums=2)(y, None, 4)):
        assert_allclose(found - found[0], np.array(expected) - expected[0], atol=1e-6)


def test_each_series_gets_its_power_in_any_units():
    series = [GROWING, ROOTED, LINEAR, 1e-20 * ROOTED, LINEAR - 50, np.append(0, GROWING)]
    fit = jt.fit(WALK, series, transform="auto")
    assert_allclose(fit.power, [0, 0.5, 1, 0.5, 1, 1], atol=0.11)
    ahead = fit.forecast(3)
    assert_allclose(ahead.upper[3], 1e-20 * ahead.upper[1], rtol=1e-6)
    for i, transform in [(0, fit.power[0]), (1, fit.power[1]), (4, None), (5, None)]:
        given = jt.fit(WALK, series[i], transform=transform).forecast(3)
        assert_allclose(ahead.lower[i], given.lower)
        assert_allclose(ahead.stderr[i], given.stderr, rtol=1e-6)
    with compilations() as seen:
        assert jt.fit(WALK, GROWING, transform="auto").power == fit.power[0]
    assert not seen


def test_criteria_are_on_the_scale_of_the_data():
    chosen = jt.fit(WALK, ROOTED, transform="auto")
    given = jt.fit(WALK, ROOTED, transform=chosen.power)
    assert_allclose(chosen.aic, given.aic - 2 * (chosen.power - 1) * np.log(ROOTED[1:]).sum())
    assert chosen.aic < jt.fit(WALK, ROOTED).aic
    assert f"{chosen.aic:.2f}" in chosen.summary()


def test_no_forecast_explodes():
    fit = jt.fit(jt.ARIMA((0, 2, 0)), GROWING, transform="auto")
    assert fit.power == 0
    assert np.isinf(jt.fit(fit.model, GROWING, transform="log").forecast(2000).upper[-1])
    ahead = fit.forecast(2000, point="mean")
    assert np.isfinite([ahead.mean, ahead.stderr, ahead.upper]).all()
    values = GROWING.max() * np.array([0.5, 9, 11, 1e6])
    assert fit.inverse_transform(fit.transform(values)) == pytest.approx(values)
