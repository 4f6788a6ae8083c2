"""Gaps as impulses, against the Kalman filter."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.fast import paths
from jaxts.models.sample import make_sample
from tests.oracles import arma_series, with_gaps

MODEL, Y = jt.Structural(slope=True, seasons=3), 1e6 + arma_series(0, 60, [0.5]).cumsum()


@jax.jit
def both_ways(vector, y):
    def values(vector):
        sample, params = make_sample(MODEL, y, None, True)[0], MODEL.unflatten(vector)
        quick = paths.log_likelihood(MODEL, params, sample, "exact", serial=True)
        return quick, MODEL.log_terms(params, sample, "exact").sum()

    return jax.jvp(values, (vector,), (vector[::-1],))


@pytest.mark.parametrize(
    "gaps",
    [(), (20, 21), (1, 2, 4, 5, 30), range(1, 22), range(10, 40), range(1, 60, 3), range(50, 60)],
    ids=["none", "few", "early", "long and early", "too many", "a whole season", "padding"],
)
def test_the_value_and_the_derivative_are_the_filters(x64, gaps):
    for quick, plain in both_ways(np.array([0.5, 0.2, 0.01, 0.05]), with_gaps(Y, *gaps)):
        assert_allclose(quick, plain, rtol=1e-7)
