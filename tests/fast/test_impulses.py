"""Gaps as impulses, against the Kalman filter."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.backend import on_numpy
from jaxts.fast import paths
from jaxts.filters.arima_system import arima_filter
from jaxts.filters.differencing import Differences
from jaxts.models.sample import Sample, make_sample
from jaxts.models.whitening import Whitened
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
    [
        (),
        (20, 21),
        (1, 2, 4, 5, 30),
        range(1, 22),
        range(10, 41),
        range(10, 42),
        range(1, 60, 3),
        range(50, 60),
    ],
    ids=[
        "none",
        "few",
        "early",
        "long and early",
        "the most",
        "too many",
        "a whole season",
        "padding",
    ],
)
def test_the_value_and_the_derivative_are_the_filters(x64, gaps):
    for quick, plain in both_ways(np.array([0.5, 0.2, 0.01, 0.05]), with_gaps(Y, *gaps)):
        assert_allclose(quick, plain, rtol=1e-7)


@pytest.mark.parametrize("lags", [(1,), (4,), (1, 4), (1, 1), (4, 4)])
@given(st.sets(st.integers(1, 28), max_size=20))
def test_differences_across_gaps_count_and_vanish_as_the_filters_errors_do(lags, gaps):
    differences, observed = Differences(lags), ~np.isin(np.arange(30), list(gaps))
    with on_numpy():
        level = differences.undo(np.pad(np.cos(np.arange(differences.order)), (0, 30))[:30])
        sample = Sample(np.where(observed, [level, Y[:30] - 1e6], 0), observed, np.int32(30))
        found = Whitened.by_differences(sample, differences)
        white_noise = arima_filter([], [], differences, sample.columns)
        exact = Whitened.by_filter(sample.recursion(white_noise), 0)
    assert_array_equal(found.counted, exact.counted)
    assert_allclose(found.columns[0], 0, atol=1e-12)
    if len(lags) == 1:
        assert_allclose(found.columns, exact.columns, atol=1e-9)


@pytest.mark.parametrize("gaps", [[40], range(30, 55), [1, 2, 148]], ids=["one", "long", "ends"])
@pytest.mark.parametrize("orders", [((0, 1, 1), (0, 1, 1, 4)), ((1, 2, 0),)], ids=str)
def test_a_steep_trend_costs_a_fit_no_digits(orders, gaps):
    y = with_gaps(arma_series(0, 150, [0.5]).cumsum(), *gaps)
    flat, steep = (jt.fit(jt.ARIMA(*orders), y + x * np.arange(150)) for x in (0, 1e7))
    assert_allclose(steep.loglik, flat.loglik, atol=1e-4)
    assert_allclose(steep.cov, flat.cov, rtol=1e-3, atol=1e-6)
