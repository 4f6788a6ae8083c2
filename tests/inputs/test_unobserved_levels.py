"""A shop that is shut on Sundays, with the weekday as a categorical regressor."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.inputs.future import read_with_future
from tests.oracles import arma_series

AR1 = jt.ARIMA((1, 0, 0))
DAYS = pd.date_range("2021-01-04", periods=133)
SHOP = pd.DataFrame({"ds": DAYS, "day": pd.Categorical(DAYS.day_name())})
SHOP["y"] = (20 + DAYS.day_of_week + arma_series(0, 133, [0.6])).where(DAYS.day_of_week < 6)
# The same regression by hand. Any numbers will do on Sundays.
DUMMIES = pd.get_dummies(SHOP.day, dtype=float).drop(columns=["Friday", "Sunday"]).to_numpy()
SHUT = DAYS.day_of_week == 6


def warns(text):
    return pytest.warns(jt.SeriesWarning, match=f"no value where 'day' is 'Sunday', so .*{text}")


def by_hand(end, steps, model=AR1):
    fit = jt.fit(model, SHOP.y[:end].to_numpy(), DUMMIES[:end])
    return np.where(SHUT[end:][:steps], np.nan, fit.forecast(steps, DUMMIES[end:][:steps]).mean)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_the_other_days_are_forecast(convert, tmp_path):
    jt.fit(AR1, convert(SHOP[:120]), "day").save(tmp_path / "fit.npz")
    fit, future = jt.load(tmp_path / "fit.npz"), SHOP[120:129]
    for exog in (convert(future), {"day": future.day.tolist()}):
        with warns("NaN at step 6") as caught:
            assert_allclose(fit.forecast(9, exog).mean["mean"], by_hand(120, 9), rtol=1e-6)
        assert len(caught) == 1
    with warns("step 6"):
        assert_allclose(fit.predict(120, 128, future).mean["mean"], by_hand(120, 9), rtol=1e-6)
    with pytest.raises(ValueError, match="has the level 'Sundae'"):
        fit.forecast(1, {"day": ["Sundae"]})


def test_data_that_end_on_a_sunday():
    expected = by_hand(118, 3)
    with warns("step 1"):
        found = jt.fit(AR1, SHOP[:119], "day").forecast(3, SHOP[119:]).mean["mean"]
    assert_allclose(found, expected, rtol=1e-6)
    blank = SHOP[:121].assign(y=SHOP.y[:118])
    with warns("step 1"):
        assert_allclose(jt.fit(AR1, blank, "day").forecast(3).mean["mean"], expected, rtol=1e-6)
    # An automatic forecast is always finite.
    with warns("the average level"):
        rows = read_with_future(blank, "day", None, 3, {})[1].exog[0]
    assert_allclose(rows, [DUMMIES[:118][~SHUT[:118]].mean(axis=0), *DUMMIES[119:121]])


def test_a_new_value_on_a_sunday_is_a_gap():
    fit, opened = jt.fit(AR1, SHOP[:120], "day"), SHOP.fillna({"y": 99.0})
    expected, gappy = fit.append(SHOP[120:]), fit.apply(SHOP)
    assert_allclose(expected.loglik, gappy.loglik, rtol=1e-13)
    with warns(r"taken as gaps \(2 of them\)"):
        assert fit.append(opened[120:]).loglik == expected.loglik
    with warns("19 of them"):
        assert fit.apply(opened).loglik == gappy.loglik


def test_least_squares_predicts_each_open_days_mean():
    means = SHOP[:120].groupby(DAYS.day_of_week[:120]).y.mean()
    with warns("steps 6, 13"):
        found = jt.ols(SHOP[:120], "day").predict(SHOP[120:]).mean
    assert_array_equal(found.ds, DAYS[120:])
    assert_allclose(found["mean"], means[DAYS.day_of_week[120:]])
