import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt

NOISE = jt.ARIMA((0, 0, 0))
CALM = np.random.default_rng(0).normal(size=400)
STORMY = CALM * np.where(np.arange(400) % 100 > 85, 5, 1)


@pytest.fixture(scope="module")
def result():
    return jt.backtest(NOISE, [CALM, STORMY], steps=2, origins=299, refit=None, level=0.9)


@pytest.mark.parametrize(("side", "share"), [("both", 0.1), ("lower", 0.05)])
def test_the_statistics_are_g_tests(result, side, share):
    rates, both = jt.kupiec(result, side=side), jt.christoffersen(result, side=side)
    clusters = jt.christoffersen(result, side=side, kind="independence")
    misses = (result.actual < result.lower) | ((result.actual > result.upper) & (side == "both"))
    for i, own in enumerate(misses[..., 0]):
        counts, expected = [own.sum(), (~own).sum()], [299 * share, 299 * (1 - share)]
        rate = stats.power_divergence(counts, expected, lambda_=0)
        table = stats.contingency.crosstab(own[:-1], own[1:]).count
        cluster = stats.chi2_contingency(table, correction=False, lambda_=0)
        assert_allclose([rates.statistic[i], rates.pvalue[i]], rate)
        assert_allclose(clusters.pvalue[i], cluster.pvalue)
        assert_allclose(both.pvalue[i], stats.chi2.sf(rate.statistic + cluster.statistic, 2))
    assert clusters.pvalue[1] < 0.05 < clusters.pvalue[0]


def test_no_misses_and_overlapping_forecasts(result):
    wide = jt.backtest(NOISE, CALM, origins=20, refit=None, level=0.9999)
    assert_allclose(jt.christoffersen(wide).statistic, -40 * np.log(0.9999))
    with pytest.raises(ValueError, match="stride=2"):
        jt.kupiec(result, 2)
