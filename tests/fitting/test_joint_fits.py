"""What a user can do with a fit whose series have parameters in common."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dask.distributed import Client, LocalCluster

import jaxts as jt
from tests.panels import ar1_panel, long_frame, shops

AR1, BOTH = jt.ARIMA((1, 0, 0)), ["ar1", "price"]
FRAME, IDS = long_frame(*shops()), {"id_col": ["store", "item"]}
Y = 10 + ar1_panel(0, 30, 20, 0.5)
close = np.testing.assert_allclose


@pytest.fixture(scope="module")
def by_store():
    return jt.fit(AR1, FRAME, ["price"], shared=BOTH, groups="store", **IDS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": ["ar2"]}, "shared names 'ar2', but the parameters are ar1, mean, sigma2"),
        ({"pooled": "sigma"}, "pooled names 'sigma'"),
        ({"shared": ["ar1"], "fixed": {"ar1": 0.5}}, "ar1 cannot be both fixed and shared"),
        ({"shared": ["ar1"], "pooled": ["ar1"]}, "ar1 cannot be both shared and pooled"),
        ({"shared": True}, "shared must name parameters"),
        ({"groups": [0] * 30}, "groups= needs shared= or pooled="),
        ({"shared": "ar1", "groups": "store"}, "the data are no long frame"),
        ({"shared": "ar1", "groups": [1, 2]}, "a label for each of the 30 series"),
        ({"shared": "ar1", "groups": [None] * 30}, "is None, which is no label"),
        ({"shared": "ar1", "outliers": True}, "fits each series alone"),
        ({"shared": "ar1", "penalty": lambda params: params.ar[0] ** 2}, "take no penalty"),
        ({"shared": "mean", "transform": "auto"}, "cannot have 'mean' in common"),
    ],
)
def test_a_wrong_call_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.fit(AR1, Y, **options)


def test_too_many_parameters_are_refused():
    model = jt.ARIMA((7, 0, 0))
    with pytest.raises(ValueError, match="At most 6 pooled"):
        jt.fit(model, Y, pooled=model.names())
    with pytest.raises(ValueError, match="number 131, past the limit of 128"):
        jt.fit(AR1, Y, np.ones((20, 128)), shared=AR1.names(128))
    with pytest.raises(AttributeError, match="shared= or pooled="):
        _ = jt.fit(AR1, Y[0]).population


@pytest.mark.parametrize("role", ["shared", "pooled"])
def test_short_series_get_a_forecast_and_unusable_ones_a_status(role):
    y = list(10 + ar1_panel(1, 30, 20, np.linspace(-0.3, 0.9, 30)))
    odd = [[50.0], [40.0, 42.0], [3.0] * 9, [], [1.0, np.inf, 2.0, 3.0, 4.0]]
    with pytest.warns(jt.SeriesWarning, match="2 of 35 series"):
        fit = jt.fit(AR1, y + odd, **{role: ["ar1"]})
    alone = jt.fit(AR1, y, **{role: ["ar1"]})
    assert [*fit.status[30:]] == ["borrowed", "borrowed", "constant", "no data", "infinite value"]
    close(fit.coef["ar1"][:30], alone.coef["ar1"], rtol=1e-12)
    close(fit.coef["ar1"][30:33], fit.population.coef["ar1"])
    close(fit.coef["sigma2"][30], np.exp(np.log(alone.coef["sigma2"]).mean()))
    ahead = fit[30:33].forecast(30)
    close(ahead.mean[:, -1], [50, 41, 3])
    assert (ahead.stderr[:2] > 0).all() and fit.population.count == 30


def test_a_price_that_never_changed_gets_the_shared_slope():
    y, price = shops()
    price[0] = 3.0
    fit = jt.fit(AR1, y, price, shared=["ar1", "x1"])
    assert fit.ok.all() and fit.coef["x1"][0] == fit.population.coef["x1"]
    with pytest.raises(ValueError, match="common regressor 'x1' is collinear"):
        jt.fit(AR1, y, 0 * price + price[:, :1], shared=["ar1", "x1"])


def test_a_group_is_fitted_as_it_would_be_alone(by_store):
    population = by_store.population
    assert population.groups.tolist() == ["s0", "s1", "s2"]
    alone = jt.fit(AR1, FRAME[FRAME.store == "s1"], ["price"], shared=BOTH, **IDS)
    close(by_store[4:8].cov, alone.cov, rtol=1e-9)
    close(population.coef["price"][1], alone.population.coef["price"], rtol=1e-9)
    table = population.to_frame()
    assert table[["group", "parameter"]].iloc[3].tolist() == ["s1", "price"]
    assert table["stderr"][3] == population.stderr["price"][1]


def test_groups_come_from_any_column_or_from_labels(by_store):
    frame = FRAME.assign(unique_id=FRAME.store + FRAME.item.astype(str)).drop(columns="item")
    stores = dict(zip(frame.unique_id[::-1], frame.store[::-1], strict=True))
    for data, groups in ((frame, "store"), (pl.from_pandas(frame), "store"), (frame, stores)):
        fit = jt.fit(AR1, data, ["price"], shared=BOTH, groups=groups)
        close(fit.coef["price"], by_store.coef["price"])
    with pytest.raises(ValueError, match="one value of 'price' in all the rows of series 's00'"):
        jt.fit(AR1, frame, shared="ar1", groups="price")


def test_new_series_get_their_group_s_values(by_store):
    old = FRAME[(FRAME.store == "s1") & (FRAME.item == 0)]
    data = pd.concat([old, old.assign(item=9), old.assign(store="unknown")])
    with pytest.warns(jt.SeriesWarning, match="1 no population"):
        fit = by_store.apply(data)
    assert fit.status.tolist() == ["converged", "converged", "no population"]
    assert fit[0].coef == by_store.select(("s1", 0)).coef
    held = jt.fit(AR1, old, ["price"], fixed={x: fit[0].coef[x] for x in BOTH}, **IDS)
    close(AR1.flatten(fit[1].params), AR1.flatten(held[0].params) * [1, 1, 1, 20 / 19], rtol=1e-6)
    close(fit.loglik[1], fit.loglik[0])
    close([fit.stderr[x][1] for x in BOTH], [fit.stderr[x][0] for x in BOTH])
    close(fit.stderr["mean"][1], fit.stderr["mean"][0], rtol=0.05)


def test_it_is_a_fit_like_any_other(by_store, tmp_path):
    by_store.save(tmp_path / "fit.npz")
    for other in (jt.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(by_store))):
        assert other.summary() == by_store.summary()
        close(other.refit().population.cov, by_store.population.cov)
    assert "Among 4 series of group 's2': ar1, price shared." in by_store[8].summary()
    assert "group 's1'" not in by_store[8].summary()
    count = (by_store.aic + 2 * by_store.loglik).sum() / 2
    close(count, 2 * 12 + 2 * 3)
    with pytest.raises(ValueError, match="Fit them with no shared or pooled"):
        by_store.conf_int(method="profile")


def test_a_group_s_label_stays_text():
    fit = jt.fit(AR1, Y, shared="ar1", groups=["<b>"] * 30)
    assert "<b>" in fit.summary() and "<b>" not in fit.summary().html + fit.population._repr_html_()


def test_calibration_keeps_the_population():
    fit = jt.fit(AR1, Y, shared="ar1")
    calibrated = fit.calibrate(2, origins=4, refits=1)
    assert calibrated.population.coef == fit.population.coef
    assert 0.7 < np.mean(calibrated.forecast(2).stderr / fit.forecast(2).stderr) < 1.5
    assert np.isfinite(calibrated.apply(Y[:2, :9]).forecast(2).upper).all()


def test_a_backtest_learns_nothing_from_another_series_future():
    options = {"origins": 2, "fit_options": {"shared": BOTH, "groups": "store"}, **IDS}
    result = jt.backtest(AR1, FRAME, ["price"], **options)
    # The third series ends six months early, so its last origin has seen 13 months.
    past = FRAME[FRAME.ds < "2021-02"]
    then = jt.fit(AR1, past, ["price"], shared=BOTH, groups="store", **IDS)
    close(AR1.flatten(result.fits[5].params), AR1.flatten(then[2].params), rtol=1e-9)
    later = FRAME.assign(y=np.where(FRAME.ds < "2021-02", FRAME.y, -FRAME.y))
    assert (jt.backtest(AR1, later, ["price"], **options).mean[2] == result.mean[2]).all()


def test_the_test_against_separate_fits_keeps_its_size_on_short_series():
    def pvalue(ar, seed):
        y, price = shops(seed, count=300)
        y = np.where(np.isnan(y), np.nan, ar1_panel(seed, 300, 20, ar) + price[..., 0])
        test = jt.likelihood_ratio(
            jt.fit(AR1, y, price, shared=["ar1", "x1"]), jt.fit(AR1, y, price)
        )
        assert test.df == 2 * 299 and "Bartlett" in test.summary()
        return test.pvalue

    assert 0.01 < pvalue(0.5, 0) < 0.99 and pvalue(np.linspace(0, 0.9, 300), 1) < 1e-4


def test_nested_populations_are_tested_by_their_likelihoods(by_store):
    one = jt.fit(AR1, FRAME, ["price"], shared=BOTH, **IDS)
    test = jt.likelihood_ratio(one, by_store)
    close(test.statistic, 2 * (by_store.population.loglik.sum() - one.population.loglik))
    assert test.df == 4
    with pytest.raises(ValueError, match="not a special case"):
        jt.likelihood_ratio(by_store, one)
    with pytest.raises(ValueError, match="no special case of separate ones"):
        jt.likelihood_ratio(jt.fit(AR1, Y, pooled="ar1"), jt.fit(AR1, Y))


def test_an_executor_is_sent_no_series():
    sent = []

    class Counting(ThreadPoolExecutor):
        def submit(self, *task):
            sent.append(len(message := pickle.dumps(task)))
            return super().submit(*pickle.loads(message))

    y = ar1_panel(2, 2000, 100, 0.5)
    with Counting(2) as executor:
        fit = jt.fit(AR1, y, shared="ar1", cov="sandwich", executor=executor)
    close(fit.cov, jt.fit(AR1, y, shared="ar1", cov="sandwich").cov, rtol=1e-8, atol=1e-15)
    assert 0 < sum(sent) < y.nbytes / 10


def test_dask_gives_the_local_fit(by_store):
    options = {"shared": BOTH, "groups": "store", **IDS}
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(processes=False, **local) as cluster, Client(cluster) as client:
        sent = jt.fit(AR1, FRAME, ["price"], executor=client, **options)
    lazy = jt.fit(AR1, dd.from_pandas(FRAME, npartitions=14), ["price"], **options)
    for fit in (sent, lazy):
        close(fit.population.cov, by_store.population.cov)
    table = lazy.to_frame().compute().sort_values(["store", "item"])
    close(table["mean_stderr"], by_store.stderr["mean"])
    with pytest.raises(ValueError, match="shared names 'cost'"):
        jt.fit(AR1, dd.from_pandas(FRAME, npartitions=2), ["price"], shared="cost", **IDS)


def test_a_series_that_does_not_count_keeps_its_own_level():
    y = 100 * np.arange(30)[:, None] + Y
    fit = jt.fit(AR1, [*y, np.zeros(20), [50.0]], shared=["ar1"], pooled=["mean"])
    assert fit.status[30:].tolist() == ["constant", "borrowed"]
    close(fit[30:].forecast(9).mean[:, -1], [0, 50], atol=0.01)
    assert fit[30:].simulate(1, shocks="bootstrap")[1].std() > 0.5
    new = fit.apply(y[:2])
    close(AR1.flatten(new.params), AR1.flatten(fit[:2].params), rtol=1e-3)
    close(new.stderr["mean"], fit.stderr["mean"][:2], rtol=0.05)


def test_groups_may_be_several_columns_but_not_a_column_s_values(by_store):
    frame = FRAME.assign(unique_id=pd.factorize(FRAME.store + FRAME.item.astype(str))[0], chain=1)
    fit = jt.fit(AR1, frame, ["price"], shared=BOTH, groups=["chain", "store"])
    assert fit.population.groups.tolist() == [(1, "s0"), (1, "s1"), (1, "s2")]
    close(fit.population.coef["price"], by_store.population.coef["price"])
    with pytest.raises(ValueError, match="Pass the column's name"):
        jt.fit(AR1, frame, ["price"], shared=BOTH, groups=frame["store"])


def test_a_backtest_does_without_a_shared_dummy_until_it_fires():
    is_on = (FRAME.ds > "2021-06") | ((FRAME.store == "s0") & (FRAME.ds.dt.month == 3))
    frame = FRAME.assign(sale=pd.Categorical(np.where(is_on, "on", "off")))
    options = {"origins": 3, "fit_options": {"shared": ["ar1", "sale"], "groups": "store"}, **IDS}
    with pytest.warns(jt.SeriesWarning, match="fitted without a regressor"):
        result = jt.backtest(AR1, frame, ["sale"], **options)
    assert np.isfinite(result.mean).all()
    is_used = np.isfinite(result.fits.coef["sale[on]"]).reshape(12, 3)
    assert is_used[0].all() and is_used[4].tolist() == [False, False, True]


def test_the_wide_engine_gives_the_same_fit():
    serial, wide = (jt.fit(AR1, Y, shared="ar1", engine=x) for x in ("serial", "wide"))
    close(AR1.flatten(wide.params), AR1.flatten(serial.params), rtol=1e-8)
    close(wide.cov, serial.cov, rtol=1e-6, atol=1e-12)


def test_a_population_s_test_has_a_row_for_each_group(by_store):
    population = by_store.population
    test = population.wald("price")
    frame = test.to_frame()
    assert list(frame["group"]) == ["s0", "s1", "s2"]
    close(frame["statistic"], (population.coef["price"] / population.stderr["price"]) ** 2)
    assert "3 groups" in str(test)
    frame = pd.DataFrame({"group": np.repeat(np.arange(30), 20), "y": Y.ravel()})
    assert "30 series" in str(jt.jarque_bera(frame, id_col="group", freq="rows"))


@pytest.mark.parametrize("labels", [(1, "a"), ((1, "a"), (2, "b"))])
def test_polars_gets_mixed_group_labels_as_text(labels):
    wide = pl.DataFrame({f"item{i}": row for i, row in enumerate(Y)})
    population = jt.fit(AR1, wide, shared="ar1", groups=list(labels) * 15).population
    for result in (population, population.wald("ar1")):
        assert result.to_frame()["group"].to_list() == list(map(str, labels))
