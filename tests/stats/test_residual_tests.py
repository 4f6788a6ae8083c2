import re

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats import diagnostic

import jaxts as jt
from tests.oracles import arma_series

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore:The test statistic is outside"
)
Y = 3 + arma_series(1, 100, [0.5], [0.4])
X = arma_series(9, 100)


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


@pytest.mark.parametrize(("trend", "terms"), [("n", "0"), ("c", "1"), ("t", "0 + t"), ("ct", "t")])
def test_godfrey_uses_a_regressions_own_terms(r, trend, terms):
    code = f"t <- 1:100; bgtest(y ~ {terms} + x, 2)[c('statistic', 'p.value')]"
    expected, regression = r(code, ["lmtest"], y=Y, x=X), jt.ols(Y, X, trend)
    for found in (jt.godfrey(regression, 2, X), jt.godfrey(regression, 2)):
        assert_allclose([found.statistic, found.pvalue], expected, rtol=1e-8)


def test_godfrey_after_cochrane_orcutt_is_that_of_the_conditional_fit():
    fit = jt.fit(jt.ARIMA((1, 0, 0)), Y, X, method="conditional", cov=None)
    found = jt.godfrey(jt.cochrane_orcutt(Y, X), 3)
    assert_allclose(found.statistic, jt.godfrey(fit, 3).statistic, rtol=1e-4)


def test_default_lags_are_statsmodels():
    for size in (100, 32):
        expected = sm.OLS(Y[:size], sm.add_constant(X[:size])).fit()
        found = jt.ols(Y[:size], X[:size])
        assert_allclose(jt.godfrey(found).pvalue, diagnostic.acorr_breusch_godfrey(expected)[1])
        assert_allclose(jt.arch_test(found).pvalue, diagnostic.het_arch(expected.resid)[1])


def test_arch_test():
    errors = X * np.repeat([1, 4, 1, 5], 25)
    found = jt.arch_test([errors, 1e-100 * errors], 4)
    assert_allclose(
        np.transpose([found.statistic, found.pvalue]), [diagnostic.het_arch(errors, 4)[:2]] * 2
    )
    fit = jt.fit_ar(errors, 1)
    assert_allclose(
        jt.arch_test(fit, 4).statistic, diagnostic.het_arch(fit.standardized_residuals, 4)[0]
    )
    with pytest.raises(ValueError, match="squares are constant"):
        jt.arch_test(np.sign(X), 2)


def test_durbin_watson_has_no_p_value_after_lagged_values():
    fit = jt.fit_ar(Y, 1)
    found = jt.durbin_watson(fit)
    assert_allclose(found.statistic, sm.stats.durbin_watson(fit.standardized_residuals))
    assert np.isnan(found.pvalue) and np.isnan(jt.durbin_watson(jt.cochrane_orcutt(Y, X)).pvalue)
    (line,) = [line for line in str(fit.summary()).splitlines() if "Durbin-Watson" in line]
    assert re.findall(r"\d\.\d+", line) == [f"{found.statistic:.4f}"]
    assert jt.durbin_watson(jt.fit_ar(Y, 0)).pvalue < 0.001 > jt.durbin_watson(jt.ols(Y, X)).pvalue
