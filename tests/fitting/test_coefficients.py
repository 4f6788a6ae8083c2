"""A fit's tests of coefficients. The figures for the Nile are from R's arima.

Its Hessian is by differences, and good to two or three digits.
"""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from tests.compilations import compilations
from tests.oracles import arma_series

AR1, ARMA11 = jt.ARIMA((1, 0, 0)), jt.ARIMA((1, 0, 1))
NILE = jt.datasets.nile()["volume"]
X = np.column_stack([arma_series(1, 100), arma_series(2, 100)])
Y = 2 + X @ [1.0, 0.2] + arma_series(0, 100)


def test_against_r():
    fit = jt.fit(ARMA11, NILE)
    with compilations() as seen:
        assert_allclose(list(fit.tvalues.values())[:3], [8.07307, -2.71345, 19.7297], rtol=1e-3)
        assert_allclose(fit.pvalues["ma1"], 0.00665868, rtol=5e-3)
        test = fit.wald(["ar1", "ma1"])
        assert_allclose([test.statistic, fit.constant_stderr], [145.098, 98.1346], rtol=5e-3)
    assert test.df == 2 and test.nobs == 100 and not seen
    by_f = fit.wald({"ma1": -0.3}, use_f=True)
    ratio = (fit.coef["ma1"] + 0.3) / fit.stderr["ma1"]
    assert by_f.pvalue == pytest.approx(2 * stats.t.sf(abs(ratio), 97))


@pytest.mark.parametrize("trend", ["c", "n", "t"])
def test_r2_with_white_errors_is_that_of_least_squares(trend):
    fit = jt.fit(jt.ARIMA((0, 0, 0), trend=trend), Y, X)
    terms = {"c": [np.ones(100)], "n": [], "t": [np.arange(1, 101)]}[trend]
    theirs = sm.OLS(Y, np.column_stack([*terms, X])).fit()
    assert ("R² about zero" in fit.summary()) == (theirs.k_constant == 0)
    assert_allclose([fit.r2, fit.adjusted_r2], [theirs.rsquared, theirs.rsquared_adj])


def test_r2_of_differences_and_the_intercept_of_an_autoregression():
    changes = np.diff(Y.cumsum() + NILE / 100)
    theirs = sm.OLS(changes[1:], sm.add_constant(changes[:-1])).fit()
    fit = jt.fit(jt.ARIMA((1, 1, 0), trend="t"), Y.cumsum() + NILE / 100, method="conditional")
    assert_allclose([fit.r2, fit.adjusted_r2], [theirs.rsquared, theirs.rsquared_adj], rtol=1e-6)
    fit = jt.fit_ar(changes, 1, method="ols")
    assert_allclose([fit.constant, fit.constant_stderr], [theirs.params[0], theirs.bse[0]])


def test_what_was_not_estimated_is_not_tested():
    fit = jt.fit(AR1, NILE, fixed={"mean": 900.0})
    assert np.isnan([fit.tvalues["mean"], fit.pvalues["mean"]]).all()
    assert fit.conf_int()["mean"].tolist() == [900, 900]
    assert fit.wald("ar1").pvalue == pytest.approx(fit.pvalues["ar1"])
    assert fit.constant_stderr == pytest.approx(900 * fit.stderr["ar1"])
    with pytest.raises(ValueError, match="held"):
        fit.wald("mean")
    bare = jt.fit(AR1, NILE, cov=None)
    assert np.isnan([bare.tvalues["ar1"], bare.constant_stderr]).all()
    with pytest.raises(ValueError, match="cov=None"):
        bare.wald("ar1")


def test_a_batch_of_mixed_orders_agrees_with_its_series():
    with pytest.warns(jt.SeriesWarning):
        fits = jt.fit_ar([NILE, arma_series(5, 200, [0.6]), [np.nan]], criterion="aic", max_order=2)
    assert [model.order[0] for model in fits.model[:2]] == [2, 1]
    for i in range(2):
        for name in ("r2", "adjusted_r2", "constant_stderr"):
            assert getattr(fits, name)[i] == pytest.approx(getattr(fits[i], name))
        assert fits.pvalues["ar1"][i] == pytest.approx(fits[i].pvalues["ar1"])
    assert np.isnan([fits.tvalues["ar2"][1], fits.r2[2], fits.constant_stderr[2]]).all()
    with pytest.warns(jt.SeriesWarning, match="1 of 3"):
        test = fits.wald("ar2")
    assert_allclose(test.statistic, fits.tvalues["ar2"] ** 2)


@pytest.mark.parametrize(
    ("null", "arguments"),
    [
        ("x1 = x2", [pd.Series({"x1": 1, "x2": -1, "const": 0})]),
        ("x1 = x2", [pd.DataFrame({"x1": [1], "x2": [-1], "const": [0]})]),
        ("x1 = x2", [pl.DataFrame({"x1": [1], "x2": [-1], "const": [0]})]),
        ("x1 = x2", [pd.DataFrame([[0, 1, -1]])]),
        ("x1 = 0, x2 = 0", [pd.Index(["x1", "x2"])]),
        ("x1 = 0, x2 = 0", [{"x1", "x2"}]),
        ("x1 = 1, x2 = 3", [np.array(["x1", "x2"]), pd.Series({"x2": 3, "x1": 1})]),
    ],
)
def test_restrictions_meet_coefficients_by_label(null, arguments):
    expected = sm.OLS(Y, sm.add_constant(X)).fit().wald_test(null, use_f=False, scalar=True)
    assert_allclose(jt.ols(Y, X).wald(*arguments).statistic, expected.statistic)


def test_restrictions_that_could_mean_two_things():
    with pytest.raises(ValueError, match="a column for each of const, x1, x2"):
        jt.ols(Y, X).wald(pd.Series({"x1": 1, "x2": 3}))
    with pytest.raises(ValueError, match="no entry for 'x2'"):
        jt.ols(Y, X).wald(["x1", "x2"], {"x1": 1})
    with pytest.raises(TypeError, match="its own values"):
        jt.ols(Y, X).wald({"x1": 1}, 3)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_wald_in_any_units(unit):
    expected = sm.OLS(Y, sm.add_constant(X)).fit().fvalue
    assert_allclose(jt.ols(unit * Y, X).wald(["x1", "x2"], use_f=True).statistic, expected)
