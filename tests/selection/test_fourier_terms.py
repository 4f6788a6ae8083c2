"""`auto_arima` with several periods, or ones that are not whole."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series

SMALL = {"max_p": 1, "max_q": 0, "max_P": 0, "max_Q": 1, "criterion": "bic"}
TIME, NOISE = np.arange(220), arma_series(0, 220, [0.4])


def wave(period, harmonic=1):
    return np.sin(2 * np.pi * harmonic * TIME / period + 1)


WEEKLY = pd.Series(
    20 + 6 * wave(52.18) + 3 * wave(52.18, 2) + NOISE,
    pd.date_range("2020-01-05", periods=TIME.size, freq="W"),
)


def test_a_period_that_is_not_whole_is_as_fourier_regressors():
    fit, x = jt.auto_arima(WEEKLY[:200], period=52.18, **SMALL), jt.fourier(220, 52.18, 2)
    given = jt.fit(fit.model, WEEKLY.values[:200], x[:200])
    assert fit.periods == (52.18,) and "52.18 by 2 pairs" in fit.summary()
    assert fit.names[2:6] == ("sin1[52.18]", "cos1[52.18]", "sin2[52.18]", "cos2[52.18]")
    assert_allclose([*fit.coef.values()], [*given.coef.values()], 1e-4)
    expected = given.append(WEEKLY.values[200:210], x[200:210]).forecast(10, x[210:]).mean
    for later in (fit.append(WEEKLY[200:210]), fit.apply(WEEKLY[77:210])):
        assert_allclose(later.forecast(10).mean, expected, 1e-4)
    assert_allclose(fit.apply(WEEKLY.values[:210]).forecast(10).mean, expected, 1e-4)
    with pytest.warns(jt.SeriesWarning, match="where in the season"):
        fit.apply(WEEKLY.values[77:])
    options = SMALL | {"period": 52.18}
    result = jt.backtest(
        "auto", WEEKLY, steps=10, origins=2, stride=10, refit=0, fit_options=options
    )
    assert_allclose(result.mean[1], expected, 1e-4)


def test_the_shortest_whole_period_with_two_cycles_is_the_season():
    y = 5 * wave(4) + 4 * wave(12) + 3 * wave(12, 4) + NOISE
    fit = jt.auto_arima([y, np.r_[np.nan, 9 * wave(12)[:7] + NOISE[:7]]], period=[12, 4], **SMALL)
    assert fit.periods == [(4, 12), ()] and fit[0].model.period == 4
    harmonics = [name[3] for name in fit[0].names if name.startswith("sin")]
    assert harmonics == ["1", "2", "4"]


def test_each_series_has_its_own_periods():
    batch = [8 * wave(7) + NOISE, NOISE, 8 * wave(12) + NOISE]
    fit = jt.auto_arima(batch, period="auto", **SMALL)
    assert fit.periods == [(7,), (), (12,)]
    assert fit[2].coef == pytest.approx(jt.auto_arima(batch[2], period=12, **SMALL).coef)


def test_only_a_period_that_is_left_out_warns():
    with pytest.warns(jt.SeriesWarning, match="Pass period=52.18"):
        jt.auto_arima(WEEKLY, **SMALL)
    assert jt.auto_arima(WEEKLY, period=1, **SMALL).periods == ()
    jt.auto_arima(pd.Series(NOISE, WEEKLY.index), **SMALL)


def test_a_period_that_contradicts_the_calendar_warns():
    days = pd.bdate_range("2024-01-01", periods=60, freq="C", weekmask="Mon Tue Wed Thu Fri Sat")
    with pytest.warns(jt.SeriesWarning, match="6 days"):
        jt.auto_arima(pd.Series(NOISE[:60], days), period=7, **SMALL)


def test_a_backtest_takes_automatic_periods_from_the_calendar():
    # Too few cycles for a period to be found without the dates.
    options = {"steps": 10, "origins": 1, "fit_options": SMALL}
    found, given = (jt.backtest("auto", WEEKLY[:140], period=x, **options) for x in ("auto", 52.18))
    assert found.fits.periods == [(52.18,)]
    assert_allclose(found.mase, given.mase)


def test_stacked_fourier_terms_name_the_copy():
    x = np.hstack([jt.fourier(220, 4, 1), jt.fourier(220, 12, 3)])
    with pytest.raises(ValueError, match=r"'x7' is collinear: it is a copy of 'x1'.*fourier\(n"):
        jt.auto_arima(NOISE, x, period=1, **SMALL)
