import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.seasonal import STL

import jaxts as jt
from jaxts.stats.seasonality import stl
from tests.oracles import arma_series, with_gaps


@pytest.mark.parametrize("length", [50, 200])
def test_stl_equals_statsmodels(x64, length):
    y = arma_series(0, length).cumsum() + 3 * np.sin(np.arange(length) * np.pi / 6)
    expected = STL(y, 12, seasonal=11, trend=21, low_pass=13, seasonal_deg=0).fit(2, 0)
    found = jax.jit(stl, static_argnums=1)(np.pad(y, (0, 210 - length), constant_values=np.nan), 12)
    assert_allclose(np.array(found)[:, :length], [expected.trend, expected.seasonal], atol=1e-8)


def test_ndiffs_and_nsdiffs_equal_r(r):
    noise, season = arma_series(0, 144, [0.3]), np.sin(np.arange(144) * np.pi / 6)
    series = [noise, noise.cumsum(), noise.cumsum().cumsum(), noise + 5 * season]
    series += [noise + 0.5 * season, noise.cumsum() + 9 * season + np.arange(144) ** 2 / 50]
    code = """apply(matrix(y, 144), 2, function(x) {
        D <- nsdiffs(ts(x, frequency = 12))
        c(ndiffs(x), D, ndiffs(if (D) diff(x, 12) else x))
    })"""
    expected = r(code, ["forecast"], y=np.concatenate(series)).reshape(-1, 3).T
    found = jt.ndiffs(series), jt.nsdiffs(series, 12), jt.ndiffs(series, period=12)
    assert_array_equal(found, expected)
    assert set(expected[0]) == {0, 1, 2} and set(expected[1]) == {0, 1}


def test_the_differences_are_those_of_auto_arima():
    x = arma_series(1, 96).cumsum()
    y = with_gaps(3 * x + arma_series(2, 96) + 4 * np.tile([1, -1, 2, 0], 24), 9)
    for exog, d in ((None, 1), (x, 0)):
        assert jt.ndiffs(y, exog) == d
    model = jt.auto_arima(y, period=4, max_order=0, cov=None).model
    assert (model.order[1], model.seasonal[1]) == (jt.ndiffs(y, period=4), jt.nsdiffs(y, 4))


def test_a_series_that_cannot_be_used_has_no_number_of_differences():
    with pytest.warns(jt.SeriesWarning, match="have -1 for the differences: 1 infinite"):
        assert jt.ndiffs([[1, 2, np.inf], [5.0] * 9, [1, 3, 2]], period=12).tolist() == [-1, 0, 0]
