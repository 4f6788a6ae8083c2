import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from pandas import offsets

import jaxts as jt
from jaxts.inputs.labelling import future_axis, past_axis
from jaxts.inputs.reading import read
from jaxts.inputs.times import write_times

SIZE, AHEAD, ABSENT = 120, 30, [7, 20, 21]
Y = np.arange(1.0, SIZE + 1)

NAMES = (
    "D 2D 3D 10D 15D 28D 30D 91D 365D B 2B 3B 5B 7B W W-WED 2W-FRI 4W 13W 52W "
    "MS ME 2MS 5ME BMS BME 2BME CBMS CBME SMS SME SMS-2 SMS-20 SMS-27 SME-10 2SMS 3SME "
    "QS QE QS-FEB 2QE-NOV BQS BQE-JAN YS YE YS-JUL YE-FEB BYS BYE-JUN 2YS "
    "WOM-1MON WOM-2SUN WOM-3FRI WOM-4THU 3WOM-3FRI LWOM-FRI LWOM-SUN "
    "h 2h 5h 12h 25h 36h min 7min 90min s 30s ms 250ms us ns 7ns bh 2bh 3bh 5bh 8bh 12bh"
)
OFFSETS = [
    *NAMES.split(),
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat"),
    offsets.CustomBusinessDay(weekmask="Mon Wed Fri"),
    offsets.CustomBusinessDay(weekmask="Sat Sun"),
    offsets.BusinessHour(start="09:30", end="16:30"),
    offsets.BusinessHour(start=["09:00", "13:00"], end=["12:00", "17:00"]),
    offsets.BusinessHour(start="22:00", end="06:00"),
    offsets.CustomBusinessHour(weekmask="Sun Mon Tue Wed Thu"),
    offsets.CustomBusinessHour(weekmask="Mon Tue Wed Thu Fri Sat Sun"),
    offsets.FY5253(weekday=5, startingMonth=1, variation="nearest"),
    offsets.FY5253(weekday=4, startingMonth=12, variation="nearest"),
    offsets.FY5253(weekday=6, startingMonth=8, variation="last"),
    offsets.FY5253Quarter(weekday=5, startingMonth=1, qtr_with_extra_week=4, variation="nearest"),
    offsets.FY5253Quarter(weekday=5, startingMonth=9, qtr_with_extra_week=1, variation="last"),
    offsets.Easter(),
    pd.DateOffset(months=1),
]


def dates(freq, start="2000-01-12 09:00", **options):
    if str(freq).startswith("LWOM"):  # pandas 2.2 cannot parse this name.
        freq = offsets.LastWeekOfMonth(weekday={"FRI": 4, "SUN": 6}[freq[-3:]])
    unit = "ns" if str(freq).endswith("ns") else "us"
    return pd.date_range(start, periods=SIZE + AHEAD, freq=freq, unit=unit, **options)


def labels_of(panel, axis):
    return pd.Index(write_times("t", axis.stamps, axis.kind, "pandas").to_native())


def check(times, absent=(), **options):
    """The first times are read with only these gaps, and the rest follow."""
    times, expected = pd.Index(times), Y.copy()
    expected[list(absent)] = np.nan
    frame = pd.DataFrame({"ds": times[:SIZE], "y": expected}).dropna()
    panel = read(frame, None, options)
    assert_array_equal(panel.values, expected)
    assert labels_of(panel, past_axis(panel)).tolist() == times[:SIZE].tolist()
    found = labels_of(panel, future_axis(panel, len(times) - SIZE))
    assert found.tolist() == times[SIZE:].tolist() and found.dtype == times.dtype


def has_holidays(freq):
    is_custom = isinstance(freq, offsets.CustomBusinessDay) and len(freq.weekmask.split()) > 3
    return is_custom or freq in ("B", "8bh")


@pytest.mark.parametrize("freq", OFFSETS, ids=str)
def test_each_offset_is_read_with_no_false_gap_and_continued(freq):
    check(dates(freq))
    check(dates(freq, "1987-06-30 10:00"))
    if not has_holidays(freq):
        check(dates(freq), ABSENT)


@pytest.mark.parametrize("freq", ["D", "B", "W-FRI", "MS", "BME", "SMS", "h", "15min", "5h", "bh"])
@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "+05:30"])
def test_clock_changes_are_no_gaps(freq, zone):
    for start in ("2021-03-01 09:00", "2021-03-08 09:00", "2021-10-01 09:00", "2021-11-03 09:00"):
        check(dates(freq, start, tz=zone))


def retail_months(pattern, size):
    """Month ends in years that end on the Saturday nearest to the end of January."""
    year = offsets.FY5253(weekday=5, startingMonth=1, variation="nearest")
    ends = pd.date_range("2010", periods=size // 12 + 2, freq=year)
    weeks = pd.to_timedelta(7 * np.cumsum([0, *pattern * 4][:12]), "D")
    return pd.DatetimeIndex([end + week for end in ends for week in weeks])[:size]


def repeating(start, days):
    return pd.Timestamp(start) + pd.to_timedelta(np.cumsum(np.resize(days, SIZE + AHEAD)), "D")


MONTHS, MINUTES = dates("MS", "2000"), pd.date_range("2021-03-01", periods=9000, freq="30min")
CLOCK = MINUTES.hour + MINUTES.minute / 60
OTHERS = {
    "4-4-5": repeating("2001-01-06", [28, 28, 35]),
    "5-4-4": repeating("2001-01-06", [35, 28, 28]),
    "4-5-4 with 53-week years": retail_months([4, 5, 4], SIZE + AHEAD),
    "their first days": retail_months([4, 4, 5], SIZE + AHEAD) + pd.Timedelta(days=1),
    "ten-day periods": MONTHS.union(MONTHS + offsets.Day(10)).union(MONTHS + offsets.Day(20))[:150],
    "the 15th or the next working day": MONTHS + offsets.Day(13) + offsets.BDay(),
    "the third working day": MONTHS - offsets.Day() + offsets.BDay(3),
    "two days before the month's end": MONTHS - offsets.Day(3),
    "Good Friday": dates(offsets.Easter()) - offsets.Day(2),
    "a market's half hours": MINUTES[(MINUTES.day_of_week < 5) & (CLOCK > 9) & (CLOCK < 16)][:190],
    "three readings a day": MINUTES[np.isin(CLOCK, [8, 13, 19])][:150],
    "short Saturdays": MINUTES[
        np.isin(CLOCK, range(9, 17)) & (8 * MINUTES.day_of_week + CLOCK < 52)
    ],
    "weekdays round the clock": MINUTES[(MINUTES.day_of_week < 5) & (CLOCK % 3 == 0)][:200],
}


@pytest.mark.parametrize("name", OTHERS)
def test_calendars_that_pandas_has_no_name_for(name):
    check(OTHERS[name])
    check(OTHERS[name], ABSENT)


def spelled(freq, pattern, start="2019-11-07"):
    return dates(freq, start).strftime(pattern).astype("int64")


def parts(base, count):
    return [base * (2001 + i // count) + i % count + 1 for i in range(1, SIZE + AHEAD + 1)]


CODES = {
    "yyyy": np.arange(1850, 2000),
    "yyyyq": parts(10, 4),
    "yyyyh": parts(10, 2),
    "yyyy0q": parts(100, 4),
    "thirteen periods": parts(100, 13),
    "always 52 weeks": parts(100, 52),
    "ISO weeks": spelled("W-THU", "%G%V"),
    "ISO weeks, with the 53rd to come": spelled("W-THU", "%G%V", "2018-08-01"),
    "weeks from Sunday": spelled("W-SUN", "%Y%U", "2016-03-01"),
    "weeks from 0": spelled("W-WED", "%Y%W", "2018-03-01"),
    "yymm": spelled("MS", "%y%m", "2010-03-01"),
    "yymmdd": spelled("D", "%y%m%d"),
    "yyyyddd": spelled("D", "%Y%j"),
    "yyyymmddhh": spelled("h", "%Y%m%d%H", "2020-02-27"),
    "yyyymmddhh in business hours": spelled("bh", "%Y%m%d%H"),
    "yyyymmddhhmm": spelled("15min", "%Y%m%d%H%M"),
    "yyyymmddhhmmss": spelled("20s", "%Y%m%d%H%M%S"),
    "epoch seconds": 1_600_000_007 + np.arange(150),
    "epoch seconds by the month": dates("MS", "1965").as_unit("s").astype("int64"),
    "epoch milliseconds by the hour": dates("h").as_unit("ms").astype("int64"),
    "epoch nanoseconds by the quarter": dates("QE").as_unit("ns").astype("int64"),
    "int32": pd.Index(np.arange(150), dtype="int32"),
}


@pytest.mark.parametrize("name", CODES)
def test_integer_codes(name):
    check(CODES[name])
    check(CODES[name], ABSENT)


def test_durations():
    check(pd.timedelta_range("0s", periods=150, freq="90s"), range(40, 50))
    series = pd.Series(Y, pd.timedelta_range("0D", periods=SIZE)).drop(pd.Timedelta(days=9))
    assert np.flatnonzero(np.isnan(read(series, None, {"freq": "D"}).values)).tolist() == [9]


def test_holidays_are_no_gaps_and_an_index_can_know_those_to_come():
    closed = ["2000-01-17", "2000-02-21", "2000-07-04"]
    days = dates(offsets.CustomBusinessDay(holidays=closed), "2000-01-12")
    check(days[: SIZE + 1])
    check(days, freq=days.freq)
    panel = read(pd.Series(Y, days[:SIZE]), None, {})
    assert labels_of(panel, future_axis(panel, AHEAD)).equals(days[SIZE:])
    check(dates(offsets.CustomBusinessHour(holidays=closed)))


@pytest.mark.parametrize("freq", ["2B", "W-WED", "BME", "QS-FEB", "WOM-3FRI", "SMS", "bh", "250ms"])
def test_a_stated_frequency(freq):
    check(dates(freq), ABSENT, freq=freq)


def test_a_frequency_that_is_unknown_or_untrue_is_refused():
    series = pd.Series(Y, dates("D")[:SIZE])
    with pytest.raises(ValueError, match=r"freq must be.*not 'fortnight'"):
        read(series, None, {"freq": "fortnight"})
    with pytest.raises(ValueError, match=r"row 1.*breaks the even spacing"):
        read(series, None, {"freq": "M"})


def test_each_series_of_a_frame_is_read_as_it_would_be_alone():
    frames = [
        pd.DataFrame({"unique_id": i, "ds": dates(freq)[:SIZE], "y": Y}).drop(ABSENT)
        for i, freq in enumerate(x for x in OFFSETS if not str(x).endswith("ns"))
    ]
    batch = read(pl.from_pandas(pd.concat(frames)), None, {})
    ahead = future_axis(batch, 5).stamps.reshape(-1, 5)
    for i, frame in enumerate(frames):
        alone = read(frame, None, {})
        assert_array_equal(batch.series(i), alone.values)
        assert_array_equal(ahead[i], future_axis(alone, 5).stamps)


@pytest.mark.parametrize("freq", ["D", "h", "W", "MS"])
@pytest.mark.parametrize("seed", range(5))
def test_random_absences_stay_gaps_and_many_are_warned_of(freq, seed):
    order = 2 + np.random.default_rng(seed).permutation(SIZE - 3)
    check(dates(freq), order[:20])
    with pytest.warns(jt.SeriesWarning, match=r"many gaps.*50 of 120 times have no row"):
        check(dates(freq), order[:50])
