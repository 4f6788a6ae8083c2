"""Times that a library stores in its own way, or that lie far away, come back as they came in."""

import io
import sys
import zoneinfo
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxts as jt
from tests.conftest import DATA
from tests.oracles import arma_series

WALK, SIZE = jt.ARIMA((0, 1, 0)), 40
Y = arma_series(0, SIZE + 3)


def check_continues(times, path):
    frame = pd.DataFrame({"ds": times, "y": Y})
    jt.fit(WALK, frame[:SIZE]).save(path / "fit.npz")
    forecast = jt.load(path / "fit.npz").forecast(3)
    assert forecast.mean.ds.tolist() == frame.ds[SIZE:].tolist()
    assert forecast.accuracy(frame).nobs == 3
    return forecast.mean.ds


def through_parquet(times):
    file = io.BytesIO(pd.DataFrame({"ds": times}).to_parquet())
    return pd.read_parquet(file, dtype_backend="pyarrow").ds


@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Tokyo", "America/New_York", "+05:30"])
@pytest.mark.parametrize("freq", ["MS", "B", "h"])
def test_times_that_arrow_holds(zone, freq, tmp_path):
    times = through_parquet(pd.date_range("2021-03-13", periods=SIZE + 3, freq=freq, tz=zone))
    assert check_continues(times, tmp_path).dtype == times.dtype


def test_periods_and_categories_that_arrow_holds():
    months = pd.period_range("2021", periods=SIZE + 2, freq="M")
    halves = pd.Categorical(np.where(months.month > 6, "late", "early"))
    frame = pd.DataFrame({"month": months, "half": halves, "y": Y[: SIZE + 2]})
    stored = pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")
    found, expected = (jt.ols(x[:SIZE], "half").predict(x[SIZE:]).mean for x in (stored, frame))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("year", [5, 1500, 2222, 9990])
@pytest.mark.parametrize("freq", ["Y", "Q-MAR", "M", "W", "h"])
def test_far_periods(year, freq, tmp_path):
    periods = pd.period_range(pd.Period(year=year, month=6, day=1, freq=freq), periods=SIZE + 3)
    assert check_continues(periods, tmp_path).dtype == periods.dtype


def test_far_periods_as_ids(tmp_path):
    ids = pd.period_range("1500", periods=2, freq="Y")
    jt.fit(WALK, pd.DataFrame(dict.fromkeys(ids, Y))).save(tmp_path / "fit.npz")
    assert jt.load(tmp_path / "fit.npz").ids.tolist() == ids.tolist()


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("convert", [lambda x: x, pl.from_pandas, lambda x: arrow_backed(x)])
def test_nanoseconds_give_way_after_2262(zone, convert):
    years = pd.date_range("1980", periods=SIZE, freq="YS", tz=zone).as_unit("ns")
    forecast = jt.fit(WALK, convert(pd.DataFrame({"ds": years, "y": Y[:SIZE]}))).forecast(250)
    days = [(x.year, x.month, x.day, x.hour) for x in forecast.mean["ds"].to_list()]
    assert days == [(year, 1, 1, 0) for year in range(2020, 2270)]


def arrow_backed(frame):
    return frame.convert_dtypes(dtype_backend="pyarrow")


@pytest.fixture
def no_zone_database(monkeypatch):
    for name in ["tzdata", *(x for x in sys.modules if x.startswith("tzdata."))]:
        monkeypatch.setitem(sys.modules, name, None)
    zoneinfo.reset_tzpath([])
    zoneinfo.ZoneInfo.clear_cache()
    yield
    zoneinfo.reset_tzpath()


def test_without_a_database_of_zones(no_zone_database):
    def frame(step, zone):
        times = pl.datetime_range(datetime(2020, 3, 1), datetime(2020, 5, 1), step, eager=True)
        return pl.DataFrame({"when": times[: Y.size].dt.replace_time_zone(zone), "y": Y})

    for step, zone in [("1h", "UTC"), ("12h", "UTC"), ("1d", "UTC"), ("1d", "Etc/GMT-9")]:
        fit = jt.fit(WALK, frame(step, zone)[:SIZE])
        assert fit.forecast(3).mean["when"].equals(frame(step, zone)["when"][SIZE:])
        assert "from 2020-03-01" in str(fit.summary())
    with pytest.raises(ImportError, match=r"'Asia/Tokyo'\. Install the package tzdata"):
        jt.fit(WALK, frame("1d", "Asia/Tokyo")).forecast(1).to_frame()
    moved = frame("1d", "Europe/Berlin").with_columns(pl.col("when").dt.convert_time_zone("UTC"))
    with pytest.warns(jt.SeriesWarning, match="Install tzdata"):
        jt.acf(moved, 1, freq="rows")


def factors(header, keys):
    return io.StringIO("\n".join([f"{header},a,b", *map("{},{},{}".format, keys, Y, -Y)]))


MONTHS = pd.period_range("1926-07", periods=SIZE, freq="M").strftime("%Y%m")


@pytest.mark.parametrize("read_csv", [pd.read_csv, pl.read_csv])
def test_a_first_column_of_dates_needs_no_name(read_csv):
    frame = read_csv(factors("", MONTHS))
    fit = jt.fit(WALK, frame)
    assert fit.ids.tolist() == ["a", "b"]
    assert fit.forecast(1).mean["a"].to_list() == pytest.approx([Y[SIZE - 1]])
    assert "from 1926-07-01 to 1929-10-01" in str(fit.summary())
    y = pd.Series(Y[:SIZE], pd.to_datetime(MONTHS, format="%Y%m"))
    assert jt.ols(y + Y[3:], frame[::-1][list(frame.columns)[:2]]).names == ("const", "a")


@pytest.mark.parametrize(
    ("header", "keys", "name"),
    [
        ("key", MONTHS, "key"),
        ("Year", range(1927, 1967), "Year"),
        ("", range(1927, 1967), "Unnamed: 0"),
        ("", range(SIZE), "Unnamed: 0"),
    ],
)
def test_other_columns_that_look_like_times_are_named(header, keys, name):
    frame = pd.read_csv(factors(header, keys))
    with pytest.warns(jt.SeriesWarning, match=f"column '{name}' looks like times"):
        jt.acf(frame, 1)
    assert jt.acf(frame, 1, time_col=name).shape == (2, 3)


def test_a_regressor_that_looks_like_dates_is_named(recwarn):
    jt.ols(Y[:SIZE], pd.DataFrame({"year": range(1927, 1967)}))
    jt.acf(pd.DataFrame({"people": 192_600 + np.arange(SIZE) ** 2}), 1)
    assert not recwarn
    with pytest.warns(jt.SeriesWarning, match="'key' looks like times"):
        jt.ols(Y[:SIZE], pd.DataFrame({"key": MONTHS.astype(int)}))


def test_a_footer_is_blamed_before_the_blank_after_it():
    with pytest.raises(ValueError, match="row 40: 'Annual' is not a date"):
        jt.acf(pd.read_csv(factors("", [*MONTHS, "Annual", ""])))


@pytest.mark.skipif(not (DATA / "field").is_dir(), reason="the field data are absent")
@pytest.mark.parametrize(
    ("name", "options", "column", "day"),
    [
        ("FF_factors", {"skiprows": 3, "nrows": 1136}, "SMB", "2021-03-01"),
        ("NSEI", {}, "Close", "2021-06-10"),
        ("DCOILWTICO", {}, "DCOILWTICO", "2025-07-01"),
    ],
)
def test_finance_files_straight_from_read_csv(name, options, column, day):
    for more in ({}, {"index_col": 0}):
        frame = pd.read_csv(DATA / "field" / f"{name}.csv", **options, **more)
        params = WALK.params(sigma2=1.0)
        found = jt.forecast(WALK, params, frame, 1, target_col=column).to_frame()
        assert found.iloc[0, :2].tolist() == [pd.Timestamp(day), frame[column].iloc[-1]]
