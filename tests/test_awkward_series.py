"""`ok` means that the forecasts are finite and usable, and a message is true of its fit."""

import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from tests.awkward import FAULTS, PERIOD, awkward, unobserved_season
from tests.models.test_garch import HEAVY, PLAIN, Y, returns
from tests.oracles import arma_series

WEEKLY = jt.ARIMA((1, 0, 1), (0, 1, 1, PERIOD))
FITS = {
    "ARMA": partial(jt.fit, jt.ARIMA((2, 0, 1))),
    "two differences": partial(jt.fit, jt.ARIMA((0, 2, 2))),
    "conditional": partial(jt.fit, jt.ARIMA((2, 1, 1), trend="t"), method="conditional"),
    "seasonal": partial(jt.fit, WEEKLY),
    "ARFIMA": partial(jt.fit, jt.ARFIMA()),
    "GARCH": partial(jt.fit, PLAIN),
    "t-GARCH": partial(jt.fit, HEAVY),
    "least squares": partial(jt.fit_ar, order=3, method="ols"),
    "Burg": partial(jt.fit_ar, order=3, method="burg"),
}
# Each of the others would compile a kernel for gaps, and has no season to lose.
WITH_GAPS = ("conditional", "seasonal", "GARCH", "least squares", "Burg")


@pytest.mark.parametrize("name", FITS)
@settings(max_examples=8)
@given(data=st.data())
def test_forecasts_keep_to_the_size_of_the_data_or_the_fit_says_otherwise(name, data):
    faults = [x for x in FAULTS if name in WITH_GAPS or x is not unobserved_season]
    recipes = st.tuples(
        st.integers(0, 2**32), st.sets(st.sampled_from(faults), min_size=1, max_size=2)
    )
    batch = [awkward(*x) for x in data.draw(st.lists(recipes, min_size=4, max_size=4))]
    if name.endswith("GARCH") or name in ("least squares", "Burg"):
        batch += [awkward(data.draw(st.integers(0, 2**32)), [x]) for x in faults]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.SeriesWarning)
        fit = FITS[name](batch)
        assert fit.ok.all() or any(x.category is jt.SeriesWarning for x in caught)
        ahead = fit.forecast(20)
    for index in np.flatnonzero(fit.ok):
        y, spread = batch[index], ahead.stderr[index]
        assert np.abs([ahead.lower[index], ahead.upper[index]]).max() < 300 * np.nanmax(np.abs(y))
        if fit.status[index] not in ("constant", "exact fit"):
            assert spread.min() > 1e-3 * np.nanmedian(np.abs(np.diff(y)))
            assert spread.min() > 1e-5 * np.nanstd(y)


def test_runs_of_zeros_are_not_called_usable():
    y, time = returns(3, 1000, nu=6), np.arange(1000)
    halted = np.where((time >= 500) & (time < 540), 0, y)
    random = np.random.default_rng(1)
    sticky = random.standard_t(5, 1000) * (random.random(1000) > 0.65)
    for values, status in (
        (halted, "explosive"),
        (y * (time % 4 == 0), "vanishing variance"),
        (sticky, "vanishing variance"),
    ):
        with pytest.warns(jt.SeriesWarning, match=status):
            fit = jt.fit(HEAVY, values)
        assert not fit.ok and fit.status == status and "set them to NaN" in fit.message
        assert "alpha1" in fit.summary() and not fit.to_frame()["ok"][0]


def test_ordinary_returns_raise_no_alarm():
    batch = [returns(seed, 700, 0.02, 0.1, 0.88, nu=5) for seed in range(60)]
    assert jt.fit(HEAVY, batch).ok.all() and jt.fit(PLAIN, batch).ok.all()


def test_a_season_that_is_never_observed():
    whole = 10 + arma_series(0, 140, [0.6])
    y = np.where(np.arange(140) % PERIOD == 2, np.nan, whole)
    with pytest.warns(jt.SeriesWarning, match="unobserved season"):
        fit = jt.fit(WEEKLY, y)
    assert not fit.ok and np.isfinite(WEEKLY.flatten(fit.params)).all()
    for forecast in (fit.forecast, partial(jt.forecast, WEEKLY, fit.params, y, None)):
        with pytest.warns(jt.SeriesWarning, match="steps 3, 10 cannot be known"):
            assert_array_equal(np.flatnonzero(np.isnan(forecast(14).mean)), [2, 9])
    assert np.isfinite(fit.forecast(2).upper).all()
    assert fit.append(whole[:3]).ok and np.isfinite(fit.append(whole[:3]).forecast(14).mean).all()
    with pytest.warns(jt.SeriesWarning, match="unobserved season"):
        assert not fit.append(whole[:3]).apply(y).ok


def test_an_unobserved_season_does_not_hide_the_search():
    whole = 10 + arma_series(0, 140, [0.6])
    y = np.where(np.arange(140) % PERIOD == 2, np.nan, whole)
    with pytest.warns(jt.SeriesWarning, match="unobserved season"):
        fit = jt.fit(WEEKLY, y, max_steps=2, starts=1)
    assert "stopped before" in fit.message and fit.append(whole[:3]).status == "not converged"


def test_an_explosive_autoregression_is_not_ok():
    y = arma_series(0, 60, [1.2])
    with pytest.warns(jt.SeriesWarning, match="explosive"):
        assert not jt.fit_ar(y, 1, method="ols").ok
    assert "no search" in jt.fit_ar(y, 1).message


def test_a_volatility_that_runs_away_warns():
    params = PLAIN.params(alpha=0.2, beta=0.85)
    with pytest.warns(jt.SeriesWarning, match="thousand times"):
        jt.forecast(PLAIN, params, Y, 400)


def test_garch_advice_is_of_this_fit():
    model = jt.GARCH(leverage=True)
    shocks, variance, y = np.random.default_rng(0).normal(size=700), 1.0, []
    for shock in shocks:
        y.append(variance**0.5 * shock)
        variance = max(0.1 + (0.3 if shock < 0 else -0.02) * y[-1] ** 2 + 0.75 * variance, 0.05)
    fit = jt.fit(model, y)
    assert fit.status == "boundary" and fit.coef["alpha1"] == 0 and fit.tvalues["gamma1"] > 3
    for text in (fit.message, " ".join(fit.summary().split())):
        assert "only negative shocks move the variance" in text
        assert not any(x in text for x in ("does not", "nu ", "Omega", "not needed"))


@pytest.mark.parametrize(
    ("model", "y", "said", "unsaid"),
    [
        (jt.ARIMA((0, 1, 1)), arma_series(1, 120), "one difference fewer", "AR root"),
        (jt.ARIMA((0, 0, 1)), np.diff(arma_series(1, 120)), "one difference too many", "fewer"),
        (jt.ARIMA((1, 0, 0)), arma_series(0, 120, [1.05]), "another difference", "MA root"),
        (jt.ARIMA((1, 0, 0)), arma_series(0, 120, [-1.05]), "boundary", "difference"),
        (jt.ARFIMA(), arma_series(0, 120, [1.0]), "d near 0.5", "-0.5"),
    ],
)
def test_boundary_advice_is_of_this_fit(model, y, said, unsaid):
    fit = jt.fit(model, y)
    assert fit.status == "boundary" and said in fit.message and unsaid not in fit.message


@pytest.mark.parametrize("scale", [1e-140, 1e-120, 1e120, 1e150])
def test_standard_errors_at_any_scale(scale, tmp_path):
    model, y = jt.ARIMA((1, 0, 0)), 3 + arma_series(0, 120, [0.6])
    plain, units = jt.fit(model, y), np.array([1, scale, scale**2])
    jt.fit(model, y * scale).save(tmp_path / "fit.npz")

    def figures(fit, units):
        test = fit.wald({"ar1": 0.5, "sigma2": 1.2 * units[2]})
        return [
            *np.array([*fit.stderr.values()]) / units,
            *(np.array([*fit.conf_int().values()]).T / units).ravel(),
            *fit.tvalues.values(),
            test.statistic,
            fit.constant_stderr / units[1],
            fit.delta(lambda params: params.sigma2).stderr / units[2],
            fit.simulate(2, paths=50, parameter_uncertainty=True).std() / units[1],
        ]

    fit = jt.load(tmp_path / "fit.npz")
    assert_allclose(figures(fit, units), figures(plain, np.ones(3)), rtol=1e-5)
    assert "inf" not in fit.summary()
    for other in (fit.refit(), jt.fit_ar(y * scale, 1), jt.fit_ar(y * scale, 1, method="mle")):
        assert_allclose(other.stderr["sigma2"] / scale**2, plain.stderr["sigma2"], rtol=0.05)


def test_two_differences_too_many_on_a_long_series():
    model, y = jt.ARIMA((0, 2, 2)), np.random.default_rng(0).normal(size=50_000)
    # At a double root of 1 the model is a line in white noise, whose likelihood has a closed form.
    time = np.arange(y.size, dtype=float)
    squares = np.sum((y - np.polyval(np.polyfit(time, y, 1), time)) ** 2)
    logdet = np.log(y.size**2 * (y.size**2 - 1) / 12)
    expected = -((y.size - 2) * np.log(2 * np.pi) + logdet + squares) / 2
    assert_allclose(jt.loglik(model, model.params(ma=[-2, 1]), y), expected, rtol=0, atol=0.01)
    fit = jt.fit(model, y)
    assert fit.loglik > expected - 1
    assert_allclose(jt.loglik(model, fit.params, y), fit.loglik, rtol=0, atol=0.01)
    assert np.nanmax(np.abs(fit.standardized_residuals)) < 5.5 and fit.ljung_box(10).pvalue > 1e-3
    assert_allclose(fit.forecast(3).stderr, 1, rtol=0.01)
