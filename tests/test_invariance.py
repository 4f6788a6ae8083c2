"""No number depends on how labelled data are laid out, and labels come back as they came in."""

import inspect
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series
from tests.quick_forecasts import quick_auto_forecast

AR1, SIZE, NAMES = jt.ARIMA((1, 0, 0)), 120, ["a", "b"]
PARAMS = AR1.params(ar=0.5, mean=20.0)
Y, OTHER = (20 + np.stack([arma_series(i + j, SIZE, [0.6]) for i in (0, 1)]) for j in (0, 2))
X = arma_series(4, SIZE + 2)[:, None]
WALK, NOISE = jt.ARIMA((1, 1, 0)), jt.ARIMA((0, 0, 0))
DAYS = pd.date_range("2021", periods=SIZE + 2)
TINY = {"max_p": 1, "max_q": 0, "cov": None}

# Each takes the data, a second batch, regressors, and the regressors' next two rows.
CALLS = {
    "acf": lambda y, *_: jt.acf(y, 3),
    "adf": lambda y, *_: jt.adf(y, 1).statistic,
    "arch_test": lambda y, *_: jt.arch_test(y, 2).statistic,
    "auto_arima": lambda y, *_: jt.auto_arima(y, **TINY).forecast(2).mean,
    "auto_forecast": lambda y, *_: quick_auto_forecast(y, 2, period=1).upper,
    "autocovariance": lambda y, *_: jt.autocovariance(y, 3),
    "backtest": lambda y, *_: jt.backtest(AR1, y, origins=2).mean,
    "beveridge_nelson": lambda y, *_: jt.beveridge_nelson(WALK, WALK.params(ar=0.5), y).cycle,
    "box_pierce": lambda y, *_: jt.box_pierce(y, 3).statistic,
    "ccf": lambda y, other, *_: jt.ccf(y, other, 2),
    "cochrane_orcutt": lambda y, _, x, future: jt.cochrane_orcutt(y, x).predict(future).mean,
    "combine": lambda y, other, *_: (
        jt.combine([jt.fit(AR1, x).forecast(2) for x in (y, other)]).upper
    ),
    "compound": lambda y, *_: jt.compound(y, 2),
    "correlogram": lambda y, *_: jt.correlogram(y, 3).acf,
    "covariance": lambda y, *_: jt.covariance(AR1, PARAMS, y, cov="opg"),
    "describe": lambda y, *_: jt.describe(y).skewness,
    "detrend": lambda y, *_: jt.detrend(y),
    "diebold_mariano": lambda y, other, *_: jt.diebold_mariano(y, other).statistic,
    "diff": lambda y, *_: jt.diff(y),
    "durbin_watson": lambda y, *_: jt.durbin_watson(y).statistic,
    "eacf": lambda y, *_: jt.eacf(y, 1, 1).values,
    "engle_granger": lambda y, _, x, __: jt.engle_granger(y, x, 1).statistic,
    "filter_state": lambda y, *_: jt.forecast(AR1, PARAMS, jt.filter_state(AR1, PARAMS, y), 2).mean,
    "fit": lambda y, _, x, future: jt.fit(AR1, y, x).forecast(2, future).upper,
    "fit_ar": lambda y, *_: jt.fit_ar(y, 1).residuals,
    "auto_ets": lambda y, *_: jt.auto_ets(y, cov=None).forecast(2).mean,
    "risk": lambda y, *_: jt.risk(AR1, PARAMS, y).var,
    "forecast": lambda y, *_: jt.forecast(AR1, PARAMS, y, 2).mean,
    "fractional_diff": lambda y, *_: jt.fractional_diff(y, 0.3),
    "giacomini_white": lambda y, other, *_: jt.giacomini_white(y, other).statistic,
    "godfrey": lambda y, _, x, __: jt.godfrey(y, 2, x).statistic,
    "gph": lambda y, *_: jt.gph(y).d,
    "hp_filter": lambda y, *_: jt.hp_filter(y).cycle,
    "impute": lambda y, *_: jt.impute(AR1, PARAMS, 0, y),
    "jarque_bera": lambda y, *_: jt.jarque_bera(y).statistic,
    "kpss": lambda y, *_: jt.kpss(y).statistic,
    "lag": lambda y, *_: jt.lag(y),
    "lag_matrix": lambda y, *_: jt.lag_matrix(y, 1),
    "ljung_box": lambda y, *_: jt.ljung_box(y, 3).statistic,
    "local_whittle": lambda y, *_: jt.local_whittle(y).d,
    "loglik": lambda y, *_: jt.loglik(AR1, PARAMS, y),
    "mle": lambda y, *_: jt.mle(AR1, y).loglik,
    "ndiffs": lambda y, *_: jt.ndiffs(y),
    "nsdiffs": lambda y, *_: jt.nsdiffs(y, 4),
    "ols": lambda y, _, x, __: jt.ols(y, x).residuals,
    "order_table": lambda y, *_: jt.order_table(y, 1, 0).loglik,
    "pacf": lambda y, *_: jt.pacf(y, 3),
    "periodogram": lambda y, *_: jt.periodogram(y).power,
    "phillips_perron": lambda y, *_: jt.phillips_perron(y).statistic,
    "residuals": lambda y, *_: jt.residuals(AR1, PARAMS, y),
    "returns": lambda y, *_: jt.returns(y),
    "simulate": lambda y, *_: jt.simulate(AR1, PARAMS.replace(sigma2=0.0), 0, 2, after=y),
    "smooth": lambda y, *_: jt.smooth(AR1, PARAMS, y).mean,
    "Fit.apply": lambda y, other, *_: jt.fit(AR1, other).apply(y).loglik,
    "Fit.predict": lambda y, *_: jt.fit(AR1, y).predict(SIZE - 3, SIZE + 1).mean,
}
# These take two batches, of which either may have ids but no times.
PAIRS = {name: CALLS[name] for name in ("ccf", "combine", "diebold_mariano", "giacomini_white")}
PAIRS |= {
    "Fit.apply": CALLS["Fit.apply"],
    "likelihood_ratio": lambda y, other: (
        jt.likelihood_ratio(jt.ols(y), jt.fit(AR1, other)).statistic
    ),
}
# Each takes the data, and a function that gives values for "a" and "b" their ids.
BY_SERIES = {
    "combine(weights=)": lambda y, each: (
        jt.combine(
            [jt.fit(model, y).forecast(2) for model in (AR1, NOISE)], [each(1, 3), each(2, 1)]
        ).mean
    ),
    "fit(fixed=)": lambda y, each: jt.fit(AR1, y, fixed={"ar1": each(0.1, 0.9)}).loglik,
    "fractional_diff(d=)": lambda y, each: jt.fractional_diff(y, each(0.1, 0.4)),
    "mle(fixed=)": lambda y, each: jt.mle(AR1, y, fixed={"ar1": each(0.1, 0.9)}).loglik,
    "Fit.append": lambda y, each: jt.fit(AR1, y).append(each(15.0, 25.0)).loglik,
    "Forecast.accuracy": lambda y, each: jt.fit(AR1, y).forecast(1).accuracy(each(15, 25)).mae,
    "OrderTable.fit": lambda y, each: jt.order_table(y, 1, 0).fit(each(0, 1)).loglik,
}


@st.composite
def layouts(draw):
    """A way to lay out a batch: the library, long or wide, and the order of rows and columns."""
    names, seed = draw(st.permutations(NAMES)), draw(st.integers(0, 99))
    is_long, library = draw(st.booleans()), draw(st.sampled_from(["pandas", "index", "polars"]))

    def lay_out(frame, is_long=is_long):
        if "a" in frame:
            frame = frame[["ds", *names]]
            frame = frame.melt("ds", var_name="unique_id", value_name="y") if is_long else frame
        frame = frame.sample(frac=1, random_state=seed)
        frame = frame[frame.columns[::-1]] if is_long and seed % 2 else frame
        if library == "polars":
            return pl.from_pandas(frame)
        return (
            frame.set_index([x for x in ("unique_id", "ds") if x in frame])
            if library == "index"
            else frame
        )

    return lay_out, NAMES if is_long else names


@st.composite
def calendars(draw):
    freq = draw(st.sampled_from(["MS", "QE", "B", "W-WED", "SMS", "h", "bh", None]))
    # pandas 2 takes its zones from pytz, which has no summer time after 2037.
    shift = draw(st.integers(0, 20_000 if pd.__version__ >= "3" else 9_000))
    if freq is None:
        return pd.Index(shift + np.arange(SIZE + 2))
    zone = draw(st.sampled_from([None, "Europe/Berlin"]))
    start = pd.Timestamp("1981-01-01 09:00") + pd.Timedelta(days=shift)
    return pd.date_range(start, periods=SIZE + 2, freq=freq, tz=zone)


def by_series(result, names, times):
    """The numbers with a row for "a" and one for "b". Any times must be those given."""
    if isinstance(result, np.ndarray):
        return result[np.argsort(names)]
    frame = result.to_pandas() if isinstance(result, pl.DataFrame) else result
    frame = frame.reset_index() if frame.index.name else frame
    if "ds" in frame:
        assert frame.ds.dtype == times.dtype and frame.ds.isin(times).all()
    if "unique_id" in frame:
        return np.stack([frame[frame.unique_id == name].iloc[:, -1] for name in NAMES])
    return frame[NAMES].to_numpy().T


@cache
def plain(name):
    return CALLS[name](Y, OTHER, X[:SIZE], X[SIZE:])


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=6)
@given(layouts(), layouts(), calendars())
def test_the_layout_changes_no_number(name, first, second, times):
    (lay_out, names), (lay_out_other, _) = first, second
    y, other = (pd.DataFrame({"ds": times[:SIZE], "a": x[0], "b": x[1]}) for x in (Y, OTHER))
    y, x = lay_out(y), lay_out_other(pd.DataFrame({"ds": times, "x": X[:, 0]}))
    if name == "Fit.predict" and times.dtype.kind == "i":
        result = jt.fit(AR1, y).predict(times[SIZE - 3], times[SIZE + 1]).mean
    else:
        future = lay_out_other(pd.DataFrame({"ds": times, "x": X[:, 0]})[SIZE:])
        result = CALLS[name](y, lay_out_other(other), x, future)
    assert isinstance(result, np.ndarray | type(y))
    found = by_series(result, names, times)
    assert_allclose(found, np.reshape(plain(name), found.shape), rtol=1e-6, atol=1e-9)


def dated(values):
    return pd.DataFrame({"ds": DAYS[:SIZE], "a": values[0], "b": values[1]})


@pytest.mark.parametrize("name", PAIRS)
@settings(max_examples=4)
@given(layouts(), st.sampled_from(["pandas", "polars", "list"]))
def test_ids_meet_where_only_one_input_has_times(name, layout, kind):
    (lay_out, names), second = layout, Y if name == "likelihood_ratio" else OTHER
    expected = PAIRS[name](Y, second)
    for order in ("ab", "ba"):

        def undated(values, order=order):
            columns = {x: values[NAMES.index(x)] for x in order}
            if kind == "list":
                return [pd.Series(column, name=x) for x, column in columns.items()]
            return (pd if kind == "pandas" else pl).DataFrame(columns)

        for result, own in [
            (PAIRS[name](lay_out(dated(Y)), undated(second)), names),
            (PAIRS[name](undated(Y), lay_out(dated(second))), list(order)),
        ]:
            found = by_series(result, own, DAYS)
            assert_allclose(found, np.reshape(expected, found.shape), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", BY_SERIES)
@settings(max_examples=4)
@given(layouts(), st.sampled_from([dict, pd.Series]))
def test_the_order_of_a_value_for_each_series_changes_no_number(name, layout, kind):
    lay_out, names = layout
    expected = BY_SERIES[name](Y, lambda a, b: [[a], [b]] if "accuracy" in name else [a, b])
    for each in (lambda a, b: kind({"a": a, "b": b}), lambda a, b: kind({"b": b, "a": a})):
        found = by_series(BY_SERIES[name](lay_out(dated(Y)), each), names, DAYS)
        assert_allclose(found, np.reshape(expected, found.shape), rtol=1e-6, atol=1e-9)


def test_every_function_of_labelled_data_is_covered():
    functions = {x: f for x in jt.__all__ if inspect.isfunction(f := getattr(jt, x))}
    labelled = {x for x, f in functions.items() if "frame" in inspect.signature(f).parameters}
    # Its numbers come from the times themselves.
    assert labelled - {"calendar_effects"} <= set(CALLS)
