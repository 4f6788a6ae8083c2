import json
import pickle
import sys
from datetime import date

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil.easter import easter
from numpy.testing import assert_allclose, assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar

import jaxts as jt
from jaxts.inputs.holiday_dates import Holidays, holiday_columns, read_holidays
from jaxts.inputs.reading import read

DAYS = pd.date_range("2021-01-01", "2023-12-31")
XMAS = {f"{year}-12-25": "Xmas" for year in range(2015, 2030)}


def has_full_rank(columns, lag=1):
    changes = np.asarray(columns)[lag:] - np.asarray(columns)[:-lag]
    return np.linalg.matrix_rank(changes, tol=1e-6) == changes.shape[1]


def marked(column):
    return column.index[column > 0].astype(str).tolist()


def test_fourier_leaves_out_shared_harmonics():
    found = jt.fourier(400, [24, 168], [4, 8], start=5)
    angles = 2 * np.pi * np.outer(5 + np.arange(400), [7, 14, 21, 28, 1, 2, 3, 4, 5, 6, 8]) / 168
    assert_allclose([found[:, ::2], found[:, 1::2]], [np.sin(angles), np.cos(angles)], atol=1e-12)
    for periods, harmonics, size in [([4, 12], [2, 6], 11), ([12, 4], 2, 7), ([7, 7], 3, 6)]:
        found = jt.fourier(50, periods, harmonics)
        assert found.shape[1] == size and has_full_rank(found)
    with pytest.raises(ValueError, match="one for each period"):
        jt.fourier(9, [4, 12], [1])
    with pytest.raises(ValueError, match="for the period 4"):
        jt.fourier(9, [12, 4], 3)


def test_fourier_terms_follow_the_local_clock_whatever_the_first_row():
    hours = pd.date_range("2024-03-20", periods=600, freq="h", tz="Europe/Berlin")
    terms = {"day": 12, "week": 8, "year": 1}
    found = jt.calendar_effects(hours, fourier=terms)
    assert_allclose(found["day_sin1"], np.sin(2 * np.pi * hours.hour / 24), atol=1e-12)
    week, year = hours.day_of_week + hours.hour / 24, hours.day_of_year - 1 + hours.hour / 24
    assert_allclose(found["week_cos2"], np.cos(4 * np.pi * week / 7), atol=1e-12)
    assert_allclose(found["year_sin1"], np.sin(2 * np.pi * year / 366), atol=1e-12)
    assert not {"day_sin12", "week_sin7", "week_cos7"} & set(found) and has_full_rank(found)
    assert found.iloc[-3:].equals(jt.calendar_effects(list(hours[-3:]), fourier=terms))


@pytest.mark.parametrize(
    ("freq", "terms", "size"),
    [("B", {"week": 3}, 4), ("ME", {"year": 9}, 11), ("QS", {"year": 2}, 3), ("bh", {"day": 6}, 7)],
)
def test_aliases_are_left_out(freq, terms, size):
    found = jt.calendar_effects(pd.date_range("2001", periods=200, freq=freq), fourier=terms)
    assert found.shape[1] == size and has_full_rank(found)


def test_federal_holidays_are_those_of_pandas():
    found = jt.calendar_effects(DAYS, holidays="US")
    weekdays = found[found.index.day_of_week < 5].sum(axis=1)
    expected = USFederalHolidayCalendar().holidays(DAYS[0], DAYS[-1])
    assert marked(weekdays) == expected.astype(str).tolist()
    assert marked(found["Christmas Day"])[:3] == ["2021-12-24", "2021-12-25", "2022-12-25"]
    assert found.equals(jt.calendar_effects(DAYS, holidays=holidays.US(years=2021))[found.columns])


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (pd.date_range("2021-11-01", periods=12, freq="W-FRI"), {}, "2021-12-31"),
        (pd.date_range("2021-11-01", periods=12, freq="W-MON"), {}, "2021-12-20"),
        (pd.date_range("2021-11-01", periods=12, freq="W"), {}, "2021-12-26"),
        (pd.date_range("2021-11-01", periods=12, freq="W"), {"label": "start"}, "2021-12-19"),
        (pd.period_range("2021-11-01", periods=12, freq="W-FRI"), {}, "2021-12-25/2021-12-31"),
        (pd.date_range("2021-11-01", periods=9, freq="MS"), {}, "2021-12-01"),
        (pd.date_range("2021-05-01", periods=4, freq="QE"), {}, "2021-12-31"),
        (pd.date_range("2021-05-01", periods=4, freq="QS"), {}, "2021-10-01"),
        (["2021-12-01"], {"freq": "M"}, "2021-12-01"),
    ],
)
def test_a_long_row_counts_the_holidays_in_its_span(times, options, expected):
    assert marked(jt.calendar_effects(times, holidays=XMAS, **options)["Xmas"]) == [expected]


def test_a_holiday_is_a_local_date():
    hours = pd.date_range("2021-12-23", periods=100, freq="h", tz="Pacific/Auckland")
    assert_array_equal(jt.calendar_effects(hours, holidays=XMAS)["Xmas"], hours.day == 25)


@pytest.mark.parametrize("freq", ["D", "B", "W", "W-MON", "MS"])
def test_a_call_for_the_future_has_the_columns_of_one_for_the_past(freq):
    times = pd.date_range("2018", "2028-12-01", freq=freq)
    options = {"holidays": "DE-BY", "before": int(freq != "MS"), "easter": freq != "MS"}
    past, whole = (jt.calendar_effects(x, **options) for x in (times[:-3], times))
    future = jt.calendar_effects(list(times[-3:]), **options)
    assert has_full_rank(past, 12 if freq == "MS" else 1)
    assert_array_equal(pd.concat([past, future[past.columns]]), whole[past.columns])


def test_a_holiday_has_no_column_before_it_began():
    assert has_full_rank(jt.calendar_effects(pd.date_range("2018", "2020"), holidays="US"))


def test_with_steps_the_columns_are_those_that_the_data_determine():
    y = pd.Series(1.0, pd.date_range("2022-04-01", "2022-12-20"))
    y["2022-04-15"] = np.nan
    with pytest.warns(jt.SeriesWarning, match="ordinary days: 'Christmas Day', 'Boxing Day'.$"):
        found = jt.calendar_effects(y, holidays="GB-ENG", steps=10)
    assert found.index.equals(pd.date_range("2022-04-01", "2022-12-30"))
    assert "State Funeral of Queen Elizabeth II" in found
    assert not {"Good Friday", "Christmas Day"} & set(found)
    with pytest.warns(jt.SeriesWarning, match="do not recur.*State Funeral"):
        jt.calendar_effects(y, holidays="GB-ENG")


def test_days_around_holidays_skip_holidays():
    named = {"2022-12-25": "Xmas", "2022-12-26": "Boxing"}
    found = jt.calendar_effects(DAYS, holidays=named, before=1, after=1)
    assert list(found) == ["Xmas", "Boxing", "Xmas-1", "Boxing+1"]
    assert marked(found["Xmas-1"] + found["Boxing+1"]) == ["2022-12-24", "2022-12-27"]


def test_easter_and_trading_days():
    months = pd.period_range("2005-01", "2024-12", freq="M")
    found = jt.calendar_effects(months, easter=8, trading_days=True, holidays="US")
    days = [pd.date_range(end=easter(x), periods=9)[:-1] for x in range(2005, 2025)]
    shares = pd.DatetimeIndex(np.concatenate(days)).to_period("M").value_counts() / 8
    assert_allclose(found["easter"], shares.reindex(months, fill_value=0))
    edges = np.arange("2005-01", "2025-02", dtype="M8[M]").astype("M8[D]")
    closed = USFederalHolidayCalendar().holidays("2005", "2025").to_numpy("M8[D]")
    assert_array_equal(
        found["trading_days"], np.busday_count(edges[:-1], edges[1:], holidays=closed)
    )
    fridays, sundays = (np.busday_count(edges[:-1], edges[1:], x) for x in ("Fri", "Sun"))
    contrasts = jt.calendar_effects(months, trading_days="weekdays")
    assert_array_equal(contrasts["friday"], fridays - sundays)


LONG = pd.DataFrame({"unique_id": np.repeat(["a", "b"], DAYS.size), "ds": np.tile(DAYS, 2), "y": 1})


@pytest.mark.parametrize(
    "times",
    [
        DAYS.to_period("D"),
        DAYS.to_numpy("M8[D]"),
        list(DAYS.date),
        LONG["ds"],
        LONG.sample(frac=1, random_state=0),
        pl.Series("day", list(DAYS.date)),
        pl.from_pandas(LONG),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_kind_of_times_meets_the_data(times):
    found = jt.calendar_effects(times, holidays=XMAS)
    assert isinstance(found, pl.DataFrame) == isinstance(times, pl.Series | pl.DataFrame)
    exog = read(LONG.iloc[300:], found, {}).take(np.array([1])).dense()[1]
    assert_array_equal(exog[0, :, 0], (DAYS.month == 12) & (DAYS.day == 25))


def test_a_fit_and_its_forecast():
    days, paydays = (
        pd.date_range(end="2022-12-22", periods=100),
        [f"2022-{x}-25" for x in (10, 11, 12)],
    )
    is_payday = (days.day == 25) & (days.month > 9)
    y = pd.Series(np.random.default_rng(0).normal(100, 1, days.size) - 50 * is_payday, days)
    effects = jt.calendar_effects(y, holidays=paydays, steps=4)
    fit = jt.fit(jt.ARIMA((1, 0, 0)), y, effects)
    ahead = fit.forecast(4, effects).mean
    assert_allclose(ahead, [100, 100, 50, 100], atol=3)
    assert ahead.equals(fit.forecast(4, jt.calendar_effects(ahead.index, holidays=paydays)).mean)


WEEKS = [pd.date_range("2021", periods=20, freq=x) for x in ("W-MON", "W-TUE")]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (DAYS, {}, "at least one of"),
        (DAYS, {"holidays": "XX"}, "no country"),
        (DAYS, {"holidays": "DE-XX"}, "no subdivision"),
        (DAYS, {"holidays": ["US"]}, "no date"),
        (DAYS, {"holidays": {"2021-12-25": "easter"}, "easter": True}, "Two regressors"),
        (DAYS, {"easter": True, "after": 1}, "pass holidays"),
        (DAYS, {"fourier": {"yearly": 1}}, "Did you mean 'year'"),
        (DAYS, {"fourier": {"day": 1}}, "too far apart"),
        (DAYS, {"trading_days": True}, "whole months"),
        (DAYS, {"easter": True, "freq": "M"}, "do not keep to"),
        (pd.RangeIndex(9), {"easter": True}, "must be dates"),
        (pd.DatetimeIndex([*DAYS[:3], pd.NaT]), {"easter": True}, "missing date"),
        ([date(2024, 1, 5)], {"easter": True}, "Pass freq="),
        (["2024-01-05", "2024-01-08"], {"easter": True}, "Pass freq="),
        (["2024-01-01", "2024-07-04", "2024-12-25"], {"easter": True}, "Pass freq="),
        (
            pd.DataFrame({"unique_id": np.repeat([0, 1], 20), "ds": np.concatenate(WEEKS)}),
            {"easter": True},
            "7 days apart",
        ),
    ],
)
def test_wrong_calls(times, options, message):
    with pytest.raises(ValueError, match=message):
        jt.calendar_effects(times, **options)


def test_years_with_no_rules_and_frames_with_no_columns_warn():
    with pytest.warns(jt.SeriesWarning, match="known only from"):
        jt.calendar_effects(pd.date_range("1985", "1995"), holidays="DE-BY", steps=0)
    with pytest.warns(jt.SeriesWarning, match="no regressors"):
        jt.calendar_effects(pd.date_range("2010", "2020", freq="MS"), holidays="US")


def test_the_package_is_needed_only_for_a_code(monkeypatch):
    monkeypatch.setitem(sys.modules, "holidays", None)
    read_holidays(XMAS)
    with pytest.raises(ImportError, match="pip install holidays"):
        read_holidays("FR")


@pytest.mark.parametrize("given", ["US", {"2031-12-25": "Christmas Day"}])
def test_saved_holidays_reach_past_the_data(given):
    known = read_holidays(given)
    saved = Holidays.from_json(json.loads(json.dumps(known.to_json())))
    assert saved == known == pickle.loads(pickle.dumps(known))
    panel = read(pd.Series(1.0, pd.date_range("2031-12-01", periods=10)), None, {})
    columns = holiday_columns(saved, panel, 0, 28)
    assert {name: np.flatnonzero(x).tolist() for name, x in columns.items()} == {
        "Christmas Day": [24]
    }
    with pytest.raises(ValueError, match="needs data with dates"):
        holiday_columns(saved, read(np.ones(9), None, {}), 0, 9)
