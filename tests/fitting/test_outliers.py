"""A fit with outliers is the fit with those columns as regressors, and needs none passed."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series

AR1, N = jt.ARIMA((1, 0, 0)), 90
TIME = np.arange(N + 10)
SHAPES = np.column_stack([TIME == 20, TIME >= 40, (TIME >= 85) * 0.7 ** (TIME - 85.0)])
NOISE, X = arma_series(0, TIME.size, [0.4]), arma_series(1, TIME.size)[:, None]
Y = 5 + NOISE + SHAPES @ [9, -8, 10]
KINDS = ["additive", "level shift", "temporary change"]


@pytest.fixture(scope="module")
def pair():
    """A fit that found the outliers, and one that was given them."""
    y, both = (Y + 2 * X[:, 0])[:N], np.hstack([X, SHAPES])
    return jt.fit(AR1, y, X[:N], outliers=True), jt.fit(AR1, y, both[:N]), both


def test_the_nile_by_group_means():
    flow = pd.Series(jt.datasets.nile()["volume"], pd.Index(range(1871, 1971), name="year"))
    fit = jt.fit(jt.ARIMA((0, 0, 0)), flow, outliers=3.0)
    later = flow.loc[1899:].drop(1913).mean()
    table = fit.outliers.to_frame()
    assert table[["year", "kind"]].values.tolist() == [[1899, "level shift"], [1913, "additive"]]
    assert_allclose(table["size"], [later - flow.loc[:1898].mean(), flow[1913] - later])
    assert fit.names == ("mean", "level_shift[1899]", "additive[1913]", "sigma2")
    assert "level shift  1899  -242.23" in fit.summary()


def test_the_estimates_are_those_with_the_columns_given(pair):
    found, given, _ = pair
    assert found.outliers["position"].tolist() == [20, 40, 85]
    assert found.outliers["kind"].tolist() == KINDS
    assert_allclose([*found.coef.values(), found.aic], [*given.coef.values(), given.aic], 1e-6)
    ratios = [given.coef[x] / given.stderr[x] for x in ("x2", "x3", "x4")]
    assert_allclose(found.outliers["tvalue"], ratios, 1e-5)
    bare = jt.fit(AR1, (Y + 2 * X[:, 0])[:N], X[:N], outliers=True, cov=None)
    assert_allclose(bare.outliers["tvalue"], ratios, 0.05)


@pytest.mark.parametrize(
    "use",
    [
        lambda fit, x: fit.forecast(4, x[N:][:4]).upper,
        lambda fit, x: fit.predict(80, N + 1, x[N:][:2], dynamic=3).mean,
        lambda fit, x: fit.simulate(4, x[N:][:4], paths=5),
        lambda fit, x: fit.append(Y[N:][:3], x[N:][:3]).forecast(2, x[N + 3 :][:2]).mean,
        lambda fit, x: fit.append(Y[N:][:3], x[N:][:3]).refit().loglik,
        lambda fit, x: fit.append([np.nan, 1.0], x[N:][:2]).smooth().mean,
        lambda fit, x: fit.calibrate(2, origins=8, refits=2).forecast(2, x[N:][:2]).stderr,
        lambda fit, x: pickle.loads(pickle.dumps(fit)).forecast(2, x[N:][:2]).mean,
    ],
)
def test_the_outliers_go_on_by_themselves(pair, use):
    found, given, both = pair
    assert_allclose(use(found, X), use(given, both), rtol=1e-5, atol=1e-6)


def test_apply_leaves_them_out(pair):
    with pytest.warns(jt.SeriesWarning, match="before a shift.*use append"):
        other = pair[0].apply(NOISE[:30], X[:30])
    assert other.names == ("ar1", "mean", "x1", "sigma2") and not len(other.outliers)
    assert_allclose(other.loglik, jt.loglik(AR1, other.params, NOISE[:30], X[:30]))


def test_a_series_of_a_batch_is_as_it_is_alone(tmp_path):
    batch = [np.r_[np.nan, np.nan, 1e9 + Y], NOISE, [], 1e-80 * Y[:60], np.r_[Y, np.inf]]
    with pytest.warns(jt.SeriesWarning, match="2 of 5"), ThreadPoolExecutor(1) as pool:
        jt.fit(AR1, batch, outliers=True, executor=pool).save(tmp_path / "fit.npz")
    fit = jt.load(tmp_path / "fit.npz")
    assert fit.outliers["position"].tolist() == [22, 42, 87, 20, 40]
    assert np.isnan(fit.coef["outlier3"]).tolist() == [False, True, True, True, True]
    for i in (0, 1, 3):
        alone = jt.fit(AR1, batch[i], outliers=True)
        assert fit[i].coef == pytest.approx(alone.coef, rel=1e-6, abs=0)
        assert_allclose(fit.forecast(2).mean[i], alone.forecast(2).mean)


def test_a_shift_is_not_taken_for_a_unit_root():
    noise = np.random.default_rng(0).normal(size=(12, 80))
    y = noise + 4 * (np.arange(80) >= 30)
    found = jt.fit(AR1, y, outliers=True).outliers
    assert found["kind"].tolist() == ["level shift"] * 12
    chosen = jt.auto_arima(y[0], outliers=True, max_p=1, max_q=1)
    assert chosen.model.order[1] == 0 and chosen.outliers["position"].tolist() == [30]
    assert not len(jt.fit(jt.ARIMA((0, 1, 0)), noise.cumsum(axis=1), outliers=True).outliers)


def test_a_huge_outlier_hides_no_others():
    fit = jt.fit(AR1, Y + 1e10 * (TIME == 5), outliers=True)
    assert fit.outliers["position"].tolist() == [5, 20, 40, 85]


def test_the_last_value_is_additive_and_the_summary_says_so():
    fit = jt.fit(AR1, np.exp(NOISE + 9 * (TIME[::-1] == 0)), transform="log", outliers=True)
    assert fit.outliers["kind"].tolist() == ["additive"]
    assert "cannot be told" in " ".join(fit.summary().split())


def test_a_backtest_does_not_look_ahead():
    options = {"steps": 2, "origins": 4, "stride": 20, "refit": 2}
    result = jt.backtest(AR1, Y, **options, fit_options={"outliers": True})
    for place, (fitted, origin) in enumerate([(38, 38), (38, 58), (78, 78), (78, 98)]):
        fit = jt.fit(AR1, Y[:fitted], outliers=True)
        fit = fit.append(Y[fitted:origin]) if origin > fitted else fit
        assert_allclose(result.mean[place], fit.forecast(2).mean, 1e-5)


def test_dask_gives_the_local_table():
    days = pd.date_range("2024-01-01", periods=TIME.size)
    frame = pd.DataFrame({"a": Y, "b": NOISE}, days.rename("ds")).reset_index()
    frame = frame.melt("ds", var_name="unique_id", value_name="y")
    lazy = jt.fit(AR1, dd.from_pandas(frame, 2), outliers=True).outliers.to_frame().compute()
    local = jt.fit(AR1, frame, outliers=True).outliers.to_frame()
    assert local["ds"].tolist() == days[[20, 40, 85]].tolist()
    assert lazy.values.tolist() == local.values.tolist()


def test_the_plots_mark_them():
    fit = jt.fit(AR1, Y, outliers=True)
    for ax in (jt.plots.forecast(fit, 3), jt.plots.diagnostics(fit)[0]):
        marks = {line.get_label(): line.get_xdata() for line in ax.lines}
        assert [marks[kind].tolist() for kind in KINDS] == [[20], [40], [85]]
    plt.close("all")


def test_a_search_that_falls_short_warns(monkeypatch):
    monkeypatch.setattr("jaxts.fitting.outlier_search.MAX_OUTLIERS", 2)
    with pytest.warns(jt.SeriesWarning, match="as many outliers as are allowed"):
        jt.fit(AR1, Y, outliers=True)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((jt.GARCH(), Y), {}, "linear Gaussian"),
        ((AR1, Y), {"penalty": lambda p: p.ar[0] ** 2}, "no penalty"),
        ((AR1, Y), {"cov": "sandwich"}, "one value"),
        ((AR1, Y), {"outliers": 1}, "2 or more"),
        ((AR1, Y, {"outlier1": X[:, 0]}), {}, "Rename"),
        ((AR1, np.tile([1.0, np.nan, 2.0], 4000)), {}, "4,000 gaps"),
    ],
)
def test_what_cannot_be_searched_is_refused(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.fit(*arguments, **{"outliers": True} | options)


@pytest.mark.parametrize("series", [pd.Series, pl.Series])
def test_a_frame_of_no_outliers_has_the_usual_types(series):
    none, some = (jt.fit(AR1, series(y), outliers=True).outliers.to_frame() for y in (NOISE, Y))
    assert not len(none) and list(none.dtypes) == list(some.dtypes)
