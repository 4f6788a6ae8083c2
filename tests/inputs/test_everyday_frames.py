"""Inputs as they come from `read_csv`, warehouses and notebooks."""

from datetime import timedelta
from io import StringIO

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.inputs.extending import extend, match_series, read_like
from jaxts.inputs.future import read_future
from jaxts.inputs.reading import read
from tests.oracles import arma_series

AR1 = jt.ARIMA((1, 0, 0))
PARAMS = AR1.params(ar=0.5)
DAYS = pd.date_range("2020-12-01", periods=63)
MONTHS = pd.date_range("2015-01-01", periods=63, freq="MS")
WIDE = pd.DataFrame({"a": arma_series(0, 63), "b": 100 + arma_series(1, 63)}, DAYS)
Y, X = WIDE.a.to_numpy(), WIDE.b.rename("x")


def next_time(y, **options):
    return jt.forecast(AR1, PARAMS, y, 1, **options).to_frame().iloc[0, -5]


def newest_first(times, name, library=pd):
    text = pd.DataFrame({name: times, "v": Y})[::-1].to_csv(index=False)
    return library.read_csv(StringIO(text))


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("date_key", DAYS.strftime("%Y%m%d")),
        ("Month", MONTHS.strftime("%Y%m")),
        ("fiscal_week", pd.date_range("2019-12-05", periods=63, freq="7D").strftime("%G%V")),
        ("when", MONTHS.strftime("%Y M%m")),
        ("when", MONTHS.strftime("%m-%Y")),
        ("when", DAYS.strftime("%a, %d %b %Y")),
        ("when", DAYS.strftime("%Y-%m-%d 12:00:00 UTC")),
        ("when", pd.period_range("2000", periods=63, freq="Q").strftime("Q%q %Y")),
    ],
)
def test_a_lone_column_of_dates_puts_the_rows_in_order(name, times, library):
    for options in ({}, {"target_col": "v"}):
        assert_allclose(read(newest_first(times, name, library), None, options).values, Y)


def test_numbers_that_only_share_a_name_with_times_stay_values():
    frame = pd.DataFrame({"day_sales": 200_001 + 97 * np.arange(63), "v": Y})
    assert read(frame, None, {}).ids.tolist() == ["day_sales", "v"]
    rounded = frame.assign(day_sales=200_000 + 100 * np.arange(63))
    assert read(rounded, None, {}).ids.tolist() == ["day_sales", "v"]
    laps = pd.DataFrame({"day": DAYS, "time": Y, "v": X.to_numpy()})[::-1]
    assert_array_equal(read(laps, None, {"target_col": "time"}).values, Y)
    assert_array_equal(read(laps, ["time"], {"target_col": "v"}).exog[:, 0], Y)
    assert_array_equal(read(pd.Series(Y, [f"sku{i:05}" for i in range(63)]), None, {}).values, Y)


@pytest.mark.parametrize("pattern", ["%m/%d/%y", "%d-%b-%y", "%Y-%j"])
def test_dates_in_an_unknown_format_are_not_passed_over(pattern):
    frame = newest_first(DAYS.strftime(pattern), "when")
    with pytest.raises(ValueError, match="date_format"):
        read(frame, None, {"target_col": "v"})
    assert_allclose(read(frame, None, {"target_col": "v", "date_format": pattern}).values, Y)


@pytest.mark.parametrize(
    ("times", "freq", "expected"),
    [
        (range(202101, 202113), "W", 202113),
        (range(202101, 202105), "Q", 202201),
        ([20203, 20204, 20211], "Q", 20212),
        ([2000, 2002, 2004], "Y", 2005),
        (DAYS[:20:2], timedelta(days=1), DAYS[19]),
        (DAYS[:20:2], "1d", DAYS[19]),
        (DAYS[:3], pd.Timedelta(hours=12), pd.Timestamp("2020-12-03 12:00")),
        (MONTHS[:20:2], pd.DateOffset(months=1), MONTHS[19]),
    ],
)
def test_other_ways_to_state_the_spacing(times, freq, expected):
    frame = pd.DataFrame({"ds": times, "y": Y[: len(times)]})
    assert next_time(frame, freq=freq) == expected


def test_months_that_end_on_their_last_nanosecond():
    ends = MONTHS.as_unit("ns") - pd.Timedelta(1, "ns")
    assert next_time(pd.Series(Y[:60], ends[:60])).date() == ends[60].date()


def test_the_levels_of_an_index():
    assert_array_equal(read(WIDE.stack(), None, {}).values, WIDE.to_numpy().T.ravel())
    parts = pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"])
    with pytest.raises(ValueError, match="levels 'year', 'month'"):
        read(pd.Series(Y, parts), None, {})


def test_regressors_in_a_dict_meet_by_time():
    panel = read(WIDE.a[:60], {"x": X[::-1]}, {})
    assert_array_equal(panel.exog[:, 0], X[:60])
    for future in ({"x": X[:59:-1]}, {"x": X}):
        assert_array_equal(read_future(panel, future, 3).exog.ravel(), X[60:])
    with pytest.raises(ValueError, match="no row for 2021-01-30"):
        read_future(panel, {"x": X[61:]}, 2)


def test_bare_new_values_take_the_regressors_of_their_own_times():
    panel = read(WIDE[:60], X, {})
    longer, _ = extend(panel, panel.widths, WIDE[60:62].to_numpy().T, X[::-1])
    assert_array_equal(longer.exog[:, 0], np.tile(X[:62], 2))
    with pytest.raises(ValueError, match="no row for 2021-01-30"):
        extend(panel, panel.widths, WIDE[60:62].to_numpy().T, X[61:])


def test_regressors_with_some_of_the_id_columns_serve_every_series_that_agrees():
    prices = WIDE.rename_axis("ds").reset_index().melt("ds", var_name="shop", value_name="x")
    sales = prices[prices.ds < DAYS[60]].merge(pd.DataFrame({"item": [1, 2]}), how="cross")
    panel = read(sales.rename(columns={"x": "y"}), prices, {"id_col": ["item", "shop"]})
    assert_array_equal(panel.exog[:, 0], panel.values)
    expected = WIDE[60:][["a", "b", "a", "b"]].T
    for future in (prices, prices[prices.ds >= DAYS[60]].drop(columns="ds")):
        assert_array_equal(read_future(panel, future, 3).exog[..., 0], expected)


def test_new_series_in_a_list_or_a_dict_keep_their_names_and_times():
    panel, late = read(WIDE[:60], None, {}), WIDE[61:]
    expected = WIDE.drop(DAYS[60]).reindex(DAYS).to_numpy().T.ravel()
    for new in ([late.b, late.a], {"b": late.b, "a": late.a}):
        assert_array_equal(extend(panel, panel.widths, new, None)[0].values, expected)
    assert extend(panel, panel.widths, late.b, None)[0].widths.tolist() == [60, 63]
    swapped = [WIDE.b, WIDE.a]
    assert match_series(panel, read_like(panel, swapped, None, {}), swapped).tolist() == [1, 0]


def test_outcomes_meet_their_own_series():
    forecast = jt.forecast(AR1, PARAMS, WIDE[:60], 3)
    expected = (WIDE[60:] - forecast.mean).abs().mean()
    for actual in ([WIDE.b, WIDE.a], {"b": WIDE.b, "a": WIDE.a}, WIDE[60:].to_numpy()):
        assert_allclose(forecast.accuracy(actual).mae, expected)
    alone = jt.forecast(AR1, PARAMS, WIDE.b[:60], 3)
    assert_allclose(alone.accuracy(WIDE).mae, expected.b)
    with pytest.raises(ValueError, match="square array"):
        jt.forecast(AR1, PARAMS, WIDE[:60], 2).accuracy(WIDE[60:62].to_numpy())


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin", "America/New_York"])
@pytest.mark.parametrize("freq", ["MS", "W-MON", "5D"])
def test_local_midnights_that_were_turned_into_utc(zone, freq):
    times = pd.date_range("2020-01-01", periods=100, freq=freq, tz=zone).tz_convert("UTC")
    frame = pd.DataFrame({"ds": times, "y": np.resize(Y, 100)})
    for convert in (pd.DataFrame, pl.from_pandas):
        forecast = jt.forecast(AR1, PARAMS, convert(frame[:60]), 40)
        found = forecast.to_frame()["ds"]
        assert found.to_list() == times[60:].tolist() and found.dtype == convert(frame)["ds"].dtype
        assert forecast.accuracy(convert(frame)).nobs == 40


def test_one_bad_code_among_dates_is_named():
    frame = pd.DataFrame({"date_key": DAYS.strftime("%Y%m%d").astype(int), "v": Y})
    frame.loc[40, "date_key"] = 20210140
    for y in (frame, frame.set_index("date_key").rename_axis(None)):
        with pytest.raises(ValueError, match="row 40: 20210140 is not a date"):
            read(y, None, {})


def test_weeks_as_text():
    weeks = pd.date_range("2019-12-02", periods=64, freq="W-MON")
    frame = newest_first(weeks[:63].strftime("%G-%V"), "week")
    assert next_time(frame, date_format="%G-%V") == weeks[63]
    assert next_time(newest_first(weeks[:63].to_period("W"), "week")) == weeks[63]


@pytest.mark.parametrize(
    "ids",
    [pd.cut([1, 15], [0, 10, 20]), pd.interval_range(0.5, 2.5), MONTHS[:2].to_period("Q-JAN")],
)
def test_intervals_and_periods_are_saved_as_ids(ids, tmp_path):
    frame = pd.DataFrame({"unique_id": ids.repeat(63), "ds": DAYS.append(DAYS), "y": [*Y, *X]})
    jt.fit(AR1, frame).save(tmp_path / "fit.npz")
    found = jt.load(tmp_path / "fit.npz").to_frame().unique_id
    assert found.tolist() == list(ids) and found.dtype == ids.dtype


def test_a_regression_predicts_at_the_times_of_its_new_rows():
    predicted = jt.ols(3 * X + 0.01 * Y, X).predict({"x": X[10:13]}).mean
    assert_allclose(predicted[DAYS[10:13]], 3 * X[10:13], atol=0.1)
    prices = X.rename_axis("ds").reset_index().assign(shop=1)
    sales = prices[:60].merge(pd.DataFrame({"item": [2, 3]}), how="cross")
    sales["y"] = sales.pop("x") * sales.item + 0.01 * np.resize(Y, 120)
    predicted = jt.ols(sales, prices, id_col=["shop", "item"]).predict(prices[60:]).mean
    assert_allclose(predicted["mean"], np.outer([2, 3], X[60:]).ravel(), atol=0.1)


def test_a_dask_frame_finds_its_columns_as_a_local_one_does():
    dd = pytest.importorskip("dask.dataframe")
    frame = WIDE.rename_axis("date").reset_index().melt("date", var_name="item", value_name="sales")
    fits = jt.fit(AR1, dd.from_pandas(frame, 1), id_col="item")
    found = fits.forecast(1).compute(scheduler="synchronous")
    assert found.date.tolist() == [pd.Timestamp("2021-02-02")] * 2
    assert_allclose(found["mean"], jt.fit(AR1, WIDE).forecast(1).mean.iloc[0], rtol=1e-5)
