"""`auto_forecast` on data as they come. Most use few members, and so compile little."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.filters.kalman import Kalman
from tests.conftest import DATA
from tests.quick_forecasts import quick_auto_forecast as forecast

RANDOM = np.random.default_rng(0)
TIME = np.arange(84)
SIGNAL = (100 + TIME / 2) * (1 + np.sin(2 * np.pi * TIME / 12) / 5)
MONTHLY = pd.Series(SIGNAL + RANDOM.normal(size=84), pd.date_range("2010", periods=84, freq="MS"))
PAST, DAYS = MONTHLY[:72], pd.date_range("2023-01-02", periods=140)


def field(name, **options):
    if not (DATA / "field").is_dir():
        pytest.skip("the field data are absent: set JAXTS_BOOK_DATA to their parent folder")
    return pd.read_csv(DATA / "field" / name, **options)


def error(ahead):
    return np.abs(np.asarray(ahead.mean) - MONTHLY[72:].to_numpy()).mean()


def width(ahead):
    return np.asarray(ahead.upper - ahead.lower)


def scaled(where, factor):
    y = PAST.copy()
    y.iloc[where] *= factor
    return y


@pytest.fixture(scope="module")
def clean():
    return forecast(PAST, 12)


def test_dates_give_the_season_and_the_scale_of_mase(clean):
    assert clean.periods == (12,) and "Periods: 12." in str(clean) and not len(clean.outliers)
    flat = forecast(PAST, 12, period=1)
    assert flat.periods == () and error(clean) < 2.5 < 10 < error(flat)
    assert_allclose(forecast(PAST.to_numpy(), 12).mean, clean.mean)
    naive = np.abs(PAST.diff(12)).mean()
    assert clean.accuracy(MONTHLY).mase == pytest.approx(error(clean) / naive)


@pytest.mark.parametrize(
    ("where", "factor", "kind", "time"),
    [
        (30, 1000, "additive", "2012-07"),
        (slice(58, 62), 0.3, None, "2014-11"),
        (slice(30), 0.5, "level shift", "2012-07"),
    ],
)
def test_an_old_fault_is_named_and_costs_little(clean, where, factor, kind, time):
    ahead = forecast(scaled(where, factor), 12)
    first = ahead.outliers.to_frame().iloc[0]
    assert first["ds"] == pd.Timestamp(time) and kind in (None, first["kind"])
    assert first["kind"] in jt.plots.forecast(ahead).get_legend_handles_labels()[1]
    assert time in str(ahead) and error(ahead) < 1.5 * error(clean)
    assert (width(ahead) < 2 * width(clean)).all()
    assert np.abs(np.diff(np.log(width(ahead)))).max() < 0.4


def test_a_dip_that_shows_at_neither_end():
    y = 100 + 10 * np.random.default_rng(3).normal(size=50)
    y[36:41] -= 50
    assert forecast(y, 2).outliers["position"].tolist() == [36, 41]


def test_the_moves_of_a_series_that_seldom_moves_are_no_outliers():
    price, typo = np.repeat([5.0, 6.0, 6.5], 12), np.arange(36) == 20
    ahead = forecast([price, price + 9999 * typo], 2)
    assert ahead.outliers["position"].tolist() == [20] and (width(ahead) > 0.1).all()
    assert (ahead.upper < 8).all()


def test_a_burst_near_the_end_does_not_reach_the_forecast():
    y = 100 + np.random.default_rng(0).normal(size=60)
    y[-4:-1] = 9999
    assert_allclose(forecast(y, 3).mean, 100, atol=3)


def test_many_regressors_widen_the_intervals_or_are_left_out():
    x = np.random.default_rng(0).normal(size=(44, 50))
    y = 100 + 10 * x[:, 0] + RANDOM.normal(size=44)
    few, many = (forecast(y[:40], 4, x[:, :k]) for k in (1, 25))
    assert 1.2 * width(few).mean() < width(many).mean() and many.accuracy(y[40:]).coverage >= 0.75
    with pytest.warns(jt.SeriesWarning, match="too many for their values"):
        assert forecast(y[:40], 4, x).status == "fallback"


def test_a_bad_last_value_widens_the_interval_and_warns(clean):
    with pytest.warns(jt.SeriesWarning, match="outlier at the end"):
        ahead = forecast(scaled(-1, 2), 12)
    assert ahead.outliers["size"] == pytest.approx(PAST.iloc[-1], rel=0.05)
    assert error(ahead) < 1.5 * error(clean) and (ahead.upper > 1.7 * ahead.mean).all()
    assert_allclose(ahead.lower, clean.lower, rtol=0.02)


def test_gaps_cost_little_accuracy(clean):
    ahead = forecast(scaled([5, 20, 21, 22, 65], np.nan), 12)
    assert_allclose(ahead.mean, clean.mean, rtol=0.01)
    assert_allclose(width(ahead), width(clean), rtol=0.3)


def test_an_infinite_last_value_is_one_more_step_to_forecast():
    with pytest.warns(jt.SeriesWarning, match="infinite"):
        ahead = forecast(scaled(-1, np.inf), 3)
    assert_allclose(ahead.mean, forecast(PAST[:-1], 4).mean[1:], rtol=1e-3)


@pytest.mark.parametrize("length", [12, 14, 20])
def test_under_two_cycles_are_as_good_as_last_years_values(length):
    ahead = forecast(PAST[-length:], 12)
    assert error(ahead) <= 1.05 * np.abs(MONTHLY.diff(12)[72:]).mean()
    assert not any("adjusted" in name for name in ahead.models)


def test_positive_data_get_no_negative_forecast():
    falling = np.linspace(100, 2, 40) * np.exp(RANDOM.normal(size=40) / 50)
    ahead, mirrored = forecast(falling, 8), forecast(falling - 3, 8)
    assert ahead.lower.min() == 0 and mirrored.lower.min() < 0
    assert ahead.ensemble.simulate(8, paths=50).min() >= 0


def test_intermittent_demand_is_forecast_by_about_its_mean():
    demand = (RANDOM.random(72) < 0.25) * RANDOM.poisson(6.0, 72)
    ahead = forecast(demand, 12, period=12)
    assert ahead.periods == () and not len(ahead.outliers)
    assert_allclose(ahead.mean, demand.mean(), atol=0.4)


def test_closed_days_by_season_flag_and_holiday():
    sales = 100 + 10 * DAYS.day_of_week + RANDOM.normal(size=140)
    shut, feasts = np.isin(np.arange(140), [9, 40, 41, 93, 129]), DAYS[[22, 72, 131]]
    is_open = ~shut & (DAYS.day_of_week < 6) & ~DAYS.isin(feasts)
    y, flag = pd.Series(sales * is_open, DAYS), pd.DataFrame({"open": 1.0 * ~shut}, DAYS)
    ahead = forecast(y[:126], 14, flag, holidays=list(feasts))
    assert (ahead.upper[~is_open[126:]] == 0).all() and not len(ahead.outliers)
    assert_allclose(ahead.mean, y[126:], atol=4)


def test_a_holiday_has_its_effect():
    feasts = DAYS[[10, 44, 78, 101, 130]]
    y = pd.Series(100 + RANDOM.normal(size=140) + 30 * DAYS.isin(feasts), DAYS)
    assert_allclose(forecast(y[:126], 14, holidays=list(feasts)).mean, y[126:], atol=4)
    with pytest.raises(ValueError, match="holidays needs data with dates"):
        forecast(y.to_numpy(), 2, holidays="US")


def test_a_countrys_holidays():
    days = pd.date_range("2022-10-01", "2023-12-01")
    y = pd.Series(100 + np.random.default_rng(0).normal(size=days.size), days)
    y[["2022-11-24", "2023-11-23"]] -= 40
    assert_allclose(forecast(y[:"2023-11-19"], 7, holidays="US").mean, y["2023-11-20":][:7], atol=4)


def test_gaps_never_reach_the_slow_filter(monkeypatch):
    monkeypatch.setattr(Kalman, "given", lambda *_: pytest.fail("A member was given gaps."))
    assert forecast(scaled([5, 40], np.nan), 12).ok


def test_a_week_that_is_not_the_calendars_is_named():
    days = DAYS[DAYS.day_of_week < 6]
    y = pd.Series(100 + 10 * days.day_of_week + RANDOM.normal(size=120), days)
    assert forecast(y, 2).periods == (6,)
    with pytest.warns(jt.SeriesWarning, match="period=7, though a week of its calendar has 6"):
        forecast(y, 2, period=7)


def test_a_period_that_is_not_whole_beside_one_that_is():
    time = np.arange(220)
    signal = 50 + 3 * np.sin(2 * np.pi * time / 29.53) + np.resize([2, -1, 0, -1], 220)
    ahead = forecast(signal[:200] + RANDOM.normal(size=200) / 5, 20, period=[4, 29.53])
    assert ahead.periods == (4, 29.53)
    assert_allclose(ahead.mean, signal[200:], atol=0.5)


def test_a_day_and_a_week_with_a_missing_hour():
    load = field("vic_electricity.csv", index_col="Time", parse_dates=True)["Demand"]
    load = load.resample("h").mean()[4000:5056]
    past = load[:-48].mask(np.arange(1008) == 500)
    ahead = forecast(past, 48)
    assert ahead.periods == (24, 168)
    errors = [np.abs(x / load[-48:] - 1).mean() for x in (ahead.mean, load.shift(24)[-48:])]
    assert errors[0] < min(errors[1], 0.04)


def test_the_pandemic_leaves_no_mark_on_later_intervals():
    claims = field("ICNSA.csv", index_col=0, parse_dates=True)["ICNSA"]
    ahead = forecast(claims["2015":"2023-02"], 8, period=52)
    assert ahead.mean.between(152_000, 340_000).all() and ahead.upper.max() < 500_000
    assert ahead.lower.min() >= 0 and np.abs(np.diff(np.log(width(ahead)))).max() < 0.5


def test_christmas_comes_again_after_91_weeks():
    sales = field("Walmart_Store_sales.csv").query("Store <= 4")
    sales["Date"] = pd.to_datetime(sales["Date"], dayfirst=True)
    sales = sales.pivot_table("Weekly_Sales", "Date", "Store")
    ahead, actual = forecast(sales[:91], 13), sales[91:104].to_numpy()
    errors = [np.abs(x.to_numpy() / actual - 1).mean() for x in (ahead.mean, sales[39:52])]
    assert errors[0] < 1.05 * errors[1]
