"""Paths that continue the data, and draws of gaps, against the dense Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxts as jt
from tests.oracles import Dense, central_differences, with_gaps
from tests.pure.test_streaming import AR1, PARAMS, SEASONAL, Smoothing, X, Y

LONG = jt.ARFIMA(1, 0)
MODELS = {"seasonal": (SEASONAL, PARAMS), "long": (LONG, LONG.params(ar=0.3, d=0.3, beta=[1, -2]))}
GAPS = [1, 10, 11, 12, 15, 22]
DATA, PAST, FUTURE = with_gaps(Y[:24], *GAPS), X[:24], X[24:29]
DRAWS = 20_000


def keys(count):
    return jax.random.split(jax.random.key(1), count)


def assert_drawn_from(draws, mean, cov):
    white = np.linalg.solve(np.linalg.cholesky(cov), (np.asarray(draws) - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / DRAWS**0.5
    assert np.abs(np.cov(white) - np.eye(len(cov))).max() < 5 / DRAWS**0.5


@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_conditional_moments(x64, name):
    model, params = MODELS[name]

    def both(key):
        path = jt.simulate(model, params, key, 5, PAST, after=DATA, future_exog=FUTURE)
        return path, jt.impute(model, params, key, np.append(DATA, np.nan), X[:25])

    paths, filled = map(np.array, jax.jit(jax.vmap(both))(keys(DRAWS)))
    mean, cov = Dense(model, params, DATA, X[:29], 5).conditional()
    assert_drawn_from(paths, mean[24:], cov[24:, 24:])
    assert_drawn_from(filled[:, GAPS], mean[GAPS], cov[np.ix_(GAPS, GAPS)])
    assert_array_equal(np.delete(filled[7], GAPS), np.delete([*DATA, np.nan], GAPS))


def test_draws_have_reparameterised_gradients(x64):
    key, size = jax.random.key(3), len(SEASONAL.names(2))

    @jax.jit
    def total(x):
        params, y = SEASONAL.unflatten(x[:size]), jnp.where(np.isnan(DATA), np.nan, x[size:])
        path = jt.simulate(SEASONAL, params, key, 5, X[:29], after=y, gaps=True)
        return jnp.sin(path).sum() + jnp.sin(jt.impute(SEASONAL, params, key, y, PAST)).sum()

    x = np.append(SEASONAL.flatten(PARAMS), Y[:24])
    assert_allclose(jax.grad(total)(x), central_differences(total, x), rtol=1e-5, atol=1e-6)


def test_a_state_is_continued_as_its_data_are_and_has_a_gradient():
    params = AR1.params(ar=0.5, mean=1.0)
    state = jt.filter_state(AR1, params, Y)
    path = jt.simulate(AR1, params, 5, 3, after=state)
    assert isinstance(path, np.ndarray)
    assert_allclose(path, jt.simulate(AR1, params, jax.random.key(5), 3, after=Y))
    assert_allclose(path, jt.simulate(AR1, params, jax.random.PRNGKey(5), 3, after=Y))
    assert jt.simulate(AR1, params, jax.random.key(5, impl="rbg"), 3, after=state).shape == (3,)
    gradient = jax.grad(lambda x: jt.simulate(AR1, params, 5, 3, after=x).sum())(state)
    assert gradient._memory.filters.filter.state[-1] == pytest.approx(1 + 0.5 + 0.25)


def test_each_series_of_a_batch_has_its_own_draws_under_its_own_labels():
    params = AR1.params(ar=0.5)
    frame = pd.DataFrame({"a": DATA, "b": DATA}, pd.date_range("2020", periods=24, freq="MS"))
    filled, paths = jt.impute(AR1, params, 0, frame), jt.simulate(AR1, params, 0, 2, after=frame)
    assert np.flatnonzero(filled.a != filled.b).tolist() == GAPS
    assert filled.index.equals(frame.index) and filled.notna().all(axis=None)
    assert_allclose(filled.a, jt.impute(AR1, params, 0, DATA))
    assert paths.index.month.tolist() == [1, 2] and (paths.a != paths.b).all()
    state = jt.filter_state(AR1, params, frame)
    pd.testing.assert_frame_equal(jt.simulate(AR1, params, 0, 2, after=state), paths)


def test_garch_paths_have_the_forecast_variances_and_heavy_tails(x64):
    model = jt.GARCH(shocks="t")
    params = model.params(alpha=0.1, beta=0.7, omega=0.5, nu=9)
    state, ahead = jt.filter_state(model, params, Y), jt.forecast(model, params, Y, 4)
    paths = jax.vmap(lambda key: jt.simulate(model, params, key, 4, after=state))(keys(DRAWS))
    assert_allclose(paths.std(axis=0), ahead.stderr, rtol=0.03)
    first = np.array(paths[:, 0]) / ahead.stderr[0]
    assert stats.kstest(first, stats.t(9, scale=(7 / 9) ** 0.5).cdf).pvalue > 0.01


def test_wrong_calls_name_their_cause():
    garch, own, params = jt.GARCH(), Smoothing(), AR1.params()
    for call, message in (
        (lambda: jt.impute(garch, garch.params(), 0, DATA), r"Imputation.* GARCH\(1,1\)"),
        (lambda: jt.impute(own, own.params(), 0, DATA), "Imputation.* Smoothing"),
        (lambda: jt.impute(AR1, params, keys(2), DATA), "one random key"),
        (lambda: jt.simulate(SEASONAL, PARAMS, 0, 5, PAST, after=DATA), "5 future rows"),
        (lambda: jt.simulate(AR1, params, 0, 5, gaps=True), "with after="),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
