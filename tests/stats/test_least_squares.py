import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import burg, yule_walker
from statsmodels.tsa.ar_model import ar_select_order

import jaxts as jt
from tests.oracles import Dense, arma_series, with_gaps

X = np.random.default_rng(0).normal(size=(120, 2))
Y = 1 + X @ [2, 0.1] + arma_series(1, 120, [0.5]) * (1 + abs(X[:, 0]))
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
AR = 4 + arma_series(2, 150, [0.6, -0.4])


@pytest.mark.parametrize("cov", ["classic", "hc0", "hc1", "hc2", "hc3", "hac"])
def test_ols_equals_statsmodels(cov):
    options = {"cov_kwds": {"maxlags": 4, "use_correction": True}} if cov == "hac" else {}
    kind = "nonrobust" if cov == "classic" else cov.upper()
    expected = sm.OLS(Y, sm.add_constant(X)).fit(cov_type=kind, use_t=True, **options)
    found = jt.ols(Y, X, cov=cov)
    assert_allclose(found.cov, expected.cov_params(), rtol=1e-8)
    assert_allclose(
        [found.params, list(found.pvalues.values())], [expected.params, expected.pvalues], rtol=1e-8
    )
    assert_allclose(
        [found.r2, found.adjusted_r2, found.loglik],
        [expected.rsquared, expected.rsquared_adj, expected.llf],
    )
    for use_f in (False, True):
        test, other = (
            found.wald({"x1": 2, "x2": 0}, use_f=use_f),
            expected.wald_test("x1 = 2, x2 = 0", use_f=use_f, scalar=True),
        )
        assert_allclose([test.statistic, test.pvalue], [other.statistic, other.pvalue], rtol=1e-8)


def test_rows_with_nan_are_left_out_of_a_batch():
    series, regressors = [with_gaps(Y, 0, 7), Y[:50]], [with_gaps(X, 30), X[:50]]
    found = jt.ols(series, regressors, trend="n")
    for i, (y, x) in enumerate(zip(series, regressors, strict=True)):
        expected = sm.OLS(y, x, missing="drop").fit()
        assert_allclose(
            [*found.params[i], found.r2[i], found.nobs[i]],
            [*expected.params, expected.rsquared, expected.nobs],
        )
        assert_allclose(
            found.residuals[i][np.isfinite(found.residuals[i])], expected.resid, atol=1e-12
        )
    assert found.wald(["x1", "x2"]).pvalue.shape == (2,)


def test_collinear_columns_are_named():
    with pytest.raises(ValueError, match=r"'x2'.*collinear"):
        jt.ols(Y, np.column_stack([X[:, 0], 3 * X[:, 0] - 1]))


def test_yule_walker_and_burg():
    fit, (ar, sigma) = jt.fit_ar(AR, 3), yule_walker(AR, 3, "mle")[:2]
    assert_allclose(
        [*fit.params.ar, fit.sigma2, fit.coef["mean"]], [*ar, sigma**2, AR.mean()], rtol=1e-8
    )
    dense = Dense(fit.model, fit.params, AR, steps=2)
    assert_allclose(
        [fit.loglik, *fit.forecast(2).mean], [dense.loglik(), *dense.conditional()[0][-2:]]
    )
    assert fit.stderr["ar3"] == pytest.approx(np.sqrt((1 - ar[-1] ** 2) / 150))
    assert_allclose(jt.fit_ar(AR, 3, method="burg").params.ar, burg(AR, 3)[0], rtol=1e-8)


def test_least_squares_orders_are_compared_on_one_sample():
    batch = [AR, arma_series(3, 90, [0.8]), arma_series(4, 120)]
    fit = jt.fit_ar(batch, method="ols", criterion="bic", max_order=6)
    assert (
        [model.order[0] for model in fit.model]
        == [len(ar_select_order(y, 6, "bic").ar_lags or ()) for y in batch]
        == [2, 1, 0]
    )
    expected = sm.OLS(AR[2:], np.column_stack([np.ones(148), AR[1:-1], AR[:-2]])).fit()
    assert_allclose(
        [fit[0].constant, *fit[0].params.ar, fit[0].stderr["ar2"]],
        [*expected.params, expected.bse[2]],
    )
    assert_allclose(fit.residuals[0][2:], expected.resid, atol=1e-10)


@pytest.mark.parametrize("method", ["burg", "mle"])
def test_traced_order_choice(x64, method):
    found, eager = (
        jax.jit(lambda y: jt.fit_ar(y, method=method, max_order=1))(AR),
        jt.fit_ar(AR, method=method, max_order=1),
    )
    assert found.order == eager.model.order[0] == 1
    assert_allclose(found.params.ar, eager.params.ar, rtol=1e-7)


def test_concurrent_batches_do_not_deadlock():
    # Batched LAPACK calls from as many threads as there are cores would hang here.
    batch = np.random.default_rng(0).normal(size=(600, 200))
    assert_allclose(jt.adf(batch).statistic[-1], jt.adf(batch[-1]).statistic)
