import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

import jaxts as jt
from jaxts.fast import paths
from jaxts.models.sample import Sample
from tests.oracles import Dense, arma_series, central_differences, with_gaps

NOISE, FULL = jt.ARFIMA(), jt.ARFIMA(2, 1)


@pytest.mark.parametrize(
    ("ar", "d"),
    [
        ([0.5, -0.3], 0.3),
        ([0.5, 0], 0),
        ([0.2, 0.1], -0.45),
        ([1.6, -0.64], 0.2),
        ([0.98, 0], 0.4),
        ([-0.98, 0], 0.499),
        ([1.4, -0.97], 0.1),
    ],
)
def test_likelihood_equals_dense_gaussian(ar, d):
    params, y = FULL.params(ar=ar, ma=0.4, d=d, mean=0.3, sigma2=1.5), arma_series(0, 120, [0.7])
    for series in (y, with_gaps(y, 1, 50, 51)):
        assert_allclose(
            jt.loglik(FULL, params, series), Dense(FULL, params, series).loglik(), rtol=1e-8
        )


@pytest.mark.parametrize("length", [1100, 1536])
def test_a_long_series_in_blocks_equals_dense_gaussian(x64, length):
    params = FULL.params(ar=[0.98, 0], ma=0.4, d=0.3, mean=0.3, sigma2=1.5)
    y = arma_series(0, length, [0.7])
    expected = Dense(FULL, params, y).loglik()
    assert_allclose(jt.loglik(FULL, params, jax.numpy.asarray(y)), expected, rtol=1e-8)


def test_the_gradient_in_blocks_equals_finite_differences(x64):
    y, vector = arma_series(1, 1100), np.array([0.3, 0.1, 1.2])

    def value(vector):
        return jt.loglik(NOISE, NOISE.unflatten(vector), y)

    assert_allclose(jax.grad(value)(vector), central_differences(value, vector), rtol=1e-6)


def test_autocovariances_hold_for_a_root_no_truncation_could_reach():
    # (1 - phi B) x is fractional noise, whose autocovariances have a closed form.
    model, phi, d = jt.ARFIMA(1), 0.99999, -0.3
    gamma = jt.implied(model, model.params(ar=phi, d=d)).autocovariance(1)
    x = special.hyp2f1(d, 1, 1 - d, phi)
    variance = special.gamma(1 - 2 * d) / special.gamma(1 - d) ** 2 * (2 * x - 1) / (1 - phi**2)
    assert_allclose(gamma[0], variance, rtol=1e-7)


def test_gradient_at_zero_memory(x64):
    y, vector = arma_series(1, 60), np.array([0.4, -0.2, 0.3, 0.0, 0.1, 1.2])

    def value(vector):
        return jt.loglik(FULL, FULL.unflatten(vector), y)

    assert_allclose(jax.grad(value)(vector), central_differences(value, vector), rtol=1e-6)


def test_the_searchs_likelihood_by_the_fft_equals_the_recursion(x64):
    model, y = jt.ARFIMA(2, (1, 3)), np.stack([np.ones(1024), arma_series(0, 1024, [0.5])])

    @jax.jit
    def both(params):
        sample = Sample(y * (np.arange(1024) < 1000), None, np.int32(1000))
        return [paths.totals(model, params, sample, "exact", serial) for serial in (True, False)]

    # The last has roots inside the circle, which send it back to the recursion.
    for ar, ma, d in [
        ([0.5, 0.2], [0.4, -0.3], 0.3),
        ([1.6, -0.9], [-0.6, -0.4], -0.45),
        ([0.0, 0.0], [0.0, 0.0], 0.0),
        ([0.3, 0.0], [-1.5, 0.1], 0.49),
    ]:
        for found, expected in zip(*both(model.params(ar=ar, ma=ma, d=d)), strict=True):
            assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def test_closed_forms():
    d, k = 0.3, np.arange(1, 21)
    found = jt.implied(NOISE, NOISE.params(d=d))
    assert_allclose(found.acf(20)[1:], special.poch(d, k) / special.poch(1 - d, k))
    assert_allclose(found.pacf(20)[1:], d / (k - d))
    assert_allclose(found.psi(20)[1:], special.poch(d, k) / special.factorial(k))
    assert_allclose(found.pi(20)[1:], -special.poch(-d, k) / special.factorial(k))
    assert_allclose(found.spectrum([1.0]), (2 * np.sin(0.5)) ** (-2 * d) / (2 * np.pi))


def test_conditional_likelihood_and_forecast():
    model, y, k = jt.ARFIMA(1, 0), arma_series(2, 90, [0.6]), np.arange(100)
    params = model.params(ar=0.3, d=0.25, mean=0.1)

    def errors(y):
        return signal.lfilter(
            np.convolve(special.binom(0.25, k) * (-1.0) ** k, [1, -0.3]), [1], y - 0.1
        )[1:]

    assert_allclose(
        jt.loglik(model, params, y, method="conditional"), stats.norm.logpdf(errors(y)).sum()
    )
    future = jt.forecast(model, params, y, 5, method="conditional").mean
    assert_allclose(errors(np.append(y, future))[-5:], 0, atol=1e-12)


@pytest.fixture(scope="module")
def fitted():
    y = jt.simulate(NOISE, NOISE.params(d=0.3, mean=2), 0, 150)
    return y, jt.fit(NOISE, [y, arma_series(0, 300).cumsum(), with_gaps(y, 7, 8)])


@pytest.mark.parametrize("index", [0, 2])
def test_fit_is_the_dense_maximum(fitted, index):
    y, fit = fitted[0] if index == 0 else with_gaps(fitted[0], 7, 8), fitted[1][index]

    def value(vector):
        return Dense(NOISE, NOISE.unflatten(vector), y).loglik()

    vector = NOISE.flatten(fit.params)
    assert_allclose(fit.loglik, value(vector), rtol=1e-9)
    assert_allclose(central_differences(value, vector), 0, atol=1e-4)
    assert 0.05 < fit.stderr["d"] < 0.08
    assert fit.forecast(3).stderr[0] == pytest.approx(fit.sigma2**0.5, rel=0.01)


def test_d_at_the_edge_is_flagged_with_advice(fitted):
    walk = fitted[1][1]
    assert walk.status == "boundary" and walk.ok
    assert "difference the series" in walk.message
    assert np.isnan(walk.stderr["d"])


def test_conditional_fit_of_a_long_series():
    model, y = jt.ARFIMA(1, 0), jt.fractional_diff(arma_series(3, 24_000, [0.5]), -0.2)
    with pytest.raises(ValueError, match=r'20,000 points.*method="conditional"'):
        jt.fit(model, y)
    fit = jt.fit(model, y, method="conditional")
    assert_allclose([fit.coef["ar1"], fit.coef["d"]], [0.5, 0.2], atol=0.04)
    best = optimize.minimize_scalar(
        lambda d: -jt.loglik(model, fit.params.replace(d=d), y, method="conditional"),
        bounds=(0, 0.4),
    )
    assert best.x == pytest.approx(fit.coef["d"], abs=1e-4)
