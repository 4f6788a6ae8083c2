import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import adfuller

import jaxts as jt
from jaxts.fast.lagged_least_squares import triangle_with_lags
from tests.oracles import arma_series

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
WALK = (3 + arma_series(0, 4500, [0.5], [0.7])).cumsum()
WAVE = np.sin(np.arange(4500) / 9) + 1e-5 * arma_series(1, 4500)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize("y", [WALK, WAVE], ids=["walk", "wave"])
@pytest.mark.parametrize("lags", [None, 0, 7])
def test_a_long_series_has_statsmodels_test(y, trend, lags):
    found = jt.adf(y, lags, trend)
    statistic, _, *counts = adfuller(y, lags, trend, "AIC" if lags is None else None)[:4]
    assert [found.lags, found.nobs] == counts
    assert_allclose(found.statistic, statistic, rtol=1e-6)


def test_nearly_collinear_lags_are_left_to_qr():
    ones = np.ones((4500, 1))
    assert triangle_with_lags(ones, WAVE, 5) is None
    assert triangle_with_lags(ones, np.diff(WALK, prepend=0), 5) is not None
