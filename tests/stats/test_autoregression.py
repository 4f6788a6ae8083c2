import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.linear_model import burg, yule_walker
from statsmodels.tsa.ar_model import ar_select_order

import jaxts as jt
from tests.oracles import Dense, arma_series, with_gaps

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore:The test statistic is outside"
)
AR = 4 + arma_series(2, 150, [0.6, -0.4])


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


@pytest.mark.parametrize("method", ["yule-walker", "burg", "ols"])
def test_two_gaps_change_little_even_in_a_persistent_series(method):
    y = arma_series(3, 1500, [1.3, -0.305])
    holed = with_gaps(y, 100 + np.argmax(abs(y[100:-100])), 40)
    whole, found = (jt.fit_ar(x, method=method, criterion="bic") for x in (y, holed))
    assert found.model == whole.model and found.ok
    assert_allclose(found.params.ar, whole.params.ar, atol=0.005)
    assert_allclose(found.forecast(1).mean, whole.forecast(1).mean, atol=0.02)
    assert found.nobs == (1498 - 6 if method == "ols" else 1498)


def test_least_squares_uses_the_complete_rows():
    y = pd.Series(with_gaps(AR, 30, 31, 90))
    expected = sm.OLS(y, sm.add_constant(y.shift([1, 2])), missing="drop").fit()
    found = jt.fit_ar(y, 2, method="ols")
    assert_allclose(
        [found.constant, *found.params.ar, found.nobs], [*expected.params, expected.nobs]
    )
    assert_allclose(found.loglik, stats.norm.logpdf(expected.resid, 0, expected.scale**0.5).sum())
    with pytest.raises(ValueError, match="not stationary"):
        jt.fit_ar(y + 1.05 ** np.arange(150), 1, method="ols")
