import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import Dense, arma_series, central_differences, conditional_residuals, with_gaps

MIXED = jt.ARIMA((2, 1, 1), (1, 0, 1, 4), "t")
AIRLINE = jt.ARIMA((0, 1, 1), (0, 1, 1, 12))
LONG = jt.ARFIMA(1, 1, "ct")


def case(model, regressors, length=40, steps=15):
    random = np.random.default_rng(5)
    params = model.constrain(random.uniform(-1, 1, len(model.names(regressors))))
    exog = random.normal(size=(length + steps, regressors)) if regressors else None
    return params, random.normal(size=length).cumsum(), exog


@pytest.mark.parametrize("places", [(), (2, 11, 12, 38)])
@pytest.mark.parametrize(("model", "regressors"), [(MIXED, 2), (AIRLINE, 0), (LONG, 0)])
def test_forecasts_are_the_conditional_normal(model, regressors, places):
    params, y, exog = case(model, regressors)
    y = with_gaps(y, *places)
    past, future = (None, None) if exog is None else (exog[:40], exog[40:])
    found = jt.forecast(model, params, y, past, steps=15, future_exog=future, level=0.9)
    mean, cov = Dense(model, params, y, exog, 15).conditional()
    assert_allclose(found.mean, mean[40:], atol=1e-8)
    assert_allclose(found.stderr, np.diag(cov)[40:] ** 0.5, rtol=1e-8)
    assert_allclose(found.upper - found.lower, 2 * 1.6448536269514722 * found.stderr)


@pytest.mark.parametrize(("model", "regressors"), [(MIXED, 2), (AIRLINE, 0), (LONG, 0)])
def test_smoothing_is_the_conditional_normal(model, regressors):
    params, y, exog = case(model, regressors, steps=0)
    places = [1, 2, 11, 12, 38]
    y = with_gaps(y, *places)
    found, (mean, cov) = (
        jt.smooth(model, params, y, exog),
        Dense(model, params, y, exog).conditional(),
    )
    assert_allclose(found.mean, mean, atol=1e-7)
    assert_allclose(found.stderr[places], np.diag(cov)[places] ** 0.5, rtol=1e-7)
    assert not np.delete(found.stderr, places).any()


def test_a_season_that_was_never_seen_has_no_forecast():
    params, y, _ = case(AIRLINE, 0)
    y = with_gaps(y, 5, 17, 29)
    with pytest.warns(jt.SeriesWarning, match="steps 2, 14 cannot be known"):
        found = jt.forecast(AIRLINE, params, y, 15)
    assert np.flatnonzero(np.isnan(found.mean)).tolist() == [1, 13]
    assert np.isinf(found.stderr[[1, 13]]).all()
    assert np.flatnonzero(np.isnan(jt.smooth(AIRLINE, params, y).mean)).tolist() == [5, 17, 29]


def test_conditional_forecast_continues_with_zero_shocks():
    params, y, _ = case(MIXED, 0)
    found = jt.forecast(MIXED, params, y, 6, method="conditional")
    assert_allclose(
        conditional_residuals(MIXED, params, np.append(y, found.mean))[-6:], 0, atol=1e-10
    )
    assert_allclose(
        found.stderr**2, params.sigma2 * np.cumsum(jt.implied(MIXED, params).psi(5) ** 2)
    )


@pytest.mark.parametrize("model", [jt.ARIMA((1, 0, 1), (1, 0, 0, 4)), jt.ARFIMA(1, 0)])
def test_simulation_is_stationary_from_the_start(x64, model):
    params, key = case(model, 0)[0], jax.random.key(0)
    y = jt.simulate(model, params, key, 40)
    assert_allclose(
        Dense(model, params, np.asarray(y)).white, jax.random.normal(key, (40,)), atol=1e-8
    )


def test_simulation_is_differentiable_and_integrates(x64):
    model, key = jt.ARIMA((1, 1, 0), trend="t"), jax.random.key(1)

    def path(vector):
        return jt.simulate(model, model.unflatten(vector), key, 30)

    vector = np.array([0.5, 0.2, 2.0])
    assert_allclose(jax.jacrev(path)(vector), central_differences(path, vector), atol=1e-6)
    stationary = jt.ARIMA((1, 0, 0))
    changes = jt.simulate(stationary, stationary.params(ar=0.5, mean=0.2, sigma2=2), key, 30)
    assert_allclose(path(vector), np.cumsum(changes))


def test_seeds_batches_and_explosive_parameters():
    model = jt.ARIMA((1, 0, 0))
    with pytest.warns(jt.SeriesWarning, match="1 of 2 series are NaN"):
        y = jt.simulate(model, model.params(ar=[[0.9], [1.1]], mean=[5, 0]), 3, 20_000)
    assert isinstance(y, np.ndarray) and y.dtype == np.float64
    assert_allclose([y[0].mean(), y[0].var()], [5, 1 / 0.19], rtol=0.1)
    assert np.isnan(y[1]).all()


def test_forecast_starts_after_the_last_value():
    params, y = AIRLINE.params(ma=-0.4, sma=-0.6), arma_series(0, 40).cumsum()
    padded = np.pad(y, (7, 200), constant_values=np.nan)
    assert_allclose(
        jt.forecast(AIRLINE, params, padded, 15).mean, jt.forecast(AIRLINE, params, y, 15).mean
    )


def test_simulating_from_no_stationary_distribution_is_refused():
    model = jt.ARIMA((1, 0, 0))
    for ar in (1.0, -1.2, jax.numpy.ones(1)):
        with pytest.raises(ValueError, match="use d = 1"):
            jt.simulate(model, model.params(ar=ar), 0, 10)
    with pytest.raises(ValueError, match="not negative"):
        jt.simulate(model, model.params(sigma2=-1), 0, 10)
