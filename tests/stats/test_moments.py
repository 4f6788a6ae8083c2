import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from tests.oracles import arma_series

Y = 3 + arma_series(1, 100, [0.5], [0.4])


def test_moments():
    found, normal = jt.describe(Y), jt.jarque_bera(Y)
    assert_allclose(
        [found.std, found.skewness, found.kurtosis],
        [Y.std(ddof=1), stats.skew(Y), stats.kurtosis(Y)],
    )
    assert_allclose([found.mean_t, found.mean_pvalue], stats.ttest_1samp(Y, 0)[:2], rtol=1e-8)
    assert_allclose([normal.statistic, normal.pvalue], stats.jarque_bera(Y), rtol=1e-8)
    assert_allclose(jt.durbin_watson(Y).statistic, sm.stats.durbin_watson(Y))
