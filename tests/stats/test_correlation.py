import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal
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


def test_periodogram_and_memory_estimates():
    series = [Y, Y[:101]]
    found, gph, whittle = jt.periodogram(series), jt.gph(series), jt.local_whittle(series)
    for i, y in enumerate(series):
        frequency, power = (x[1:] for x in signal.periodogram(y, fs=2 * np.pi))
        power = power / np.where(np.isclose(frequency, np.pi), 1, 2)
        assert_allclose(
            [found.frequency[i, : power.size], found.power[i, : power.size]],
            [frequency, power],
            rtol=1e-8,
        )
        m = int(y.size**0.5)
        assert_allclose(
            gph.d[i],
            -np.polyfit(2 * np.log(2 * np.sin(frequency[:m] / 2)), np.log(power[:m]), 1)[0],
        )
        w, ordinates = frequency[: int(y.size**0.65)], power[: int(y.size**0.65)]
        best = optimize.minimize_scalar(
            lambda d, w=w, x=ordinates: np.log(np.mean(w ** (2 * d) * x)) - 2 * d * np.log(w).mean()
        )
        assert_allclose([whittle.d[i], whittle.stderr[i]], [best.x, 0.5 / w.size**0.5], atol=1e-6)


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
        (lambda: jt.pacf(with_gaps(Y, 9), 10), "gaps"),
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
