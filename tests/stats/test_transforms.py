import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special

import jaxts as jt
from tests.oracles import arma_series, central_differences, with_gaps

WALK = 100 + arma_series(0, 120, ma=[0.5]).cumsum()


def test_lags_differences_and_returns_equal_pandas():
    y = with_gaps(WALK, 0, 50, 119)
    series = pd.Series(y)
    assert_allclose(jt.lag(y, 2), series.shift(2))
    assert_allclose(jt.lag(y, -1), series.shift(-1))
    assert_allclose(jt.lag_matrix(y, 2), series.shift([1, 2]))
    assert_allclose(jt.diff(y, 12, 2), series.diff(12).diff(12))
    assert_allclose(jt.returns(y, 3), series / series.shift(3) - 1)
    assert_allclose(jt.returns(y, log=True), np.log(series).diff(), atol=1e-14)
    assert_allclose(jt.compound(jt.returns(WALK), 5), jt.returns(WALK, 5), atol=1e-14)
    assert_allclose(jt.compound([0.1, -1.0, 0.2, 0.5], 2), [np.nan, -1, -1, 0.8])
    with pytest.raises(ValueError, match="not positive"):
        jt.returns(WALK - 100, 3)


def test_fractional_differences(x64):
    k = np.arange(120)

    def expected(d):
        return signal.lfilter(special.binom(d[0], k) * (-1.0) ** k, [1], WALK)

    assert_allclose(jt.fractional_diff(WALK, 0.3), expected([0.3]), atol=1e-10)
    slope = jax.jacrev(lambda d: jt.fractional_diff(WALK, d))(1.0)
    assert_allclose(slope, central_differences(expected, np.ones(1))[:, 0], atol=1e-5)


def test_seasonal_regressors_continue_into_the_future():
    assert_allclose(jt.fourier(5, 365.25, 3, start=400), jt.fourier(405, 365.25, 3)[400:])
    assert_allclose(jt.seasonal_dummies(5, 12, start=17), jt.seasonal_dummies(22, 12)[17:])
    both = np.column_stack([np.ones(48), jt.fourier(48, 12, 6), jt.seasonal_dummies(48, 12)])
    assert np.linalg.matrix_rank(both[:, :12]) == np.linalg.matrix_rank(both) == 12
