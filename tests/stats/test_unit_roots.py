import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch.unitroot import PhillipsPerron
from arch.unitroot.cointegration import phillips_ouliaris
from numpy.testing import assert_allclose
from statsmodels.tsa import stattools
from statsmodels.tsa.adfvalues import mackinnoncrit, mackinnonp

import jaxts as jt
from tests.oracles import arma_series, with_gaps

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore:The test statistic is outside"
)
BATCH = [
    3 + arma_series(i, n, [phi], [0.4])
    for i, (n, phi) in enumerate([(150, 0.99), (100, 0.5), (61, 0.9), (24, 0.0)])
]
Y = BATCH[1]
WALKS = np.random.default_rng(0).normal(size=(200, 5)).cumsum(axis=0)
TIED = 2 + WALKS[:, 0] + arma_series(5, 200, [0.85])


@pytest.mark.parametrize(
    ("trend", "lags", "criterion"),
    [
        ("n", None, "aic"),
        ("c", None, "aic"),
        ("ct", None, "bic"),
        ("c", 0, "aic"),
        ("ct", 3, "aic"),
    ],
)
def test_adf(trend, lags, criterion):
    found = jt.adf(BATCH, lags, trend, criterion=criterion)
    for i, y in enumerate(BATCH):
        expected = stattools.adfuller(y, lags, trend, criterion if lags is None else None)
        assert_allclose(
            [found.statistic[i], found.pvalue[i], found.lags[i], found.nobs[i]],
            expected[:4],
            rtol=1e-8,
        )
        assert_allclose(
            [x[i] for x in found.critical.values()], list(expected[4].values()), rtol=1e-8
        )


@pytest.mark.parametrize(("trend", "lags"), [("c", None), ("ct", 4)])
def test_kpss_and_phillips_perron(trend, lags):
    kpss, perron = jt.kpss(BATCH, lags, trend), jt.phillips_perron(BATCH, lags, trend)
    for i, y in enumerate(BATCH):
        expected = stattools.kpss(y, trend, "auto" if lags is None else lags)
        assert_allclose([kpss.statistic[i], kpss.pvalue[i], kpss.lags[i]], expected[:3], rtol=1e-8)
        expected = PhillipsPerron(y, lags, trend)
        assert_allclose(
            [perron.statistic[i], perron.lags[i]], [expected.stat, expected.lags], rtol=1e-8
        )
        # arch has tables of its own; these are MacKinnon's.
        assert_allclose(perron.pvalue[i], mackinnonp(expected.stat, trend), rtol=1e-8)


def test_a_result_says_what_was_run():
    text = str(jt.adf(Y, 3, "ct"))
    assert "Augmented Dickey-Fuller test with a constant and a trend and 3 lags" in text
    assert "Null hypothesis: the series has a unit root" in text


def test_singular_regressions_are_reported():
    periodic = np.tile([1.0, 3.0, 2.0, 7.0], 25)
    for call in (
        lambda: jt.adf(periodic),
        lambda: jt.adf(periodic, 6),
        lambda: jt.adf(np.arange(100.0)),
    ):
        with pytest.raises(ValueError, match="singular"):
            call()
    with pytest.raises(ValueError, match="fits the series exactly"):
        jt.kpss(0.1 * np.arange(100), 4, "ct")
    with pytest.raises(ValueError, match="too few rows with no gap"):
        jt.adf(np.pad(Y[:40].reshape(-1, 2), ((0, 0), (0, 9)), constant_values=np.nan).ravel(), 2)


def test_concurrent_batches_do_not_deadlock():
    # Batched LAPACK calls from as many threads as there are cores would hang here.
    batch = np.random.default_rng(0).normal(size=(600, 200))
    assert_allclose(jt.adf(batch).statistic[-1], jt.adf(batch[-1]).statistic)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize("regressors", [1, 2, 3, 4, 5])
def test_engle_granger_equals_statsmodels(trend, regressors):
    x = WALKS[:, :regressors]
    for y in (TIED, arma_series(6, 200, [0.5], [0.4]).cumsum(), 0.01 * np.arange(200) ** 2):
        found, expected = jt.engle_granger(y, x, trend=trend), stattools.coint(y, x, trend)
        assert_allclose([found.statistic, found.pvalue], expected[:2], rtol=1e-8)
        assert jt.adf(jt.ols(y, x, trend)).pvalue == pytest.approx(found.pvalue)
    assert found.regression.tvalues["y_lag1"] == pytest.approx(found.statistic)
    critical = list(found.critical.values())
    if trend == "n":
        assert_allclose([mackinnonp(x, "n", regressors + 1) for x in critical], [0.01, 0.05, 0.1])
    else:
        expected = mackinnoncrit(regressors + 1, trend, found.nobs)
        if (trend, regressors) == ("c", 1):
            # statsmodels has a misprint, which test_mackinnon.py shows.
            expected[0] += (33.527 - 22.527) / found.nobs**2
        assert_allclose(critical, expected)


def test_tests_of_a_regressions_residuals_keep_their_size():
    shocks = np.random.default_rng(1).normal(size=(3, 400, 200))
    y, x = shocks[0].cumsum(axis=1), shocks[1].cumsum(axis=1)
    spurious, tied = jt.ols(y, x[..., None]), jt.ols(x + shocks[2], x[..., None])
    for test in (jt.adf(spurious, 0), jt.phillips_perron(spurious, 2), jt.kpss(tied, 2)):
        assert (test.pvalue < 0.05).mean() == pytest.approx(0.05, abs=0.025)
    assert "not cointegrated" in jt.adf(spurious, 0).null


def test_residuals_of_a_trend_alone_and_phillips_ouliaris():
    detrended = jt.ols(TIED, trend="ct")
    assert jt.kpss(detrended).pvalue == pytest.approx(jt.kpss(TIED, trend="ct").pvalue)
    found = jt.adf(detrended, 1)
    assert found.pvalue == pytest.approx(mackinnonp(found.statistic, "ct"))
    expected = phillips_ouliaris(TIED, WALKS[:, :2], "c", test_type="Zt", bandwidth=4)
    found = jt.phillips_perron(jt.ols(TIED, WALKS[:, :2]), 4)
    assert found.statistic == pytest.approx(expected.stat, rel=0.01)
    assert found.pvalue == pytest.approx(expected.pvalue, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.engle_granger(TIED, None), "needs x"),
        (lambda: jt.engle_granger(TIED, np.column_stack([WALKS, WALKS[::-1]])), "up to 5"),
        (lambda: jt.engle_granger(3 * WALKS[:, 0] + 1, WALKS[:, 0]), "fits exactly"),
        (lambda: jt.adf(jt.ols(3 * WALKS[:, 0] + 1, WALKS[:, 0])), "constant"),
        (lambda: jt.adf(jt.ols(TIED, WALKS), trend="ct"), "belongs in the regression"),
        (lambda: jt.adf(jt.ols(TIED, WALKS, "t")), "no table"),
        (lambda: jt.kpss(jt.ols(TIED, WALKS, "n")), "no table"),
    ],
)
def test_cases_with_no_table_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_regression_behind_adf():
    test = jt.adf(BATCH[:3])
    found = test.regression
    assert_allclose(found.tvalues["y_lag1"], test.statistic)
    assert len(set(test.lags)) > 1
    for i, y in enumerate(BATCH[:3]):
        expected = stattools.adfuller(y, regresults=True)[-1].resols
        constant_last = np.roll(found.params[i, : test.lags[i] + 2], -1)
        assert_allclose([*constant_last, found.r2[i]], [*expected.params, expected.rsquared])
        assert np.isnan(found.params[i, test.lags[i] + 2 :]).all()
    assert_allclose(found.wald("y_lag1").statistic, test.statistic**2)
    assert "diff_lag2" in str(jt.adf(pd.Series(Y), 2, "ct").regression)
    assert not hasattr(jt.kpss(Y), "regression")


def test_adf_with_long_gaps_uses_the_complete_rows():
    y = pd.Series(with_gaps(arma_series(0, 1500, [0.99]), *range(300, 330), *range(900, 930)))
    change = y.diff()
    x = pd.concat([y.shift(), change.shift([1, 2])], axis=1)
    expected, found = sm.OLS(change, sm.add_constant(x), missing="drop").fit(), jt.adf(y, 2)
    assert_allclose([found.statistic, found.nobs], [expected.tvalues.iloc[1], 1497 - 66])


@pytest.mark.parametrize("test", [jt.adf, jt.phillips_perron, jt.kpss])
def test_two_absent_days_change_little(test):
    y = pd.Series(arma_series(0, 1500, [0.99], [0.3]), pd.date_range("2020", periods=1500))
    whole, holed = test(y), test(y.drop(y.index[[300, 900]]))
    assert holed.statistic == pytest.approx(whole.statistic, rel=0.05)
    assert holed.nobs == whole.nobs - 2


def test_many_gaps_keep_the_size():
    rng = np.random.default_rng(0)
    noise, absent = rng.normal(size=(2, 150, 400)), rng.random((150, 400)) < 0.15
    walks, flat = np.where(absent, np.nan, [noise[0].cumsum(axis=1), noise[1]])
    for test in (jt.adf(walks), jt.phillips_perron(walks), jt.kpss(flat)):
        assert (test.pvalue < 0.1).mean() == pytest.approx(0.1, abs=0.065)
    assert jt.adf(flat[0]).pvalue < 0.01


def test_the_regression_is_traced_with_the_lags_that_were_chosen(x64):
    rows = np.stack([BATCH[0][:100], Y])
    found = jax.jit(jax.vmap(lambda y: jt.adf(y, max_lags=3).regression.params))(rows)
    for params, y in zip(found, rows, strict=True):
        expected = jt.adf(y, max_lags=3).regression.params
        assert_allclose(params, np.pad(expected, (0, 5 - expected.size), constant_values=np.nan))
