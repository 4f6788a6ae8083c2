import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa import stattools

import jaxts as jt
from tests.oracles import arma_series, with_gaps

Y = 5 + arma_series(0, 150, [0.7], [0.3])


@given(st.integers(0, 10**6), st.integers(45, 150), st.integers(0, 5), st.sampled_from([10, 40]))
def test_acf_and_pacf_equal_statsmodels_under_any_padding(seed, length, lead, lags):
    y = arma_series(seed, length, [0.5])
    padded = np.pad(y, (lead, 3), constant_values=np.nan)
    assert_allclose(jt.acf(padded, lags), stattools.acf(y, nlags=lags), atol=1e-12)
    assert_allclose(jt.pacf(padded, 10), stattools.pacf(y, 10, "ldb"), atol=1e-10)


def test_errors_and_other_estimators():
    table, (_, ends, q, p) = (
        jt.correlogram(Y, 12),
        stattools.acf(Y, nlags=12, alpha=0.05, qstat=True),
    )
    assert_allclose(table.bartlett, (ends[1:, 1] - table.acf) / 1.959963984540054)
    assert_allclose([table.q, table.pvalue], [q, p], rtol=1e-8)
    assert_allclose(table.stderr, 150**-0.5)
    assert_allclose(jt.autocovariance(Y, 5), stattools.acovf(Y, nlag=5))
    assert_allclose(jt.pacf(Y, 8, method="ols"), stattools.pacf(Y, 8, "ols"), atol=1e-10)


def test_gaps_use_the_pairs_that_exist():
    y = with_gaps(Y, 4, 5, 60)
    z = y - np.nanmean(y)
    products = [z[k:] * z[: z.size - k] for k in range(4)]
    assert_allclose(
        jt.autocovariance(y, 3),
        [np.nansum(x) / (np.isfinite(x).sum() + k) for k, x in enumerate(products)],
    )
    noise = np.random.default_rng(0).normal(size=(2000, 150))
    noise[np.random.default_rng(1).random(noise.shape) < 0.3] = np.nan
    assert (jt.ljung_box(noise, 5).pvalue < 0.05).mean() == pytest.approx(0.05, abs=0.015)


def test_cross_correlations():
    x = np.roll(Y, -2) + arma_series(1, 150)
    found = jt.ccf(x, Y, 4)
    assert_allclose(found[4:], stattools.ccf(x, Y, adjusted=False, nlags=5))
    assert_allclose(found[4::-1], stattools.ccf(Y, x, adjusted=False, nlags=5))
    assert found.argmax() - 4 == -2


def test_pacf_of_a_sine_stays_in_range():
    sine = np.sin(np.arange(150) / 3) + 1e-3 * arma_series(2, 150)
    assert np.abs(jt.pacf(sine, 70)).max() <= 1


def test_eacf_finds_the_corner():
    cases = [([0.8], []), ([], [0.7]), ([0.8], [0.5]), ([1.1, -0.5], [])]
    table = jt.eacf([arma_series(i, 1000, ar, ma) for i, (ar, ma) in enumerate(cases)], 4, 6)
    assert list(zip(*table.order, strict=True)) == [(1, 0), (0, 1), (1, 1), (2, 0)]
    assert len(table.to_frame()) == 4 * 5 * 7


def test_traced_results_equal_eager_ones(x64):
    rows = np.stack([Y, with_gaps(Y, 0, 1, 149), np.ones(150)])

    def everything(y):
        return jt.acf(y, 5), jt.adf(y).pvalue, jt.kpss(y).statistic, jt.gph(y).d

    for traced, eager in zip(
        jax.jit(jax.vmap(everything))(rows), everything(rows[:2]), strict=True
    ):
        assert_allclose(traced[:2], eager, rtol=1e-9)
        assert np.isnan(traced[2]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.acf([0.1] * 50, 10), "constant"),
        (lambda: jt.pacf(Y, 150), "lag 150.*needs 151 points"),
        (lambda: jt.pacf(with_gaps(Y, *range(1, 149, 2)), 10), "gaps"),
        (lambda: jt.acf(np.append(Y, np.inf), 10), "infinite"),
        (lambda: jt.acf(np.ones((500, 2)), 1), "last axis"),
        (lambda: jt.ccf(Y, Y[1:], 4), "same length"),
        (lambda: jt.ccf(Y, np.ones(150), 4), "second series is constant"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_bad_series_in_a_batch_gets_nan_and_one_warning():
    with pytest.warns(jt.SeriesWarning, match="2 of 3.*1 constant, 1 too short"):
        found = jt.acf([Y, np.ones(30), Y[:5]], 10)
    assert_allclose(found[0], stattools.acf(Y, nlags=10))
    assert np.isnan(found[1:]).all()


def test_default_lags():
    for y in (Y, Y[:12]):
        assert_allclose(jt.acf(y), stattools.acf(y), atol=1e-12)
        assert_allclose(jt.pacf(y), stattools.pacf(y, method="ldb"), atol=1e-10)
    assert jt.autocovariance(Y).size == jt.correlogram(Y).acf.size + 1 == 22
    assert jt.ccf(Y, Y**2).size == 2 * 18 + 1


@pytest.mark.parametrize("ar", [0.6, 0.999])
def test_two_gaps_hardly_move_the_partials(ar):
    y = arma_series(0, 1500, [ar])
    holed = with_gaps(y, 100 + np.argmax(abs(y[100:-100])), 3)
    for method in ("durbin-levinson", "ols"):
        assert_allclose(
            jt.pacf(holed, 10, method=method), jt.pacf(y, 10, method=method), atol=0.015
        )
    assert jt.correlogram(holed, 4).to_frame().pairs.tolist() == [1495, 1494, 1493, 1493]
    assert jt.eacf(holed, 3, 3).order == jt.eacf(y, 3, 3).order


def test_partials_are_consistent_with_many_gaps():
    y = arma_series(0, 20_000, [1.2, -0.3])
    y[np.random.default_rng(0).random(y.size) < 0.1] = np.nan
    assert_allclose(jt.pacf(y, 3), [1, 1.2 / 1.3, -0.3, 0], atol=0.03)
