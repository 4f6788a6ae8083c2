import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal
from statsmodels.tsa.filters.hp_filter import hpfilter

import jaxts as jt
from tests.oracles import Dense, arma_series, central_differences, with_gaps

WALK = 100 + arma_series(0, 120, ma=[0.5]).cumsum()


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


def test_hodrick_prescott_in_float32_at_any_smoothing():
    y, smoothings = (
        (100 + arma_series(0, 3000).cumsum()).astype(np.float32),
        [1e-3, 6.25e6, 1e9, 1e12],
    )
    found = jt.hp_filter(jnp.asarray(np.tile(y, (4, 1))), np.array(smoothings)).cycle
    assert found.dtype == np.float32
    for cycle, smoothing in zip(np.asarray(found), smoothings, strict=True):
        # These equations are for the trend's curvature, and are sound at any smoothing.
        bands = np.array([[1.0], [-4.0], [6 + 1 / smoothing]]) * np.ones(2998)
        curvature = linalg.solveh_banded(bands, np.diff(y.astype(float), 2))
        expected = np.convolve(curvature, [1, -2, 1])
        assert_allclose(cycle, expected, atol=1e-3 * expected.std() + 3e-5)


def test_beveridge_nelson_at_given_parameters(x64):
    model = jt.ARIMA((1, 1, 0), trend="t")

    def parts(ar):
        return jt.beveridge_nelson(model, model.params(ar=ar, drift=0.2), WALK)

    growth = np.diff(WALK) - 0.2
    assert_allclose(parts([0.6]).cycle[1:], -1.5 * growth, atol=1e-10)
    assert parts([0.6]).multiplier == pytest.approx(2.5)
    slopes = jax.jit(jax.vmap(jax.grad(lambda ar: parts(ar).trend[-1])))(np.array([[0.0], [0.5]]))
    assert_allclose(slopes[:, 0], growth[-1] * np.array([1, 4]))
    with pytest.raises(ValueError, match="needs d = 1"):
        jt.beveridge_nelson(jt.ARIMA((1, 0, 0)), model.params(), WALK)
