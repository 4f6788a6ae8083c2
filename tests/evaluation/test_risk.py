"""Value at risk, its backtest and `compare`, against closed forms and plain simulation."""

import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from jaxts.precision import host_float64
from jaxts.pure.risk import _lowest
from tests.oracles import central_differences

MODEL = jt.GARCH(shocks="skewt", leverage=True)
TRUTH = MODEL.params(mean=0.05, omega=0.05, alpha=0.03, gamma=0.15, beta=0.85, nu=6, skew=-0.2)
NOISE, AR = jt.ARIMA((0, 0, 0)), jt.ARIMA((1, 0, 0))
Y = np.random.default_rng(0).standard_t(5, 600)


@pytest.fixture(scope="module")
def past():
    series = pd.Series(Y, pd.bdate_range("2020-01-01", periods=Y.size), name="$x$")
    return jt.backtest(AR, series, steps=2, origins=200, stride=2, refit=None)


def test_one_step_is_exact():
    model = jt.ARIMA((1, 0, 0), shocks="t")
    found = jt.risk(model, model.params(ar=0.5, nu=5, sigma2=4.0), [0.0, 2.0], level=0.975)
    exact = stats.t(5, 1, 2 * (3 / 5) ** 0.5)
    end = exact.ppf(0.025)
    assert_allclose([found.var, found.es], [-end, -exact.expect(ub=end, conditional=True)], 1e-7)


def test_the_residuals_give_historical_simulation():
    found = jt.fit(NOISE, [Y[:300], np.append(Y[300:500], np.nan)]).risk(0.95, shocks="bootstrap")
    for i, y in enumerate([Y[:300], Y[300:500]]):
        assert_allclose(found.var[i], -np.quantile(y, 0.05))
        assert_allclose(found.es[i], -np.sort(y)[: y.size // 20].mean())


def test_too_few_residuals_give_no_number():
    fit = jt.fit(NOISE, [Y[:100], Y[:99], np.full(100, 2.0)])
    with pytest.warns(jt.SeriesWarning, match="1 of 3 series have NaN"):
        found = fit.risk(shocks="bootstrap")
    assert_allclose(found.es, [-Y[:100].min(), np.nan, -2])


def test_risk_warns_of_prices_whatever_the_model():
    prices = 100 + Y.cumsum()
    for call in (jt.fit(AR, prices).risk, jt.backtest(AR, prices).risk):
        with pytest.warns(jt.SeriesWarning, match="look like prices"):
            call()


def test_a_sum_of_normal_values_has_its_closed_form():
    params, weights = AR.params(ar=0.5, sigma2=1.0), np.array([1.75, 1.5, 1])
    found = jt.risk(AR, params, [[0.0, 2.0], [0.0, 2.0]], steps=3, paths=200_000)
    deviation, end = np.linalg.norm(weights), stats.norm.ppf(0.99)
    assert_allclose(found.var, deviation * end - 1.75, 0.015)
    assert_allclose(found.es, deviation * stats.norm.pdf(end) / 0.01 - 1.75, 0.015)
    assert found.var[0] == found.var[1]
    state = jt.filter_state(AR, params, [0.0, 2.0])
    assert_allclose(jt.risk(AR, params, state, steps=3, paths=200_000).var, found.var[0])


@pytest.mark.parametrize("steps", [1, 5])
def test_the_pure_form_matches_paths_and_differences(steps):
    def measures(vector):
        found = jt.risk(MODEL, MODEL.unflatten(vector), Y, steps=steps, paths=100_000)
        return jax.numpy.stack([found.var, found.es])

    with host_float64():
        keys, vector = jax.random.split(jax.random.key(1), 200_000), MODEL.flatten(TRUTH)
        paths = jax.vmap(lambda key: jt.simulate(MODEL, TRUTH, key, steps, after=Y))(keys)
        worst = np.sort(np.sum(paths, axis=1))[:2000]
        assert_allclose(jax.jit(measures)(vector), [-worst[-1], -worst.mean()], 0.03)
        total = jax.jit(lambda x: measures(x).sum())
        assert_allclose(jax.grad(total)(vector), central_differences(total, vector), 5e-3)


def test_a_backtest_scores_each_origins_own_risk(past):
    for steps, shocks in [(1, "model"), (1, "bootstrap"), (2, "model")]:
        found, origin = past.risk(0.95, steps, shocks=shocks, paths=500), past.origins[7]
        params = past.fits[7].params
        own = jt.risk(AR, params, Y[:origin], level=0.95, steps=steps, shocks=shocks, paths=500)
        assert_allclose([found.var[7], found.es[7]], [own.var, own.es])
        assert_allclose(found.actual[7], Y[origin : origin + steps].sum())
    losses, missed = -found.actual, -found.actual > found.var
    assert found.miss_rate == missed.mean() and f"{missed.sum()}" in str(found)
    assert_allclose(found.shortfall_ratio, np.mean(losses[missed] / found.es[missed]))
    pinball = np.where(missed, 0.95 * (losses - found.var), 0.05 * (found.var - losses))
    assert_allclose(found.quantile_loss, pinball.mean())
    y, v, e = found.actual, -found.var, -found.es
    assert_allclose(
        found.joint_loss, np.mean(-(missed * (v - y)) / (0.05 * e) + v / e + np.log(-e) - 1)
    )
    assert found.to_frame()["miss"].sum() == missed.sum()
    assert_allclose(jt.plots.risk(found).lines[-1].get_ydata(), found.actual[missed])


def test_the_tests_take_any_tools_misses(past):
    found = past.risk(0.95)
    missed = found.misses == 1
    rates = 0.05, missed.mean()
    ratio = -2 * np.subtract(*stats.binom.logpmf(missed.sum(), missed.size, rates))
    dated = pd.Series(missed, pd.bdate_range("2020-01-01", periods=201).delete(50))
    for misses in (found, missed, missed.tolist(), 1.0 * missed, dated):
        assert_allclose(jt.kupiec(misses, level=0.95).statistic, ratio)
        assert_allclose(
            jt.christoffersen(misses, level=0.95).pvalue, jt.christoffersen(found).pvalue
        )
    assert_allclose(jt.kupiec(np.array([missed, ~missed]), level=0.95).statistic[0], ratio)


def test_a_dask_frame_gives_the_local_risk():
    frame = pd.DataFrame({"unique_id": np.repeat(["a", "b"], 300), "ds": [*range(300)] * 2, "y": Y})
    lazy = jt.fit(NOISE, dd.from_pandas(frame, 2)).risk().compute().sort_values("unique_id")
    assert_allclose(lazy["es"], jt.fit(NOISE, frame).risk().es)


def test_compare_ranks_families_and_says_how_to_align_them():
    heavy = jt.ARIMA((1, 0, 0), shocks="t")
    fits = {"noise": jt.fit(NOISE, Y), "heavy": jt.fit(heavy, Y)}
    with pytest.raises(ValueError, match='method="conditional" and hold_back=1'):
        jt.compare(fits)
    fits["noise"] = jt.fit(NOISE, Y, method="conditional", hold_back=1)
    found = jt.compare(fits, criterion="bic")
    assert found.best == "heavy" and found.to_frame()["model"].tolist() == ["heavy", "noise"]
    assert_allclose(found.to_frame()["difference"], [0, fits["noise"].bic - fits["heavy"].bic])
    assert "599 values" in str(found)


def test_compare_ranks_each_series_of_a_batch():
    batch = [Y[:200], Y[:200].cumsum(), np.full(200, np.inf)]
    with pytest.warns(jt.SeriesWarning):
        found = jt.compare([jt.fit(model, batch) for model in (NOISE, AR)], criterion="bic")
    assert found.best.tolist() == [str(NOISE), str(AR), None] and len(found.to_frame()) == 6
    assert "3 series" in str(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: jt.fit(NOISE, Y).risk(0.01), "level=0.99"),
        (lambda _: jt.fit(NOISE, Y).risk(0.9999, 2), "100,000 or more"),
        (lambda _: jt.fit(NOISE, Y).risk(steps=10**6), "paths x steps"),
        (lambda _: jt.fit(NOISE, np.exp(Y), transform="log").risk(), "no transform"),
        (lambda _: jt.fit(NOISE, Y).risk(0.999, shocks="bootstrap"), "needs 1,000 residuals"),
        (lambda _: jt.kupiec(Y > 2, 0.99), "level=0.99"),
        (lambda past: past.risk(steps=3), "steps=3"),
        (lambda _: jt.kupiec(Y > 2), "need their level"),
        (lambda _: jt.kupiec(Y, level=0.99), "true or false"),
        (lambda past: jt.kupiec(past.risk(), level=0.95), "level=0.99"),
        (lambda _: jt.compare([jt.fit(NOISE, Y), jt.fit(NOISE, Y[1:])]), "data differ"),
        (lambda _: jt.compare([NOISE]), "results of fit"),
    ],
)
def test_bad_calls_are_explained(call, message, past):
    with pytest.raises((TypeError, ValueError), match=message):
        call(past)


@pytest.mark.parametrize(("level", "unit"), [(0, 1), (0, 1e-100), (1e9, 1e-3), (0, 1e100), (5, 0)])
def test_the_lowest_paths_are_found_in_any_units(level, unit, x64):
    values = level + unit * np.random.default_rng(0).standard_t(3, 2_000)
    values[[0, 7]] = np.nan, np.inf
    assert_allclose(jax.jit(_lowest, static_argnums=1)(values, 30), np.sort(values)[:30], 1e-15)
