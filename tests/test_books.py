"""Published values: Tsay's and Mills', or R's where the books print none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series, assert_printed

AR3, SUBSET = jt.ARIMA((3, 0, 0)), jt.ARIMA((0, 0, (1, 3, 9)))


@pytest.fixture(scope="module")
def vw(book):
    return book("m-ibm3dx2608.txt", "vwrtn")


@pytest.fixture(scope="module")
def ew(book):
    return book("m-ibm3dx2608.txt", "ewrtn")


@pytest.fixture(scope="module")
def rates(book):
    return book("w-gs1yr.txt", "rate"), book("w-gs3yr.txt", "rate")


@pytest.fixture(scope="module")
def spread(book):
    return book("R20.txt", "R20") - book("RS.txt", "RS")


@pytest.fixture(scope="module")
def fta(book):
    return book("FTARET.txt", "FTARET")[:371]


def values(mapping, *names):
    return [mapping[name] for name in names] if names else list(mapping.values())[:-1]


def test_gnp(book):
    fit = jt.fit(AR3, book("dgnp82.txt"))
    assert_printed(values(fit.coef), "0.3480 0.1793 -0.1423 0.0077")
    assert_printed(values(fit.stderr), "0.0745 0.0778 0.0745 0.0012")
    assert_printed(
        [fit.sigma2, fit.loglik, fit.aic, fit.constant], "9.427e-05 565.84 -1121.68 0.0047"
    )
    assert_allclose(abs(jt.implied(fit).ar_roots), [1.9133, 1.9133, 1.9202], atol=0.001)
    assert_printed(jt.implied(fit).cycle_lengths, "10.66")


def test_value_weighted_ar3(vw):
    fit = jt.fit(AR3, vw)
    assert_printed(values(fit.coef), "0.1158 -0.0187 -0.1042 0.0089")
    assert_printed(values(fit.stderr), "0.0315 0.0317 0.0317 0.0017")
    test = fit.ljung_box(12)
    assert_printed([fit.loglik, test.statistic, test.pvalue], "1500.86 16.35 0.060")
    assert test.df == 9
    ahead = jt.fit(AR3, vw[:984]).forecast(6)
    assert_allclose(ahead.mean, [0.0076, 0.0161, 0.0118, 0.0099, 0.0089, 0.0093], atol=2e-4)
    assert_allclose(ahead.stderr[:4], [0.0534, 0.0537, 0.0537, 0.0540], atol=2e-4)


def test_a_lag_fixed_at_zero(vw):
    fit = jt.fit(AR3, vw, fixed={"ar2": 0})
    assert_printed(
        values(fit.coef, "ar1", "ar3") + values(fit.stderr, "ar1", "ar3"),
        "0.1136 -0.1063 0.0313 0.0315",
    )
    test = fit.ljung_box(12)
    assert_printed(
        [fit.loglik, fit.aic, test.statistic, test.pvalue], "1500.69 -2993.38 16.83 0.078"
    )
    assert test.df == 10


def test_subset_moving_averages(vw, ew):
    fit = jt.fit(SUBSET, vw)
    assert_printed(
        values(fit.coef)[:3] + values(fit.stderr)[:3], "0.1108 -0.1174 0.0743 0.0304 0.0324 0.0310"
    )
    assert_printed(fit.loglik, "1504.27")
    fit = jt.fit(SUBSET, ew)
    assert_printed(
        [*values(fit.coef), fit.sigma2**0.5, fit.loglik], "0.191 -0.120 0.123 0.012 0.0714 1215.61"
    )
    test = fit.ljung_box(12)
    assert_printed([test.statistic, test.pvalue, test.df], "17.6 0.040 9.0")
    assert_printed(
        values(jt.fit(SUBSET, ew, method="conditional").coef)[:3], "0.1909 -0.1198 0.1232"
    )
    ahead = jt.fit(SUBSET, ew[:986]).forecast(10)
    expected = [0.0043, 0.0136, 0.0150, 0.0144, 0.0120, 0.0019, 0.0122, 0.0056, 0.0085, 0.0128]
    assert_allclose(ahead.mean, expected, atol=2e-4)
    assert_allclose(ahead.stderr[[0, -1]], [0.0712, 0.0734], atol=2e-4)


def test_quarterly_airline(book):
    fit = jt.fit(jt.ARIMA((0, 1, 1), (0, 1, 1, 4)), book("q-jnj.txt"), transform="log")
    assert_printed(values(fit.coef) + values(fit.stderr), "-0.6809 -0.3146 0.0982 0.1070")
    assert_printed([fit.loglik, fit.sigma2**0.5], "78.376 0.089")


@pytest.mark.parametrize(
    ("trend", "printed"), [("c", "0.177 0.988 -0.914 584.07"), ("n", "0.179 0.989 -0.913 583.68")]
)
def test_january_effect(book, trend, printed):
    fit = jt.fit(jt.ARIMA((1, 0, 0), (1, 0, 1, 12), trend), book("m-deciles08.txt", "CAP1RET"))
    assert_printed([*values(fit.coef)[:3], fit.loglik], printed)
    assert fit.status == "converged"


def test_regression_with_ma_errors(rates):
    c1, c3 = np.diff(rates)
    fit = jt.fit(jt.ARIMA((0, 0, 1), trend="n"), c3, c1)
    assert_printed(values(fit.coef) + values(fit.stderr), "0.1823 0.7936 0.0196 0.0075")
    assert_printed([fit.loglik, fit.aic], "3136.62 -6267.23")


def test_the_higher_maximum_is_found_by_default(fta):
    fit = jt.fit(jt.ARIMA((2, 0, 2)), fta)
    assert_printed([fit.loglik, *values(fit.coef)[:4]], "526.95 -1.03 -0.81 1.18 0.88")
    assert fit.status == "converged"


def test_ljung_box(book, vw, fta):
    ibm = book("m-ibm3dx2608.txt", "ibmrtn")
    five = jt.ljung_box([ibm, np.log1p(ibm), vw], 5)
    assert_printed([*five.statistic, *five.pvalue[:2]], "3.3682 3.5236 29.711 0.6434 0.6198")
    assert_printed(jt.ljung_box([ibm, vw], 10).statistic, "13.99 39.546")
    assert_printed(jt.ljung_box(fta, 12).statistic, "26.4")


def test_correlations(book, vw, spread):
    assert_printed(
        jt.pacf(vw, 12)[1:],
        "0.115 -0.030 -0.102 0.033 0.062 -0.050 0.031 0.052 0.063 0.005 -0.005 0.011",
    )
    table = jt.correlogram([book("SP500R.txt", "SP500R"), spread], 12)
    assert_printed(
        table.acf[0],
        "0.043 -0.169 0.108 -0.057 -0.117 0.030 0.096 -0.076 -0.000 0.086 -0.038 -0.148",
    )
    assert_printed(
        table.acf[1], "0.969 0.927 0.884 0.844 0.803 0.761 0.719 0.678 0.643 0.613 0.586 0.560"
    )
    assert_printed(table.q[:, -1], "14.00 3701")


def test_extended_autocorrelations(book):
    y = np.log1p(book("m-3m4608.txt", "rtn"))
    table = jt.eacf(y, 6, 12)
    # The copy of Tsay's table 2.5 that this was checked against has lost some of its first rows.
    assert_printed(
        table.values[0, [0, 1, 2, 3, 4, 6, 10, 11, 12]],
        "-0.06 -0.04 -0.08 -0.00 0.02 0.01 0.05 0.09 -0.01",
    )
    assert_printed(table.values[1, [0, 2, 9, 10, 11, 12]], "-0.47 -0.07 -0.07 0.04 0.09 -0.02")
    assert_printed(
        table.values[2, [0, 1, *range(6, 13)]], "-0.38 -0.35 0.03 0.01 0.00 -0.03 0.02 0.04 0.04"
    )
    assert_printed(
        table.values[3:],
        """-0.18 0.14 0.38 -0.02 0.00 0.04 -0.02 0.02 -0.00 -0.03 0.02 0.01 0.04
        0.42 0.03 0.45 -0.01 0.00 0.00 -0.01 0.03 0.01 0.00 0.02 -0.00 0.01
        -0.11 0.21 0.45 0.01 0.20 -0.01 -0.00 0.04 -0.01 -0.01 0.03 0.01 0.03
        -0.21 -0.25 0.24 0.31 0.17 -0.04 -0.00 0.04 -0.01 -0.03 0.01 0.01 0.04""",
    )
    printed = [
        *("OOXOOXOOOXOXO", "XOOOOXOOOOOXO", "XXOOOXOOOOOOO", "XXXOOOOOOOOOO"),
        *("XOXOOOOOOOOOO", "XXXOXOOOOOOOO", "XXXXXOOOOOOOO"),
    ]
    # The book marks its rounded values, so it has O for two of -0.074, past its own 0.073.
    differs = np.array(table.symbols) != np.array([list(row) for row in printed])
    assert np.argwhere(differs).tolist() == [[1, 2], [2, 2]]
    assert (np.abs(table.values[differs]) > 2 / np.sqrt(y.size)).all()
    assert table.order == (0, 0)
    moments = jt.describe(y)
    assert_printed([moments.mean, moments.mean_t], "0.0103 4.44")


def test_ar_order_selection(book, vw):
    table = jt.order_table(vw, 12, 0)
    expected = [22.33, 10.99, 12.07, 3.35, 4.37, 2.46, 1.96, 3.04, 2.24, 0, 1.97, 3.94, 5.81]
    assert_allclose(table.aic[:, 0] - table.aic.min(), expected, atol=0.05)
    assert (table.best("aic"), table.best("bic")) == ((9, 0), (1, 0))
    assert jt.fit_ar(vw, method="mle").model == jt.ARIMA((9, 0, 0))
    assert jt.fit_ar(book("dgnp82.txt")).model == AR3


def test_arma_order_selection(fta):
    table = jt.order_table(fta, 3, 3)
    assert table.best("bic") == (0, 1)
    assert (
        table.loglik[[2, 2, 3, 3], [2, 3, 2, 3]] > np.array([526.95, 527.50, 527.51, 529.83]) - 0.01
    ).all()
    assert table.best("aic") == (3, 3)


def test_autoregressions_by_least_squares(vw, spread):
    fit = jt.ols(vw, jt.lag_matrix(vw, 3))
    assert_printed(
        [*fit.params, fit.r2, fit.adjusted_r2], "0.0091 0.1148 -0.0188 -0.1043 0.0246 0.0216"
    )
    assert_printed(
        [jt.durbin_watson(fit).statistic, jt.jarque_bera(fit).statistic], "1.9913 1656.39"
    )
    fit = jt.fit_ar(spread, 2, method="ols")
    assert_printed([fit.constant, *fit.params.ar, fit.sigma2**0.5], "0.045 1.182 -0.219 0.448")


def test_regressions(book, rates):
    y = book("m-deciles08.txt", "CAP1RET")
    fit = jt.ols(y, np.arange(y.size) % 12 == 0)
    assert_printed(
        [*fit.params, *fit.stderr.values(), fit.r2], "0.002864 0.125251 0.003333 0.011546 0.2016"
    )
    fit = jt.ols(rates[1], rates[0])
    assert_printed(
        [*fit.params, *fit.stderr.values(), fit.r2], "0.83214 0.92955 0.02417 0.00357 0.9649"
    )
    c1, c3 = np.diff(rates)
    fits = [jt.ols(c3, c1, cov=cov) for cov in ("classic", "hc1", "hac")]
    assert_printed([fit.tvalues["x1"] for fit in fits], "107.906 48.4405 39.9223")
    assert fits[2].lags == 8
    assert_printed(
        [jt.durbin_watson(fits[0]).statistic, jt.jarque_bera(fits[0]).statistic], "1.6456 1644.61"
    )


def test_unit_roots(book):
    gdp, index = np.log(book("q-gdp4708.txt", "gdp")), np.log(book("d-sp55008.txt", "close"))
    assert_printed(
        [jt.adf(gdp, 10).statistic, jt.adf(gdp, 9).statistic, jt.adf(gdp, 9).pvalue],
        "-1.6109 -1.701 0.43",
    )
    found = jt.adf(gdp, 9).regression
    assert_printed(
        [*(found.coef[x] for x in ("y_lag1", "diff_lag1", "diff_lag9", "const")), found.r2],
        "-0.0008 0.3799 0.1784 0.0134 0.2877",
    )
    assert_printed([found.tvalues["const"], found.sigma2**0.5], "2.9636 0.009318")
    tests = [jt.adf(index, lags, "ct") for lags in (2, 15, 14)]
    assert_printed(
        [*(test.statistic for test in tests), tests[2].pvalue], "-2.0179 -1.9946 -1.998 0.60"
    )


def test_long_memory(book):
    y = np.abs(book("d-ibm3dx7008.txt", "vwretd"))
    assert_printed(jt.gph(y).d, "0.372")
    # R's fracdiff, which approximates the likelihood, gives 0.201. The standard error is 0.006.
    assert jt.fit(jt.ARFIMA(), y).coef["d"] == pytest.approx(0.201, abs=0.006)


def test_mills_model_of_the_spread(spread):
    fit = jt.fit_ar(spread, 2, method="ols")
    assert_printed([fit.constant_stderr, *values(fit.stderr)], "0.023 0.043 0.043 0.529")
    assert_printed([fit.coef["mean"], fit.ljung_box(12).statistic], "1.204 6.62")
    assert_printed(jt.implied(fit).characteristic_roots.real, "0.95 0.23")
    assert jt.fit_ar(spread, 3, method="ols").pvalues["ar3"] > 0.05


def test_p_values_of_the_notes_in_r(vw):
    expected = [2.372637e-04, 5.546234e-01, 1.029105e-03, 1.145237e-07]
    assert_allclose(values(jt.fit(AR3, vw).pvalues), expected, rtol=0.03)


def test_faveros_decomposition_at_the_true_parameters():
    model = jt.ARIMA((1, 1, 1))
    params, shocks = model.params(ar=[0.6], ma=[0.5]), arma_series(0, 200)
    parts = jt.beveridge_nelson(model, params, arma_series(0, 200, [0.6], [0.5]).cumsum())
    assert_allclose(np.diff(parts.trend)[50:], 1.5 / 0.4 * shocks[51:], atol=1e-9)
