import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from tests.oracles import arma_series, with_gaps

AR1 = jt.ARIMA((1, 0, 0))
X = arma_series(1, 100)
Y = 3 * X + arma_series(0, 100, [0.6])


@pytest.mark.parametrize(("window", "refit"), [(None, 1), (40, 1), (40, 2), (None, None)])
def test_equals_a_loop_over_the_origins(window, refit):
    found = jt.backtest(AR1, Y, X, steps=3, origins=5, stride=2, window=window, refit=refit)
    assert found.origins.tolist() == [89, 91, 93, 95, 97]
    for i, origin in enumerate(found.origins):
        if i % (refit or 5) == 0:
            rows = slice(origin - window if window else 0, origin)
            fit = jt.fit(AR1, Y[rows], X[rows], cov=None)
        else:
            fit = fit.append(Y[origin - 2 : origin], X[origin - 2 : origin])
        expected = fit.forecast(3, X[origin : origin + 3])
        assert_allclose(
            [found.mean[i], found.upper[i], found.actual[i]],
            [expected.mean, expected.upper, Y[origin : origin + 3]],
        )
    assert_allclose(found.fits.coef["x1"], 3, atol=0.4)


def test_measures():
    found = jt.backtest(AR1, [Y, Y[:70]], steps=5, origins=8, period=4, level=0.5)
    origins, errors = np.arange(58, 66), found.errors[1]
    scale = np.array([np.abs(Y[4:end] - Y[: end - 4]).mean() for end in origins])
    assert_allclose(found.naive[1], Y[origins[:, None] + [-4, -3, -2, -1, -4]])
    assert_allclose(
        [found.rmse[1], found.mae[1]], [np.sqrt((errors**2).mean(0)), abs(errors).mean(0)]
    )
    assert_allclose(found.mase[1], (abs(errors) / scale[:, None]).mean(0))
    assert_allclose(found.coverage[1], (abs(errors) < 0.6744897501960817 * found.stderr[1]).mean(0))
    assert "naive_rmse" in found.summary()


@pytest.mark.parametrize(("model", "options"), [(AR1, {}), ("auto", {"max_p": 1, "max_q": 0})])
def test_no_look_ahead(model, options):
    changed = np.append(Y[:93], 50 + 9 * Y[93:])
    found = jt.backtest(model, [Y, changed], X, steps=2, origins=9, fit_options=options)
    before = found.origins[0] <= 93
    for table in (found.mean, found.upper, found.naive, found.scale):
        assert_array_equal(table[0, before], table[1, before])
        assert (table[0, ~before] != table[1, ~before]).all()


def test_a_gap_at_the_origin_does_not_shift_the_steps():
    series = pd.Series(with_gaps(Y, 96, 97), pd.date_range("2000", periods=100, freq="MS"))
    found = jt.backtest(AR1, series, steps=1, origins=4)
    assert_allclose(found.mean[:3, 0], jt.fit(AR1, Y[:96], cov=None).forecast(3).mean)
    assert found.to_frame().ds.tolist() == series.index[96:].tolist()
    assert_allclose(found.mae, np.abs(found.errors[2:]).mean())


def test_too_many_origins():
    with pytest.raises(ValueError, match="fewer origins"):
        jt.backtest(AR1, Y, origins=100)
