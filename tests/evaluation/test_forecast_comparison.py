import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa import stattools

import jaxts as jt
from tests.oracles import arma_series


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


def test_a_loss_of_the_users_own():
    first, second = arma_series(0, 60), arma_series(1, 60)
    found = jt.diebold_mariano(first, second, loss=jnp.cosh)
    assert_allclose(found.statistic, stats.ttest_rel(np.cosh(first), np.cosh(second))[0])
