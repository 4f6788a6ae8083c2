"""Two inputs that both have labels meet by them."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.inputs.future import read_future
from jaxts.inputs.reading import read
from tests.oracles import arma_series, with_gaps

AR1 = jt.ARIMA((1, 0, 0))
SLOPE = AR1.params(ar=0.5, beta=[3.0])
DAYS = pd.bdate_range("2021-01-04", periods=140)
X = pd.DataFrame({"x": arma_series(1, 140)}, DAYS)
Y = (3 * X.x + 0.1 * arma_series(0, 140, [0.6]))[:120]


def slopes(y, x):
    return jt.ols(y, x).coef["x"]


def test_a_list_of_series_meets_regressors_by_time():
    for x in (X, X[::-1], X[:120], [X, X[::-1]], pl.from_pandas(X.rename_axis("ds").reset_index())):
        assert_allclose(slopes([Y, Y[30:]], x), [slopes(Y, X), slopes(Y[30:], X)])
    assert_allclose(slopes([Y.to_numpy(), Y[::-1]], X[:120]), slopes(Y, X))
    with pytest.raises(ValueError, match="needs"):
        slopes([Y, Y[30:].to_numpy()], X[:120])
    found = jt.forecast(AR1, SLOPE, [Y, Y[30:90]], X, 2, future_exog=X).mean
    assert_allclose(found[1], jt.forecast(AR1, SLOPE, Y[30:90], X, 2, future_exog=X).mean)


def test_rows_with_only_an_index_meet_by_it():
    y, x = Y.reset_index(drop=True), X.reset_index(drop=True)
    assert_allclose(slopes(y[30:], x[::-1]), slopes(Y[30:], X))
    frame = pd.DataFrame({"ds": DAYS[:120], "y": y}).sample(frac=1, random_state=0)
    assert_allclose(slopes(frame, x[:120]), slopes(Y, X))


def test_zones_meet_at_the_same_instant():
    hours = pd.date_range("2021-10-29", periods=140, freq="h", tz="Europe/Berlin")
    days = pd.date_range("2021-10-01", periods=140, tz="Europe/Berlin")
    for times in (hours, days):
        y, x = Y.set_axis(times[:120]), X.set_axis(times.tz_convert("Asia/Tokyo"))
        assert_allclose(slopes(y, x), slopes(Y, X))
        assert_allclose(jt.ccf(y, x.x[:120], 1), jt.ccf(Y, X.x[:120], 1))
    with pytest.raises(ValueError, match="cannot be matched"):
        slopes(Y, X.reset_index(drop=True).rename_axis("day"))


def test_residuals_meet_regressors_by_time():
    regression = jt.ols(Y)
    assert_allclose(slopes(regression, X[::-1]), slopes(Y, X))


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_a_padded_series_takes_the_shared_rows_of_its_own_times(convert, x64):
    y, x = Y.to_numpy(), X.to_numpy()
    batch = convert(np.stack([y, with_gaps(y, 117, 118, 119)]))
    found = jt.forecast(AR1, SLOPE, batch, x[:120], 5, future_exog=x[120:125]).mean
    for row, end in zip(found, (120, 117), strict=True):
        alone = jt.forecast(AR1, SLOPE, y[:end], x[:end], 5, future_exog=x[end : end + 5])
        assert_allclose(row, alone.mean)


def test_series_that_end_apart():
    wide = pd.DataFrame({"a": Y, "b": Y[:117]})
    for future in (X[120:123], X.to_numpy()[120:123], {"x": X.x[120:123].tolist()}):
        rows = read_future(read(wide, X, {}), future, 3).exog[..., 0]
        assert_array_equal(rows, [X.x[120:123], X.x[117:120]])
    long = wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id").dropna()
    with pytest.raises(ValueError, match="end at different times"):
        read_future(read(long, X, {}), X.to_numpy()[120:123], 3)


def test_each_forecast_uses_the_row_of_the_date_that_it_shows():
    with pytest.raises(ValueError, match="'x' has no row for 2021-06-21"):
        jt.forecast(AR1, SLOPE, Y, X, 4, future_exog=X[123:])
    holiday = X.drop(DAYS[121])
    found = jt.forecast(AR1, SLOPE, Y, X, 4, future_exog=holiday).mean
    plain = jt.forecast(AR1, SLOPE, Y, X, 4, future_exog=holiday[120:124].to_numpy()).mean
    assert found.index.equals(holiday.index[120:124])
    assert_array_equal(found, plain)
    daily = pd.date_range("2021", periods=140)
    panel = read(Y.set_axis(daily[:120]), X.set_axis(daily), {})
    with pytest.raises(ValueError, match="no row for 2021-05-02"):
        read_future(panel, X.set_axis(daily).drop(daily[121]), 4)


def test_jax_arrays_among_frames_keep_their_rows(x64):
    params, order = (
        AR1.params(ar=jnp.array([0.5]), beta=[3.0]),
        np.random.default_rng(0).permutation(120),
    )
    expected = jt.forecast(AR1, SLOPE, Y, X, 2, future_exog=X).mean
    assert_allclose(jt.forecast(AR1, params, Y, X, 2, future_exog=X[::-1]).mean, expected)
    rows = jnp.asarray(X.to_numpy())
    found = jt.forecast(AR1, params, Y.iloc[order], rows[order], 2, future_exog=rows[120:122])
    assert_allclose(found.mean, expected)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: jt.diebold_mariano(a, b).statistic,
        lambda a, b: jt.giacomini_white(a, b).statistic,
        lambda a, b: np.asarray(jt.ccf(a, b, 2)).T,
    ],
)
def test_functions_of_two_inputs(function):
    first = pd.DataFrame({name: arma_series(i, 140) for i, name in enumerate("ab")}, DAYS)
    second = pd.DataFrame({"a": 2 * arma_series(2, 140), "b": arma_series(3, 140) / 2}, DAYS)
    expected = [function(first[name], second[name]) for name in "ab"]
    assert_allclose(function(first, second[["b", "a"]][::-1]), expected)
    assert_allclose(function(first.a, second)[0], expected[0])
    assert_allclose(function(first[:100], second[20:]), function(first[20:100], second[20:100]))
    plain, other = first.reset_index(drop=True), second.reset_index(drop=True)
    assert_allclose(function(plain, other[::-1]), expected)
    with pytest.raises(ValueError, match="Only one of the two inputs has the series 'b'"):
        function(first, second.rename(columns={"b": "c"}))
    for wrong in (second[::5], second.shift(1, "h")):
        with pytest.raises(ValueError, match="their times differ"):
            function(first, wrong)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_a_categorical_regressor_gives_named_dummies(convert):
    codes = np.arange(124) % 3
    frame = pd.DataFrame({"ds": DAYS[:124], "promo": pd.Categorical(codes.astype(str), [*"0123"])})
    frame["y"] = np.array([0, 10, -5])[codes] + 0.01 * arma_series(0, 124)
    panel = read(convert(frame[:120]), "promo", {})
    assert panel.regressors == ("promo[1]", "promo[2]")
    assert_allclose(jt.ols(panel).params, [0, 10, -5], atol=0.01)
    future = frame[120:].drop(columns="y")
    for rows in (
        convert(future[::-1]),
        convert(future.astype({"promo": int})),
        {"promo": codes[120:]},
    ):
        assert_array_equal(read_future(panel, rows, 4).exog[0], np.eye(3)[codes[120:], 1:])
    for rows in (convert(future.assign(promo="3")), {"promo": [0, 1, 2, 3]}):
        with pytest.raises(ValueError, match="level '3', but the fit saw only '0', '1', '2'"):
            read_future(panel, rows, 4)
    with pytest.raises(ValueError, match="categorical"):
        read_future(panel, codes[120:], 4)
