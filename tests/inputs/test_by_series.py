"""A value for each series meets the series by id, in whatever form it names them."""

import tracemalloc
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.inputs.alignment import by_series
from jaxts.inputs.reading import read
from tests.oracles import arma_series

AR1, WALK, SIZE = jt.ARIMA((1, 0, 0)), jt.ARIMA((0, 1, 0)), 120
DAYS = pd.date_range("2021", periods=SIZE, name="ds")
WIDE = pd.DataFrame({x: 20 + arma_series(i, SIZE, [0.6]) for i, x in enumerate("ab")}, DAYS)
LONG = WIDE.reset_index().melt("ds", var_name="unique_id", value_name="y")
HELD = pd.Series({"b": 0.9, "z": 0.5, "a": 0.1})
FORMS = {
    "Series": HELD,
    "mapping": HELD.to_dict(),
    "named index": HELD.rename_axis("unique_id"),
    "frame": HELD.to_frame(),
    "row": HELD.to_frame().T,
    "Polars": pl.DataFrame({"unique_id": list(HELD.index), "ar1": HELD.to_numpy()}),
}


@pytest.mark.parametrize("form", FORMS)
def test_fixed_values(form):
    for y in (WIDE, pl.from_pandas(LONG[::-1]), [WIDE.a, WIDE.b]):
        assert_array_equal(jt.fit(AR1, y, fixed={"ar1": FORMS[form]}).coef["ar1"], [0.1, 0.9])
    assert jt.fit(AR1, WIDE.b, fixed={"ar1": FORMS[form]}).coef["ar1"] == 0.9


def test_values_that_are_traced(x64):
    def total(b):
        return jt.fractional_diff(WIDE, {"b": b, "a": 0.0})[:, 1].sum()

    # The second value is y[1] - d y[0].
    value, slope = jax.value_and_grad(total)(1.0)
    assert_allclose([value, slope], [WIDE.iloc[1].sum() - WIDE.b.iloc[0], -WIDE.b.iloc[0]])
    with pytest.raises(TypeError, match="have no ids"):
        jt.mle(AR1, jnp.asarray(WIDE.T), fixed={"ar1": HELD.to_dict()})


def test_what_counts_as_ids():
    def ordered(values, columns):
        return list(by_series(values, read(WIDE.set_axis(columns, axis=1), None, {}), "x"))

    assert ordered(pd.Series([1, 2]), ["b", "a"]) == [1, 2]
    assert ordered(pd.Series([1, 2], [3, 8]), ["b", "a"]) == [1, 2]
    assert ordered(pd.Series([1, 2]), [1, 2]) == [1, 2]
    assert ordered(pd.Series([1, 2]), ["1", "0"]) == [1, 2]
    with pytest.warns(UserWarning, match="read as the series' ids"):
        assert ordered(pd.Series([1, 2]), [1, 0]) == [2, 1]
    assert ordered({7: 1, 5: 2}, ["5", "7"]) == [2, 1]
    for values, columns, cause in [
        (HELD[["b", "z"]], ["a", "b"], "none for the series 'a'"),
        (pd.Series([1, 2], [1, 0]), ["a", "b"], "none for the series 'a'"),
        (pd.Series([1, 2], [10, 30]), [10, 20], "none for the series 20"),
        (HELD[["a", "b", "a"]], ["a", "b"], "the id 'a' twice"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ordered(values, columns)
    bare = read(WIDE.to_numpy().T, None, {})
    assert by_series(HELD, bare, "x") is HELD
    assert by_series(pd.Series({1: 5, 0: 6}).rename_axis("unique_id"), bare, "x") == [6, 5]


def test_ids_of_several_columns_meet_by_the_columns_names():
    long = LONG.assign(shop=LONG.unique_id.map({"a": 1, "b": 2}))
    long = long.assign(item=3 - long.shop).drop(columns="unique_id")
    one, other = (jt.fit(WALK, long, id_col=x) for x in (["shop", "item"], ["item", "shop"]))
    last = WIDE.iloc[-1].to_numpy()
    assert_allclose(jt.combine([one.forecast(1), other.forecast(1)]).mean["mean"], last)
    values = long.groupby(["item", "shop"]).y.last()
    for given in (values, values.reset_index(), values.droplevel("item")):
        assert_array_equal(by_series(given, one._state.panel, "x"), last)
    assert_allclose(one.append(values + 1).forecast(1).mean["mean"], last + 1)


def test_undated_and_dated_forecasts_combine_by_id():
    undated = jt.fit(WALK, WIDE[["b", "a"]].reset_index(drop=True)).forecast(2)
    dated = jt.fit(WALK, WIDE + 2).forecast(2)
    listed = jt.fit(WALK, [WIDE.b + 1, WIDE.a + 1]).forecast(2)
    last = WIDE.iloc[-1]
    for members in ([undated, dated], [dated, undated], [undated, listed, dated]):
        assert_allclose(jt.combine(members).mean[["a", "b"]], [last + 1] * 2)
    weights = pd.DataFrame({"a": [1, 0], "b": [0, 1]})
    for given in (weights, weights.T, weights.to_dict("list"), weights.to_dict("records")):
        assert_allclose(jt.combine([undated, dated], given).mean.iloc[0], [last.b + 2, last.a])
    with pytest.raises(ValueError, match="different times"):
        jt.combine([undated, dated, jt.fit(WALK, WIDE[:-1]).forecast(2)])
    with pytest.raises(ValueError, match="weights must have shape"):
        jt.combine([undated, dated], HELD[["a", "b"]])


def test_each_series_keeps_its_own_transform():
    wide = WIDE.assign(a=np.exp(np.cumsum(WIDE.a - 20) / 5))
    fit = jt.fit(WALK, wide, transform="auto")
    assert fit.power[0] != fit.power[1]
    expected = pd.DataFrame({x: fit[x].transform(wide[x].to_numpy()) for x in "ba"}, DAYS)
    for part in (
        lambda x: x[["b", "a"]][:2],
        lambda x: x[["b", "a"]].iloc[0],
        lambda x: x[["b", "a"]][:2].T,
        lambda x: x.b,
    ):
        found = fit.transform(part(wide))
        assert type(found) is type(part(wide))
        assert_allclose(found, part(expected))
        assert_allclose(fit.inverse_transform(found), part(wide))
    assert_allclose(fit.transform({"b": wide.b})["b"], expected.b)
    long = pl.from_pandas(wide.reset_index().melt("ds", var_name="unique_id")[::-1])
    assert_allclose(fit.transform(long)["value"], [*expected.a, *expected.b])
    numbered = wide.set_axis(pd.Index([1, 2], name="shop"), axis=1)
    by_number = jt.fit(WALK, numbered, transform="auto").transform
    assert_allclose(by_number(numbered[[2, 1]].iloc[0]), expected.iloc[0])
    assert_allclose(by_number(numbered[[2, 1]].reset_index(drop=True)[1:3]), expected[1:3])
    assert isinstance(jt.fit(WALK, wide, transform="log").transform(wide), np.ndarray)
    with pytest.raises(ValueError, match="no series 'c'"):
        fit.transform(wide.rename(columns={"b": "c"}))


def test_new_values_and_outcomes(tmp_path):
    new = pd.Series({"b": 2.0, "a": 1.0})
    jt.fit(WALK, [WIDE.a, WIDE.b]).save(tmp_path / "fit.npz")
    fit, listed = jt.fit(WALK, WIDE), jt.load(tmp_path / "fit.npz")
    assert_allclose(fit.forecast(1).accuracy(new).mae, WIDE.iloc[-1] - [1, 2])
    for given in (new, new.to_dict(), [pd.Series([2.0], name="b"), pd.Series([1.0], name="a")]):
        assert_allclose(listed.append(given).append(given).forecast(1).mean, [[1], [2]])
    # The keys say whose values they are, whatever the Series are called.
    renamed = {"a": pd.Series([1.0], name="b"), "b": pd.Series([2.0], name="a")}
    assert_allclose(fit.append(renamed).forecast(1).mean, [[1, 2]])
    with pytest.raises(ValueError, match="no series 'c'"):
        fit.apply([WIDE.b, WIDE.a.rename("c")])


def test_future_regressors_by_id():
    x = pd.DataFrame({"x": arma_series(5, SIZE)}, DAYS)
    fit, rows = jt.fit(AR1, WIDE, x), pd.DataFrame({"b": [3.0, 4.0], "a": [1.0, 2.0]})
    expected = fit.forecast(2, np.array([[1.0, 2.0], [3.0, 4.0]])[..., None]).mean
    for given in (rows, rows.T, rows.to_dict("list"), pl.from_pandas(rows)):
        assert_allclose(fit.forecast(2, {"x": given}).mean, expected)
    assert_allclose(fit.forecast(1, {"x": rows.iloc[0]}).mean, expected[:1])
    with pytest.raises(ValueError, match="one long frame"):
        fit.forecast(2, {"x": rows.set_axis(expected.index)})


def test_regressors_that_have_ids_but_no_times():
    fit = jt.fit(AR1, WIDE, pd.DataFrame({"x": arma_series(5, SIZE)}, DAYS))
    y, x = pd.Series({"b": 22.0, "a": 21.0}), pd.Series({"b": 2.0, "a": 1.0})
    rows = np.array([1.0, 2.0])[:, None, None]
    for exog in (x.to_frame("x"), {"x": x}, pl.DataFrame({"unique_id": ["b", "a"], "x": [2, 1]})):
        assert_allclose(fit.forecast(1, exog).mean, fit.forecast(1, rows).mean)
        assert_allclose(fit.append(y, exog).loglik, fit.append([[21.0], [22.0]], rows).loglik)
        # Two rows for two series are not two steps.
        with pytest.raises(ValueError, match="2 future rows"):
            fit.append({"a": [1.0, 1.0], "b": [2.0, 2.0]}, exog)
    assert fit["a"].append(y, [1.0]).loglik == fit["a"].append(21.0, [1.0]).loglik


def test_row_numbers_are_not_taken_for_integer_ids():
    wide, x = WIDE.set_axis([2, 1], axis=1), pd.DataFrame({"x": arma_series(5, SIZE)}, DAYS)
    fit, future = jt.fit(AR1, wide, x), pd.DataFrame({"x": [0.0, 5.0, 7.0]})[1:]
    for exog in (future, {"x": future.x}):
        assert_allclose(fit.forecast(2, exog).mean, fit.forecast(2, [5.0, 7.0]).mean)


def test_named_series_meet_the_ids_of_long_regressors():
    long = LONG.assign(y=LONG.y + np.tile(arma_series(5, SIZE), 2)).rename(columns={"y": "x"})
    expected = jt.ols(WIDE, long).params
    assert_allclose(jt.ols([WIDE.b, WIDE.a], long).params, expected[::-1])
    assert_allclose(jt.ols(WIDE.b, long).params, expected[1])


def test_masks_and_restrictions():
    fit = jt.fit(AR1, WIDE)
    assert fit[pd.Series({"b": True, "a": False})].ids.tolist() == ["b"]
    assert fit[fit.ids[::-1]].ids.tolist() == ["b", "a"]
    matrix = pd.DataFrame(np.eye(3)[:2], ["memory", "level"], fit.names)
    found = fit.wald(matrix, pd.Series({"level": 20, "memory": 0.6}))
    assert_allclose(found.statistic, fit.wald({"ar1": 0.6, "mean": 20}).statistic)


def test_options_go_to_the_input_that_they_suit():
    long = LONG.set_axis(["day", "shop", "sales"], axis=1)
    options = {"id_col": "shop", "time_col": "day", "target_col": "sales"}
    assert_allclose(jt.ccf(WIDE[["b", "a"]], long, 1, **options), jt.ccf(WIDE, WIDE, 1)[["b", "a"]])
    assert_allclose(jt.ccf([WIDE.b, WIDE.a], long, 1, **options)[:, 1], 1)
    with pytest.raises(ValueError, match="id_col='store'"):
        jt.ccf(WIDE, long, 1, id_col="store")


def test_each_series_own_jax_regressors_follow_the_frames_rows(x64):
    x = np.stack([arma_series(i, SIZE) for i in (5, 6)])[..., None]
    params = AR1.params(ar=0.5, mean=20.0, beta=[1.0])
    found = jt.loglik(AR1, params, WIDE[::-1], jnp.asarray(x[:, ::-1]))
    assert_allclose(found, jt.loglik(AR1, params, WIDE, x))
    assert_allclose(jt.loglik(AR1, params, LONG[::-1], jnp.asarray(x)), found)


def test_dated_future_rows_beside_jax_regressors(x64):
    future = pd.DataFrame({"x": [2.0, 1.0]}, pd.to_datetime(["2021-05-02", "2021-05-01"]))
    found = jt.forecast(AR1, AR1.params(beta=[1.0]), WIDE, jnp.zeros(SIZE), 2, future_exog=future)
    assert_allclose(found.mean, [[1, 2]] * 2)


def test_smoothing_by_id():
    found = jt.hp_filter(WIDE, {"b": 10, "a": 1000}).trend
    assert_allclose(found.b, jt.hp_filter(WIDE.b, 10).trend)


def test_a_series_name_keeps_its_type():
    wide = WIDE.set_axis([7, 5], axis=1)
    assert jt.diff(wide[5]).name == jt.fit(WALK, wide).select(5).forecast(1).mean.name == 5


def test_a_look_up_allocates_nothing_for_the_other_series():
    chosen, count = jt.auto_arima(WIDE, max_p=1, max_q=0, cov=None), 20_000
    state = chosen._state.take(np.arange(count) % 2)
    labels = replace(state.panel.labels, ids=np.array([f"s{i}" for i in range(count)], object))
    fit = jt.Fit(replace(state, panel=replace(state.panel, labels=labels)))
    fit["s0"]
    tracemalloc.start()
    try:
        one, few, run = fit["s19999"], fit.select(["s5", "s2"]), fit[7:9]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * count
    assert_array_equal(one.candidates["score"], chosen["b"].candidates["score"])
    assert_array_equal([one.loglik, *few.loglik, *run.loglik], chosen.loglik[[1, 1, 0, 1, 0]])


def test_a_mask_from_a_table_of_results_is_in_order():
    fit = jt.fit(WALK, (WIDE * [1, 10]).set_axis([1, 0], axis=1))
    assert fit[fit.to_frame().sigma2 > 50].ids.tolist() == [0]


def test_members_meet_each_other_where_the_first_has_other_names():
    data = [WIDE.b.rename("u"), WIDE.a.rename("v")], WIDE[["b", "a"]], WIDE
    combined = jt.combine([jt.fit(WALK, y).forecast(1) for y in data])
    assert_allclose(combined.mean[:, 0], WIDE[["b", "a"]].iloc[-1])


def test_names_that_partly_agree_are_not_taken_in_order():
    fit, other = jt.fit(WALK, [WIDE.b, WIDE.a]), [WIDE.a, WIDE.b.rename("c")]
    with pytest.raises(ValueError, match="no series 'c'"):
        fit.apply(other)
    with pytest.raises(ValueError, match="the series 'b'"):
        jt.combine([fit.forecast(1), jt.fit(WALK, other).forecast(1)])


def test_frames_that_name_no_series_are_transformed_by_row():
    y = np.exp(np.cumsum(WIDE.a - 20) / 5), WIDE.b
    fit = jt.fit(WALK, pd.DataFrame(np.transpose(y)), transform="auto")
    rows = np.array([[10.0, 11, 12], [100, 110, 120]])
    assert_allclose(fit.transform(pd.DataFrame(rows)), fit.transform(rows))
    values = LONG.set_index(["unique_id", "ds"]).y[::-1]
    assert_allclose(jt.fit(WALK, LONG, transform="log").transform(values), np.log(values))


def test_append_takes_regressors_by_id():
    fit = jt.fit(WALK, LONG.assign(x=np.arange(2 * SIZE) % 3), "x", fixed={"x": 2.0})
    later = fit.append({"a": 10.0, "b": 20.0}, {"x": {"b": 1.0, "a": 0.0}})
    assert_allclose(later.forecast(1, {"x": [0.0]}).mean["mean"], [10, 18])
