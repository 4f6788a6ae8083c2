import numpy as np
import pytest
import statsmodels.api as sm
from arch.unitroot import PhillipsPerron
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import diagnostic
from statsmodels.tsa import stattools
from statsmodels.tsa.adfvalues import mackinnonp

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
    with pytest.raises(ValueError, match="gaps"):
        jt.adf(with_gaps(Y, 5))


def test_portmanteau_tests():
    expected = diagnostic.acorr_ljungbox(Y, [8], boxpierce=True, model_df=2).iloc[0]
    found = jt.ljung_box(Y, 8, 2), jt.box_pierce(Y, 8, 2)
    assert_allclose(
        [x for test in found for x in (test.statistic, test.pvalue)], expected, rtol=1e-8
    )
    fit = jt.fit(jt.ARIMA((1, 0, 1)), Y)
    assert fit.ljung_box(12).df == jt.ljung_box(fit, 12).df == 10
    assert np.isnan(fit.ljung_box(2).pvalue) and np.isfinite(fit.ljung_box(2).statistic)


def test_moments():
    found, normal = jt.describe(Y), jt.jarque_bera(Y)
    assert_allclose(
        [found.std, found.skewness, found.kurtosis],
        [Y.std(ddof=1), stats.skew(Y), stats.kurtosis(Y)],
    )
    assert_allclose([found.mean_t, found.mean_pvalue], stats.ttest_1samp(Y, 0)[:2], rtol=1e-8)
    assert_allclose([normal.statistic, normal.pvalue], stats.jarque_bera(Y), rtol=1e-8)
    assert_allclose(jt.durbin_watson(Y).statistic, sm.stats.durbin_watson(Y))


def test_godfrey():
    x = arma_series(9, 100)
    found, expected = (
        jt.godfrey(Y, 3, x),
        diagnostic.acorr_breusch_godfrey(sm.OLS(Y, sm.add_constant(x)).fit(), 3),
    )
    assert_allclose([found.statistic, found.pvalue], expected[:2], rtol=1e-8)
    # A conditional AR fit is least squares, so the two forms of the test must agree.
    fit = jt.fit(jt.ARIMA((1, 0, 0)), Y, method="conditional")
    assert_allclose(jt.godfrey(fit, 3).statistic, jt.godfrey(Y[1:], 3, Y[:-1]).statistic, rtol=1e-6)


def test_diebold_mariano():
    first, second = arma_series(0, 60, ma=[0.5, 0.3]), 1.3 * arma_series(1, 60, ma=[0.5])
    found = jt.diebold_mariano(first, second, loss="absolute")
    assert_allclose(
        [found.statistic, found.pvalue], stats.ttest_rel(abs(first), abs(second))[:2], rtol=1e-8
    )
    difference = first**2 - second**2
    gamma = stattools.acovf(difference, nlag=2)
    expected = (
        difference.mean() / np.sqrt((2 * gamma.sum() - gamma[0]) / 60) * np.sqrt((55 + 6 / 60) / 60)
    )
    found = jt.diebold_mariano(first, second, 3, alternative="less")
    assert_allclose(
        [found.statistic, found.pvalue], [expected, stats.t.cdf(expected, 59)], rtol=1e-8
    )
    with pytest.raises(ValueError, match="differ by a constant"):
        jt.diebold_mariano(first, first, loss="absolute")


def test_giacomini_white_is_n_r_squared():
    first, second = arma_series(0, 60), arma_series(1, 60, [0.5])
    difference = first**2 - second**2
    expected = (
        59
        * sm.OLS(np.ones(59), np.column_stack([difference[1:], difference[1:] * difference[:-1]]))
        .fit()
        .rsquared
    )
    found = jt.giacomini_white(first, second)
    assert_allclose(
        [found.statistic, found.pvalue], [expected, stats.chi2.sf(expected, 2)], rtol=1e-8
    )


def test_a_few_series_are_listed_and_many_are_summed_up():
    y = np.random.default_rng(0).normal(size=(30, 50))
    few, many = jt.ljung_box(y[:3], 5), jt.ljung_box(y, 5)
    assert all(f"{value:.4f}" in str(few) for value in few.statistic)
    assert f"{np.median(many.statistic):.4f}" in str(many) and len(str(many).splitlines()) < 15
