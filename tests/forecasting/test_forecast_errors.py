import numpy as np
from numpy.testing import assert_allclose
from statsmodels.tools import eval_measures

from jaxts.backend import on_numpy
from jaxts.forecasting import accuracy

ACTUAL, MEAN = np.random.default_rng(0).normal(size=(2, 3, 20))


def test_the_measures_are_statsmodels_and_skip_nan():
    errors = np.pad(ACTUAL - MEAN, ((0, 0), (1, 0)), constant_values=np.nan)
    mae = eval_measures.meanabs(ACTUAL, MEAN, 1)
    with on_numpy():
        assert_allclose(accuracy.rmse(errors), eval_measures.rmse(ACTUAL, MEAN, 1))
        assert_allclose(accuracy.mae(errors.T, axis=0), mae)
        scales = np.array([[2.0], [0.0], [np.nan]])
        assert_allclose(accuracy.mase(errors, scales), [mae[0] / 2, np.nan, np.nan])


def test_coverage_and_the_naive_scale():
    y = np.array([1.0, 2.0, np.nan, 8.0, 3.0])
    with on_numpy():
        assert accuracy.coverage(y, np.full(5, 2.0), np.full(5, 3.0)) == 0.5
        assert (accuracy.naive_scale(y), accuracy.naive_scale(y, 2)) == (3, 6)
