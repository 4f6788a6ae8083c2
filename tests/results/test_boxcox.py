import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxts as jt
from jaxts.results.boxcox import BoxCox
from tests.oracles import arma_series, with_gaps

AR1, Y = jt.ARIMA((1, 0, 0)), 1 + 0.02 * arma_series(0, 120, [0.6])


@pytest.mark.parametrize("power", [-2.0, 0.0, 1e-9, 0.5])
def test_against_scipy_and_under_grad(power):
    transform = BoxCox(power)
    assert_allclose(transform.forward(Y), special.boxcox(Y, power))
    assert_allclose(transform.backward(special.boxcox(Y, power)), Y)
    round_trip = jax.jit(jax.grad(lambda y: transform.backward(transform.forward(y))))
    assert round_trip(jnp.float32(0.2)) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("power, unit", [(-2.0, 1e9), (-1.0, 1e15), (3.0, 1e-9)])
def test_units_do_not_matter_where_the_power_is_tiny_beside_1(power, unit, tmp_path):
    jt.fit(AR1, [Y, unit * Y], transform=power).save(tmp_path / "fit.npz")
    fit = jt.load(tmp_path / "fit.npz")
    longer = fit.append([[1.01], [1.01 * unit]])
    paths = [fit[i].simulate(2, paths=3) for i in range(2)]
    automatic = jt.auto_arima([Y, unit * Y], transform=power, max_p=1, max_q=0, d=1).forecast(3)
    for small, large in (fit.forecast(3).upper, longer.forecast(3).mean, fit.fitted, paths):
        assert_allclose(large, unit * small, rtol=1e-6)
    assert_allclose(automatic.lower[1], unit * automatic.lower[0], rtol=1e-6)


def test_a_power_that_rounds_the_data_away_is_refused_where_no_mean_takes_the_shift():
    with pytest.raises(ValueError, match="round the data away"):
        jt.fit(jt.ARIMA((1, 0, 0), trend="n"), 1e9 * Y, transform=-2.0)


def test_forecasts_past_the_transforms_range_warn():
    y = 1 / np.linspace(1, 0.05, 120) * Y**0.1
    with pytest.warns(jt.SeriesWarning, match="past the range"):
        assert np.isinf(
            jt.fit(jt.ARIMA((0, 1, 0), trend="t"), y, transform=-1).forecast(20).mean[-1]
        )


def test_a_positive_power_takes_zeros():
    counts = np.random.default_rng(0).poisson(1.0, 120).astype(float)
    fit = jt.fit(AR1, counts, transform=0.5)
    assert_allclose(fit.loglik, jt.fit(AR1, 2 * np.sqrt(counts) - 2).loglik)
    assert fit.append(0.0).ok and fit.forecast(2).lower.min() == 0
    for y, power in ((counts, "log"), (counts, -1), (counts - 1, 0.5)):
        with pytest.raises(ValueError, match="positive"):
            jt.fit(AR1, y, transform=power)


def test_the_pure_functions_reach_the_fits_forecast_through_its_transform():
    y = with_gaps(10 * Y, 0)
    fit = jt.fit(AR1, y, transform="log")
    ahead = jt.forecast(AR1, fit.params, fit.transform(y), steps=2)
    assert_allclose(fit.inverse_transform(ahead.mean), fit.forecast(2).mean)
    assert_allclose(jax.jit(fit.inverse_transform)(ahead.upper), fit.forecast(2).upper, rtol=1e-6)
