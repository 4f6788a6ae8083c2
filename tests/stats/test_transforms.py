import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special
from statsmodels.tsa.filters.hp_filter import hpfilter
from statsmodels.tsa.seasonal import STL

import jaxts as jt
from jaxts.stats.seasonality import stl
from tests.oracles import Dense, arma_series, central_differences, with_gaps

WALK = 100 + arma_series(0, 120, ma=[0.5]).cumsum()


def test_lags_differences_and_returns_equal_pandas():
    y = with_gaps(WALK, 0, 50, 119)
    series = pd.Series(y)
    assert_allclose(jt.lag(y, 2), series.shift(2))
    assert_allclose(jt.lag(y, -1), series.shift(-1))
    assert_allclose(jt.lag_matrix(y, 2), series.shift([1, 2]))
    assert_allclose(jt.diff(y, 12, 2), series.diff(12).diff(12))
    assert_allclose(jt.returns(y, 3), series / series.shift(3) - 1)
    assert_allclose(jt.returns(y, log=True), np.log(series).diff(), atol=1e-14)
    assert_allclose(jt.compound(jt.returns(WALK), 5), jt.returns(WALK, 5), atol=1e-14)
    assert_allclose(jt.compound([0.1, -1.0, 0.2, 0.5], 2), [np.nan, -1, -1, 0.8])
    with pytest.raises(ValueError, match="not positive"):
        jt.returns(WALK - 100, 3)


def test_fractional_differences(x64):
    k = np.arange(120)

    def expected(d):
        return signal.lfilter(special.binom(d[0], k) * (-1.0) ** k, [1], WALK)

    assert_allclose(jt.fractional_diff(WALK, 0.3), expected([0.3]), atol=1e-10)
    slope = jax.jacrev(lambda d: jt.fractional_diff(WALK, d))(1.0)
    assert_allclose(slope, central_differences(expected, np.ones(1))[:, 0], atol=1e-5)


def test_hodrick_prescott_equals_statsmodels():
    found = jt.hp_filter([WALK, np.append(np.nan, WALK[:50])], [1600, 6.25])
    assert_allclose([found.cycle[0], found.trend[0]], hpfilter(WALK, 1600), atol=1e-8)
    assert_allclose(found.trend[1], np.append(np.nan, hpfilter(WALK[:50], 6.25)[1]), rtol=1e-10)
    assert_allclose(jt.detrend(WALK), signal.detrend(WALK), atol=1e-10)


def test_hodrick_prescott_with_gaps_and_derivatives(x64):
    y, second = with_gaps(WALK, 1, 40, 41), np.diff(np.eye(120), 2, axis=0)

    def dense(smoothing):
        return np.linalg.solve(
            np.diag(np.isfinite(y) * 1.0) + smoothing[0] * second.T @ second, np.nan_to_num(y)
        )

    assert_allclose(jt.hp_filter(y, 100).trend, dense([100]), rtol=1e-10)
    slope = jax.grad(lambda smoothing: jt.hp_filter(y, smoothing).trend[60])(100.0)
    assert_allclose(slope, central_differences(dense, np.array([100.0]), 0.01)[60], rtol=1e-5)


def test_hodrick_prescott_of_a_million_points():
    y = np.random.default_rng(0).normal(size=10**6).cumsum()
    found = jt.hp_filter(y, 1600)
    assert_allclose(found.cycle, 1600 * np.convolve(np.diff(found.trend, 2), [1, -2, 1]), atol=1e-7)


def test_beveridge_nelson_closed_forms():
    fit = jt.fit(jt.ARIMA((0, 1, 1)), WALK, method="conditional", cov=None)
    parts, theta = jt.beveridge_nelson(fit), fit.coef["ma1"]
    assert_allclose(parts.cycle[1:], -theta * fit.residuals[1:], atol=1e-12)
    assert_allclose(np.diff(parts.trend), (1 + theta) * fit.residuals[1:], atol=1e-12)
    fit = jt.fit(jt.ARIMA((1, 1, 1), trend="t"), [WALK, with_gaps(WALK, 30)], cov=None)
    parts, (rho, theta, drift, _) = jt.beveridge_nelson(fit), fit[0].coef.values()
    expected = -(rho * (np.diff(WALK) - drift) + theta * fit[0].residuals[1:]) / (1 - rho)
    assert_allclose(parts.cycle[0][60:], expected[59:], atol=1e-9)
    assert_allclose(parts.multiplier[0], (1 + theta) / (1 - rho))
    far = Dense(fit.model, fit[1].params, with_gaps(WALK, 30)[:32], steps=100).conditional()[0][-1]
    assert_allclose(parts.trend[1][31], far - 100 * fit[1].coef["drift"])
    with pytest.raises(ValueError, match="needs d = 1"):
        jt.beveridge_nelson(jt.fit(jt.ARIMA((1, 0, 1)), WALK))


@pytest.mark.parametrize("length", [50, 200])
def test_stl_equals_statsmodels(x64, length):
    y = arma_series(0, length).cumsum() + 3 * np.sin(np.arange(length) * np.pi / 6)
    expected = STL(y, 12, seasonal=11, trend=21, low_pass=13, seasonal_deg=0).fit(2, 0)
    found = jax.jit(stl, static_argnums=1)(np.pad(y, (0, 210 - length), constant_values=np.nan), 12)
    assert_allclose(np.array(found)[:, :length], [expected.trend, expected.seasonal], atol=1e-8)


def test_seasonal_regressors_continue_into_the_future():
    assert_allclose(jt.fourier(5, 365.25, 3, start=400), jt.fourier(405, 365.25, 3)[400:])
    assert_allclose(jt.seasonal_dummies(5, 12, start=17), jt.seasonal_dummies(22, 12)[17:])
    both = np.column_stack([np.ones(48), jt.fourier(48, 12, 6), jt.seasonal_dummies(48, 12)])
    assert np.linalg.matrix_rank(both[:, :12]) == np.linalg.matrix_rank(both) == 12
