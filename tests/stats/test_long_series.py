"""A long series' regressions and smooths go a block at a time."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import het_arch

import jaxts as jt
from jaxts.backend import on_numpy
from jaxts.stats import seasonality
from tests.oracles import arma_series, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
Y = np.random.default_rng(0).normal(size=100_000)


def test_blocks_that_are_singular_or_empty_add_up_to_the_whole():
    x = np.random.default_rng(1).normal(size=(40_000, 40))
    x[:, 0] = np.arange(len(x)) < 30_000
    y = with_gaps(Y[: len(x)] + x.sum(axis=1), *range(10_000, 28_000))
    known = ~np.isnan(y)
    expected = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x])[known], y[known])[0]
    assert_allclose(jt.ols(y, x).params, expected, rtol=1e-9)
    assert_allclose(jt.arch_test(Y[:40_000], 30).statistic, het_arch(Y[:40_000], 30)[0])


@pytest.mark.parametrize("test", [jt.arch_test, jt.godfrey, jt.adf])
def test_the_lags_are_never_all_in_memory(test):
    y = with_gaps(Y, *range(1000, 2000))
    test(Y[:500], 60)
    tracemalloc.start()
    try:
        test(y, 60)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The lower bound shows that NumPy did the work, since a kernel's memory is not traced.
    assert 8 * y.nbytes < peak < 60 * y.nbytes


def test_stl_in_blocks_equals_stl_at_once(monkeypatch):
    y = arma_series(0, 200, [0.5]) + np.resize(np.arange(12.0), 200)
    with on_numpy():
        expected = seasonality.stl(y, 12)
        monkeypatch.setattr(seasonality, "_WEIGHTS_AT_ONCE", 700)
        assert_allclose(seasonality.stl(y, 12), expected)
