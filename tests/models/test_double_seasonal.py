from functools import reduce

import numpy as np
import pytest
from scipy import linalg, stats

import jaxts as jt
from jaxts.models.double_seasonal import DoubleSeasonalARIMA
from tests.oracles import arma_series


def test_the_likelihood_is_the_dense_gaussians():
    model = DoubleSeasonalARIMA((0, 0, 1), (0, 1, 1, 2), (0, 0, 1, 6))
    params, y = model.unflatten(np.array([0.4, -0.5, 0.3, 2.0])), arma_series(0, 40)
    ma = reduce(np.convolve, [[1, 0.4], [1, 0, -0.5], [1, 0, 0, 0, 0, 0, 0.3]])
    gamma = np.pad(np.correlate(ma, ma, "full")[ma.size - 1 :], (0, 38 - ma.size))
    expected = stats.multivariate_normal(cov=2 * linalg.toeplitz(gamma)).logpdf(y[2:] - y[:-2])
    assert jt.loglik(model, params, y) == pytest.approx(expected)
    assert str(model) == "ARIMA(0,0,1)(0,1,1)[2](0,0,1)[6]"
