"""The exercises of Tsay's chapter 2, as a user would do them. The figures are R's."""

import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import assert_printed

DAYS = ["M", "T", "W", "R"]


@pytest.fixture(scope="module")
def daily(book):
    return book("d-ibm3dxwkdays8008.txt", ...)


@pytest.fixture(scope="module")
def yields(book):
    return book("w-Aaa.txt", 3), book("w-Baa.txt", 3)


def test_1_forecasts_of_a_moving_average():
    model = jt.ARIMA((0, 0, 1), trend="n")
    params = model.params(ma=[0.2], sigma2=0.025**2)
    # With earlier shocks taken as zero, a first value is its own shock.
    ahead = jt.forecast(model, params, [0.01], steps=2, method="conditional")
    assert_allclose(
        [ahead.mean, ahead.stderr], [[0.002, 0], [0.025, 0.025 * 1.04**0.5]], atol=1e-12
    )
    assert_allclose(jt.implied(model, params).acf(2), [1, 0.2 / 1.04, 0], atol=1e-12)


def test_2_moments_and_forecasts_of_an_autoregression():
    model = jt.ARIMA((2, 0, 0))
    params = model.params(ar=[0, 0.2], constant=0.01, sigma2=0.02)
    implied, ahead = jt.implied(model, params), jt.forecast(model, params, [0.02, -0.01], steps=2)
    assert_allclose([implied.mean, implied.variance], [0.01 / 0.8, 0.02 / 0.96])
    assert_allclose(implied.acf(2), [1, 0, 0.2], atol=1e-12)
    assert_allclose([ahead.mean, ahead.stderr], [[0.014, 0.008], [0.02**0.5] * 2])


def test_3_unemployment_and_its_cycles(book):
    rate = book("m-unrate.txt", "Rate")
    fit = jt.fit(jt.ARIMA((2, 1, 1), (1, 0, 1, 12)), rate)
    assert_printed([fit.loglik, *fit.forecast(4).mean], "164.28 8.842 9.017 9.127 9.232")
    assert_printed(jt.implied(jt.fit(jt.ARIMA((5, 1, 0)), rate)).cycle_lengths, "2.442 4.532")


def test_4_decile_returns(book):
    deciles = book("m-deciles08.txt", ...)
    assert_printed(jt.ljung_box(deciles[["CAP2RET", "CAP10RET"]], 12).statistic, "55.736 10.687")
    fit = jt.fit(jt.ARIMA((0, 0, 1), (1, 0, 1, 12)), deciles["CAP2RET"].to_numpy())
    ahead = fit.forecast(12)
    assert_printed([fit.loglik, fit.ljung_box(24).pvalue], "644.62 0.46")
    assert_printed([*ahead.mean[[0, 11]], *ahead.stderr[[0, 11]]], "0.0530 0.0128 0.0605 0.0621")


def test_5_long_memory_in_absolute_returns(book):
    table = jt.correlogram(abs(book("d-ibm3dx7008.txt", "rtn")), 100)
    assert_printed(table.acf[[0, 49, 99]], "0.19471 0.10892 0.07864")
    assert (table.acf > 2 * table.stderr).all()


def test_6_demand_for_electricity(book):
    fit = jt.fit(jt.ARIMA((0, 1, 1), (0, 1, 1, 12)), book("power6.txt"))
    ahead = fit.forecast(24)
    assert_printed([*ahead.mean[[0, 23]], *ahead.stderr[[0, 23]]], "9.882 9.957 0.0185 0.0503")


def test_7_weekdays_in_the_equal_weighted_index(daily):
    plain, robust = (jt.ols(daily["ew"], daily[DAYS], cov=cov) for cov in ("classic", "hac"))
    assert_printed(plain.wald(DAYS, use_f=True).statistic, "30.0624")
    assert robust.wald(DAYS).pvalue < 0.05
    assert_printed(jt.ljung_box(plain, 12).statistic, "514.963")
    fit = jt.fit(jt.ARIMA((1, 0, 1)), daily["ew"], daily[DAYS])
    assert fit.loglik > 24905.94 and fit.wald(DAYS).pvalue < 0.05


def test_8_fridays_in_the_composite_index(daily):
    plain = jt.ols(daily["sp"], daily[[*DAYS, "F"]], trend="n")
    assert_printed([plain.pvalues["F"], jt.ljung_box(plain, 12).statistic], "0.26042 67.025")
    fit = jt.fit(jt.ARIMA((0, 0, 2)), daily["sp"], daily[DAYS])
    assert_printed([fit.loglik, fit.tvalues["ma2"]], "22530.54 -5.56")


def test_9_weekdays_in_ibm(daily):
    plain = jt.ols(daily["ibm"], daily[[*DAYS, "F"]], trend="n")
    assert_printed([plain.pvalues["F"], jt.ljung_box(plain, 12).pvalue], "0.20638 0.15553")
    without, full = (jt.fit(jt.ARIMA((0, 0, 1)), daily["ibm"], x) for x in (None, daily[DAYS]))
    assert_printed(jt.likelihood_ratio(without, full).statistic, "23.95")


def test_10_moments_of_bond_yields(yields):
    found = jt.describe(yields)
    assert_printed([found.mean, found.std], "7.8301 8.8471 2.4187 2.7171")
    assert_printed([found.minimum, found.maximum], "4.19 4.78 15.85 17.29")
    assert_printed([found.skewness, found.kurtosis], "0.8576 0.9303 0.5815 0.7639")
    assert (found.skewness_pvalue < 0.05).all() and (found.kurtosis_pvalue < 0.05).all()


def test_11_a_model_of_the_aaa_yield(yields):
    assert jt.adf(yields[0]).pvalue > 0.05
    fit = jt.order_table(yields[0], 3, 0, d=1).fit()
    assert_printed([*fit.params.ar, fit.loglik], "0.3791 -0.0561 0.0849 2453.24")


def test_12_one_yield_on_the_other(yields):
    aaa, baa = yields
    assert jt.durbin_watson(jt.ols(aaa, baa)).statistic < 0.1
    fit = jt.fit(jt.ARIMA((2, 1, 0)), aaa, baa)
    assert_printed([fit.coef["x1"], fit.tvalues["x1"], fit.loglik], "0.9453 71.1 3800.16")


def test_13_an_autoregression_against_a_moving_average(book):
    returns = book("m-ew6299.txt")
    ar, ma = (jt.fit(jt.ARIMA(order), returns) for order in ((1, 0, 0), (0, 0, 1)))
    assert_printed([ar.ljung_box(12).pvalue, ma.ljung_box(12).pvalue], "0.251 0.393")
    assert_printed([ar.forecast(2).mean, ma.forecast(2).mean], "2.602 1.411 2.251 1.061")
    assert_printed(ar.aic - ma.aic, "1.490")


def test_14_futures_on_the_spot_price(book):
    changes = jt.diff(book("sp5may.dat", ...))
    fit = jt.fit(jt.ARIMA((1, 0, 1)), changes["lnfuture"], changes["lnspot"])
    assert_printed([fit.coef[x] for x in ("ar1", "ma1", "lnspot")], "0.822 -0.938 0.724")
    assert_printed(fit.ljung_box(12).pvalue, "0.57")


def test_15_inflation(book):
    deflator = book("q-gdpdef.txt", "gdpdef")
    fit = jt.fit(jt.ARIMA((3, 0, 0)), 100 * jt.returns(deflator, log=True))
    assert_printed(
        [fit.ljung_box(12).pvalue, *fit.forecast(4).mean], "0.053 0.422 0.523 0.513 0.560"
    )
    levels = jt.fit(jt.ARIMA((0, 2, 1), trend="q"), deflator)
    assert_printed([levels.constant, levels.tvalues["drift"], levels.loglik], "0.0013 0.30 87.90")
