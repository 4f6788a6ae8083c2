"""Holidays cost a test no other rows, and a statistic that loses many rows says so."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import het_arch
from statsmodels.tsa.stattools import adfuller, coint

import jaxts as jt
from tests.conftest import DATA
from tests.oracles import arma_series, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
NOISE, OTHER = arma_series(0, 400, [0.4]), arma_series(1, 400)
HOLIDAYS = (*range(11, 400, 23), 200, 201, 202)
WALK = with_gaps(NOISE.cumsum(), *HOLIDAYS)
RIDDLED = with_gaps(NOISE, *range(3, 400, 4))
# Runs of 10 values, between gaps that are too long to close up.
SESSIONS = np.where(np.arange(400) % 25 < 10, NOISE.cumsum(), np.nan)


def _dropped(y):
    return y[~np.isnan(y)]


def _numbers(test):
    return [test.statistic, test.pvalue, test.lags, test.nobs]


@pytest.mark.parametrize(("name", "column"), [("DCOILWTICO", "DCOILWTICO"), ("NSEI", "Close")])
def test_prices_with_blank_holidays(name, column):
    if not (path := DATA / "field" / f"{name}.csv").exists():
        pytest.skip("the field data are absent: set JAXTS_BOOK_DATA to their folder")
    prices = pd.read_csv(path, index_col=0, parse_dates=True)[column]
    expected = adfuller(prices.dropna())[:4]
    for y in (prices, prices.to_numpy()):
        assert_allclose(_numbers(jt.adf(y)), expected, rtol=1e-8)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_holidays_are_closed_up(trend):
    dated = pd.Series(WALK, pd.bdate_range("2020", periods=400))
    for y in (WALK, dated, np.pad(WALK, 3, constant_values=np.nan)):
        expected = adfuller(_dropped(WALK), regression=trend)[:4]
        assert_allclose(_numbers(jt.adf(y, trend=trend)), expected)
        found, closed = (jt.phillips_perron(z, trend=trend) for z in (y, _dropped(WALK)))
        assert_allclose(_numbers(found), _numbers(closed))


def test_the_other_series_may_have_holidays_of_its_own():
    for y in (WALK, NOISE.cumsum()):
        x = with_gaps(OTHER.cumsum(), *range(5, 400, 31))
        both = ~np.isnan(y + x)
        assert_allclose(_numbers(jt.engle_granger(y, x))[:2], coint(y[both], x[both])[:2])


def test_the_regression_keeps_its_rows_at_their_times():
    test = jt.adf(WALK, 2)
    expected = adfuller(_dropped(WALK), 2, autolag=None, regresults=True)[-1].resols
    assert_allclose(test.regression.tvalues["y_lag1"], test.statistic)
    assert_allclose(test.regression.residuals[~np.isnan(WALK)][3:], expected.resid, atol=1e-10)


def test_arch_test_closes_up_every_gap():
    for y in (RIDDLED, SESSIONS):
        assert_allclose(_numbers(jt.arch_test(y, 5))[:2], het_arch(_dropped(y), 5)[:2])


def test_gaps_are_closed_up_under_a_trace(x64):
    def tests(y):
        return [_numbers(test(y, 1)) for test in (jt.adf, jt.phillips_perron, jt.arch_test)]

    rows = np.stack([WALK, with_gaps(WALK, 0, *range(50, 90))])
    assert_allclose(jax.jit(jax.vmap(tests))(rows), tests(rows), rtol=1e-8, atol=1e-12)


def test_a_long_gap_in_a_drifting_walk_keeps_the_size():
    # Closed up, this gap would have the tests reject a fifth of the time or more.
    walks = (0.5 + np.random.default_rng(0).normal(size=(200, 300))).cumsum(axis=1)
    walks[:, 15:45] = np.nan
    for test in (jt.adf(walks, 0, "ct"), jt.phillips_perron(walks, trend="ct")):
        assert (test.pvalue < 0.05).mean() < 0.11


def test_durbin_watson_keeps_its_size_with_gaps_and_heavy_tails():
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((2000, 150)) < 0.3, np.nan, rng.standard_t(5, (2000, 150)))
    with pytest.warns(jt.SeriesWarning, match="lose rows"):
        assert (jt.durbin_watson(noise).pvalue < 0.05).mean() == pytest.approx(0.05, abs=0.015)
    assert jt.durbin_watson(with_gaps(NOISE, *HOLIDAYS)).pvalue < 1e-6


LOSING = {
    "adf": lambda: jt.adf(SESSIONS, 4),
    "phillips_perron": lambda: jt.phillips_perron(np.where(np.arange(400) % 12 < 3, WALK, np.nan)),
    "engle_granger": lambda: jt.engle_granger(NOISE, SESSIONS, 0),
    "godfrey": lambda: jt.godfrey(OTHER, 2, RIDDLED),
    "durbin_watson": lambda: jt.durbin_watson(RIDDLED),
    "giacomini_white": lambda: jt.giacomini_white(RIDDLED, OTHER),
    "cochrane_orcutt": lambda: jt.cochrane_orcutt(RIDDLED, OTHER),
    "fit_ar by ols": lambda: jt.fit_ar(RIDDLED, 1, method="ols"),
    "fit_ar by burg": lambda: jt.fit_ar(RIDDLED, 1, method="burg"),
    "pacf by ols": lambda: jt.pacf(RIDDLED, 2, method="ols"),
    "eacf": lambda: jt.eacf(with_gaps(NOISE, *HOLIDAYS), 3, 3),
}


@pytest.mark.parametrize("name", LOSING)
def test_losing_many_rows_warns_once(name):
    with pytest.warns(jt.SeriesWarning, match=r"Gaps cost .* \d+ rows") as caught:
        LOSING[name]()
    assert len(caught) == 1


def test_a_batch_counts_its_losses_and_its_failures_in_one_warning():
    with pytest.warns(
        jt.SeriesWarning, match="3 of 4 .* 2 with over a fifth .* 1 constant"
    ) as seen:
        found = jt.adf([SESSIONS, WALK, np.ones(400), SESSIONS], 4)
    assert len(seen) == 1
    assert found.nobs[0] == 16 * 5


def test_a_summary_never_warns_of_gaps():
    assert "ARCH LM test with 10 lags" in str(jt.fit_ar(RIDDLED, 1).summary())
