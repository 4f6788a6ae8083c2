"""`Structural` against dense Gaussians, statsmodels, R's published values and other models."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxts as jt
from tests.oracles import central_differences, with_gaps
from tests.state_spaces import DenseStates, structural

NILE = jt.datasets.nile()["volume"]
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(52, 2))
Y = 20 + RANDOM.normal(size=52).cumsum() + np.resize([2, -1, 0, -1], 52) + X @ [1, 2]
GAPS = with_gaps(Y[:48], 1, 2, 6, *range(20, 27))
FULL = jt.Structural(slope=True, seasons=[4, 6.5], cycle=True, ar=2, drifting="x1", harmonics=2)
VALUES = {"sigma2": 0.5, "var_level": 0.3, "var_slope": 0.01, "var_season4": 0.05}
MORE = {"var_season6.5": 0.02, "var_cycle": 0.2, "cycle_period": 9.0, "cycle_damping": 0.8}
MORE |= {"var_ar": 0.4, "var_x1": 0.1}
PARAMS = FULL.params(**VALUES, **MORE, ar=[0.5, -0.2], exog_coef=[2.0])
WAVES = [("season4", 4), ("season4", 2), ("season6.5", 6.5), ("season6.5", 3.25)]
BASIC = jt.Structural(slope=True, seasons=4)


def dense(y, vector=None):
    """With NaN after the data, for forecasts."""
    values = dict(
        zip(FULL.names(2), FULL.flatten(PARAMS) if vector is None else vector, strict=True)
    )
    system, weights = structural(values, 52, WAVES, X[:, 0])
    return DenseStates(system, np.append(y, [np.nan] * 4) - values["x2"] * X[:, 1]), weights


def at(model, params, y, exog=None):
    """A fit that holds every parameter."""
    names = model.names(0 if exog is None else exog.shape[1])
    return jt.fit(
        model, y, exog, fixed=dict(zip(names, model.flatten(params), strict=True)), cov=None
    )


@pytest.mark.parametrize("y", [Y[:48], GAPS], ids=["complete", "gaps"])
def test_the_likelihood_and_forecasts_are_the_dense_gaussians(y):
    oracle, _ = dense(y)
    assert_allclose(jt.loglik(FULL, PARAMS, y, X[:48]), oracle.loglik(), rtol=1e-9)
    ahead, (mean, stderr) = (
        jt.forecast(FULL, PARAMS, y, X[:48], 4, future_exog=X[48:]),
        oracle.values(),
    )
    assert_allclose([ahead.mean, ahead.stderr], [mean[48:] + 2 * X[48:, 1], stderr[48:]], 1e-8)
    filled, gaps = jt.smooth(FULL, PARAMS, y, X[:48]), np.flatnonzero(np.isnan(y))
    assert_allclose(filled.mean[gaps], mean[gaps] + 2 * X[gaps, 1], 1e-8)
    assert_allclose(filled.stderr[gaps], stderr[gaps], 1e-7)


def test_the_gradient_is_the_dense_gaussians(x64):
    def loglik(vector):
        return jt.loglik(FULL, FULL.unflatten(vector), GAPS, X[:48])

    vector = FULL.flatten(PARAMS)
    expected = central_differences(lambda vector: dense(GAPS, vector)[0].loglik(), vector)
    assert_allclose(jax.grad(loglik)(vector), expected, rtol=1e-4, atol=1e-5)


def test_components_are_the_dense_gaussians():
    fit, (oracle, weights) = at(FULL, PARAMS, GAPS, X[:48]), dense(GAPS)
    smoothed, filtered = fit.components(), fit.components(filtered=True)
    assert list(smoothed.mean) == ["level", "slope", "season4", "season6.5", "cycle", "ar", "x1"]
    for name, own in weights.items():
        expected = np.array(oracle.moments(own))[:, :48]
        assert_allclose([smoothed.mean[name], smoothed.stderr[name]], expected, 1e-7, 1e-8)
        for time in (15, 22, 47):
            found = filtered.mean[name][time], filtered.stderr[name][time]
            assert_allclose(found, np.array(oracle.moments(own, time + 1))[:, time], 1e-6, 1e-8)
    assert np.isnan(filtered.mean["slope"][0]) and filtered.stderr["slope"][0] == np.inf


def test_it_is_statsmodels_exact_diffuse_filter():
    y, values = with_gaps(Y, 9, 30, 31), [0.5, 0.3, 0.01, 0.05]
    model = jt.Structural(slope=True, seasons=5)
    peer = UnobservedComponents(y, "lltrend", freq_seasonal=[{"period": 5}], use_exact_diffuse=True)
    theirs, params = peer.smooth(values), model.unflatten(np.array(values))
    terms = jt.loglik(model, params, y, pointwise=True)
    assert_allclose(terms, np.append(np.zeros(6), theirs.llf_obs[6:]), atol=1e-9)
    parts = at(model, params, y).components()
    assert_allclose(
        [parts.mean["level"], parts.mean["slope"]], theirs.smoothed_state[:2], atol=1e-8
    )
    assert_allclose(parts.stderr["level"] ** 2, theirs.smoothed_state_cov[0, 0], atol=1e-8)


@given(st.lists(st.floats(0, 3), min_size=4, max_size=4), st.sets(st.integers(1, 28), max_size=6))
def test_any_variances_and_gaps(variances, gaps):
    # A value with no variance at all has no density.
    values = dict(zip(VALUES, np.add(variances, [0, 0, 1e-3, 0]), strict=True))
    y, (system, _) = with_gaps(Y[:30], *gaps), structural(values, 30, WAVES[:2])
    system = system._replace(initial_cov=np.eye(5))
    found = jt.loglik(BASIC, BASIC.params(**values), y)
    assert_allclose(found, DenseStates(system, y).loglik(), rtol=1e-7)


def test_the_nile_has_durbin_and_koopmans_variances_and_arimas_likelihood():
    fit = jt.fit(jt.Structural(), NILE)
    assert_allclose(list(fit.coef.values()), [15_099, 1_469], atol=0.5)
    assert_allclose(fit.loglik, jt.fit(jt.ARIMA((0, 1, 1)), NILE).loglik, atol=1e-6)
    assert_allclose(fit.cov, jt.covariance(fit.model, fit.params, NILE), 1e-4)
    assert (fit.status, fit.nobs) == ("converged", 99)
    for unit, origin in ((1e-6, 0), (1e9, 0), (1, 1e8)):
        moved = jt.fit(jt.Structural(), origin + unit * NILE)
        assert_allclose(moved.coef["var_level"], unit**2 * fit.coef["var_level"], 1e-4)


def test_hodrick_and_prescotts_trend_is_a_special_case():
    model = jt.Structural(slope=True)
    fit = at(model, model.params(sigma2=1600.0, var_level=0.0, var_slope=1.0), Y)
    assert_allclose(fit.components().mean["level"], jt.hp_filter(Y, 1600).trend, 1e-9)


def test_a_variance_of_zero_is_reached_and_is_a_boundary():
    noise = RANDOM.normal(size=80)
    batch = [5 + np.diff(noise), np.convolve(noise, [1, 0.7]).cumsum(), np.full(9, 3.0)]
    fit = jt.fit(jt.Structural(), batch)
    assert fit.status.tolist() == ["boundary", "boundary", "constant"]
    assert fit.coef["var_level"][0] == fit.coef["sigma2"][1] == 0
    assert_allclose(fit.coef["sigma2"][0], np.var(batch[0], ddof=1), 1e-6)
    assert_allclose(fit.coef["var_level"][1], np.mean(np.diff(batch[1]) ** 2), 1e-6)
    assert np.isnan(fit.stderr["var_level"][0]) and fit.stderr["sigma2"][0] > 0
    assert "With var_level at 0, the level is fixed" in fit.message[0]
    ahead = fit[2].forecast(2)
    assert_allclose([ahead.mean, ahead.stderr], [[3, 3], [0, 0]], atol=1e-12)


def test_a_slow_season_beside_a_week_keeps_its_digits():
    model = jt.Structural(slope=True, seasons=[7, 365.25], harmonics=[1, 4])
    y = 50 + 5 * np.sin(np.arange(300) / 58) + RANDOM.normal(size=300)
    waves = [("season7", 7), *(("season365.25", 365.25 / k) for k in range(1, 5))]
    gaps = []
    for variances in ([1.0, 0.1, 1e-4, 1e-3, 1e-3], [2.0, 0.0, 0.0, 0.1, 0.0]):
        values = dict(zip(model.names(), variances, strict=True))
        oracle = DenseStates(structural(values, 300, waves)[0], y)
        gaps.append(jt.loglik(model, model.params(**values), y) - oracle.diffuse_loglik())
    # The two differ by a constant, which no dense determinant could give.
    assert_allclose(gaps[0], gaps[1], atol=1e-6)


@pytest.mark.parametrize("variances", [[1e-6, 1, 1e-3, 1e-2], [1, 0, 0, 0], [0, 0, 1e-8, 1e-4]])
def test_variances_stay_positive_in_float32(variances):
    params = BASIC.unflatten(np.array(variances, float))
    y = with_gaps(jt.simulate(BASIC, params, 1, 600) + 10, 1, 3, *range(200, 400))
    single = jax.tree.map(lambda x: jax.numpy.asarray(x, np.float32), (params, y))
    for function in (jt.smooth, lambda *x: jt.forecast(*x, 5)):
        found, expected = function(BASIC, *single).stderr, function(BASIC, params, y).stderr
        assert found.dtype == np.float32 and (found[expected > 0] > 0).all()
        assert_allclose(found, expected, 0.05)
    assert_allclose(jt.loglik(BASIC, *single), jt.loglik(BASIC, params, y), 1e-2)


def test_a_drifting_slope_that_is_held_still_is_least_squares():
    frame = pd.DataFrame({"other": X[:, 1], "Mkt-RF": 1e4 * X[:, 0]})
    model = jt.Structural(drifting="Mkt-RF")
    fit = jt.fit(model, Y, frame, fixed={"var_level": 0, "var_Mkt-RF": 0})
    assert fit.names == ("sigma2", "var_level", "var_Mkt-RF", "other")
    expected = np.linalg.lstsq(np.column_stack([frame, np.ones(52)]), Y)[0]
    assert_allclose(fit.coef["other"], expected[0], 1e-6)
    assert_allclose(fit.components().mean["Mkt-RF"], expected[1], 1e-6)
    assert_allclose(jt.loglik(fit.model, fit.params, Y, frame.to_numpy()), fit.loglik)
    with pytest.raises(ValueError, match=r"collinear|combination"):
        jt.fit(model, Y, frame.assign(**{"Mkt-RF": 2.0}), fixed={"var_level": 0, "var_Mkt-RF": 0})
    with pytest.raises(ValueError, match="reads the regressor 'Mkt-RF', but the regressors are x1"):
        jt.fit(model, Y, X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": False}, "needs a component"),
        ({"level": False, "slope": True}, "slope needs a level"),
        ({"seasons": [1]}, "periods of 2 or more"),
        ({"seasons": [12, 12.0]}, "repeat"),
        ({"seasons": 12, "harmonics": [7]}, "harmonics of 12"),
        ({"seasons": 365, "harmonics": 150}, "limit is 200"),
        ({"cycle": (40, 6)}, "its period's bounds"),
        ({"drifting": ["level"]}, "a component's name"),
        ({"drifting": [0]}, "must be names"),
        ({"slope": 1}, "True or False"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.Structural(**options)


def test_a_slow_season_spoils_neither_r2_nor_the_fast_one():
    time = np.arange(500)
    week = 5 * np.sin(2 * np.pi * time / 7)
    y = week + 10 * np.sin(2 * np.pi * time / 365.25) + np.random.default_rng(0).normal(size=500)
    model = jt.Structural(seasons=[7, 365.25], harmonics=[1, 6])
    held = {"sigma2": 1, "var_level": 0, "var_season7": 0, "var_season365.25": 0}
    with pytest.warns(jt.SeriesWarning, match="1 unobserved season"):
        fit = jt.fit(model, [y, y[:120]], fixed=held)
    assert fit.r2[0] == pytest.approx(1 - 1 / y.var(), abs=0.02)
    short = fit[1].components().mean
    assert np.isnan(short["level"]).all()
    assert_allclose(short["season7"], week[:120], atol=0.4)


def test_godfrey_tells_a_model_that_lacks_a_season():
    assert jt.godfrey(jt.fit(jt.Structural(), NILE)).pvalue > 0.01
    assert jt.godfrey(jt.fit(jt.Structural(), NILE + np.resize([300, 0, -300], 100))).pvalue < 1e-4


def test_the_fewest_points_are_those_that_the_error_names():
    with pytest.raises(ValueError, match="3, where the model needs 4"):
        jt.fit(jt.Structural(), NILE[:3])
    assert jt.fit(jt.Structural(), NILE[:4]).ok
