"""Every statistic follows the units of its data, however large or small."""

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series, with_gaps

Y = 20 + arma_series(0, 120, [0.7], [0.3])
X = 0.2 * Y + arma_series(1, 120)
SEASON = np.resize([9.0, 0, -9, 0], 120)


def _regression(found, unit, x_unit):
    units = np.array([unit / x_unit if name == "x1" else unit for name in found.names])
    return [
        found.params / units,
        np.array(list(found.stderr.values())) / units,
        [found.r2, found.sigma2 / unit**2, found.wald(found.names).statistic],
        found.aic - 2 * found.nobs * np.log(unit),
        found.residuals / unit,
        found.predict(x_unit * X[:2]).upper / unit,
    ]


def _autoregression(fit, unit):
    units = np.array([{"mean": unit, "sigma2": unit**2}.get(name, 1) for name in fit.coef])
    return [
        np.array([list(fit.coef.values()), list(fit.stderr.values())]) / units,
        fit.loglik + fit.nobs * np.log(unit),
        jt.godfrey(fit, 3).statistic,
    ]


def _of_one(function):
    return lambda u: function(u * Y)


def _of_two(function):
    return lambda u: function(u * Y, u * X)


# Each takes the unit, and returns what should not depend on it.
UNITLESS = {
    **{
        function.__name__: _of_one(function)
        for function in (
            *(jt.acf, jt.pacf, jt.correlogram, jt.eacf, jt.gph, jt.local_whittle, jt.returns),
            *(jt.ljung_box, jt.box_pierce, jt.durbin_watson, jt.arch_test, jt.jarque_bera),
            *(jt.adf, jt.phillips_perron, jt.kpss),
        )
    },
    **{
        function.__name__: _of_two(function)
        for function in (jt.ccf, jt.diebold_mariano, jt.giacomini_white, jt.engle_granger)
    },
    "absolute loss": lambda u: jt.giacomini_white(u * Y, u * X, 2, loss="absolute"),
    "pacf by ols": lambda u: jt.pacf(u * Y, 4, method="ols"),
    "godfrey": lambda u: jt.godfrey(u * Y, 3, X / u),
    "ndiffs": lambda u: jt.ndiffs(u * X.cumsum(), u * Y.cumsum()),
    "nsdiffs": lambda u: jt.nsdiffs(u * (Y + SEASON), 4, u * SEASON),
    "describe": lambda u: [(x := jt.describe(u * Y)).std / u, x.mean_t, x.kurtosis],
    "detrend": lambda u: jt.detrend(u * Y) / u,
    "hp_filter": lambda u: jt.hp_filter(u * Y).cycle / u,
    "fractional_diff": lambda u: jt.fractional_diff(u * Y, 0.3) / u,
}
WITH_VARIANCES = {
    "autocovariance": lambda u: jt.autocovariance(u * Y, 30) / u**2,
    "periodogram": lambda u: jt.periodogram(u * Y).power / u**2,
    "ols": lambda u: _regression(jt.ols(u * Y, u * X, "ct"), u, u),
    "hc3": lambda u: _regression(jt.ols(u * Y, X, cov="hc3"), u, 1),
    "hac": lambda u: _regression(jt.ols(Y, u * X, cov="hac"), 1, u),
    "cochrane_orcutt": lambda u: _regression(jt.cochrane_orcutt(u * Y, u * X), u, u),
    "adf's regression": lambda u: jt.adf(u * Y, 2).regression.tvalues,
    "yule-walker": lambda u: _autoregression(jt.fit_ar(u * with_gaps(Y, 9)), u),
    "burg": lambda u: _autoregression(jt.fit_ar(u * Y, method="burg"), u),
    "ar by ols": lambda u: _autoregression(jt.fit_ar(u * Y, method="ols"), u),
}


def _assert_unchanged(call, unit):
    for found, expected in zip(*map(jax.tree.leaves, (call(unit), call(1.0))), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", UNITLESS)
@settings(max_examples=4)
@given(st.integers(-280, 280))
@example(120)
@example(-120)
@example(280)
@example(-280)
def test_a_statistic_with_no_square_holds_at_any_scale(name, exponent):
    _assert_unchanged(UNITLESS[name], 10.0**exponent)


@pytest.mark.parametrize("name", WITH_VARIANCES)
@settings(max_examples=3)
@given(st.integers(-150, 150))
@example(150)
@example(-150)
def test_variances_hold_while_floats_can_hold_them(name, exponent):
    _assert_unchanged(WITH_VARIANCES[name], 10.0**exponent)


@pytest.mark.parametrize("name", WITH_VARIANCES)
@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_variances_that_no_float_holds_are_refused(name, unit):
    with pytest.raises(ValueError, match="beyond the range of floats"):
        WITH_VARIANCES[name](unit)
