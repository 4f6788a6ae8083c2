import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.execution.padding import padded_size
from jaxts.forecasting import simulation
from tests.compilations import compilations
from tests.oracles import arma_series

AR1, X = jt.ARIMA((1, 0, 0)), arma_series(1, 140)
Y = arma_series(0, 100, [0.6])


@given(st.integers(1, 10**7), st.integers(1, 10**6))
def test_padding_is_small_or_cheap(count, rows):
    size = padded_size(count, rows)
    assert count <= size and (size < 1.25 * count or rows * size <= 2**18)


def test_seven_hundred_horizons_take_seven_sizes():
    assert len({padded_size(steps, 200) for steps in range(1, 701)}) == 7


def test_new_horizons_share_a_kernel(monkeypatch):
    fit = jt.fit(AR1, Y + X[:100], X[:100])
    monkeypatch.setattr("jaxts.execution.mapping.worth_compiling", lambda *_: True)
    ar, slope, mean = (fit.coef[name] for name in ("ar1", "x1", "mean"))
    last = Y[-1] + (1 - slope) * X[99] - mean
    fit.forecast(17, X[100:117])
    with compilations() as seen:
        for steps in (18, 25, 32):
            future, powers = X[100 : 100 + steps], ar ** np.arange(steps)
            expected = mean + slope * future + last * ar * powers
            stderr = np.sqrt(fit.sigma2 * np.cumsum(powers**2))
            for found in (
                fit.forecast(steps, future),
                fit.predict(100, 99 + steps, future, dynamic=True),
                jt.forecast(AR1, fit.params, Y + X[:100], X[:100], steps, future_exog=future),
            ):
                assert_allclose([found.mean, found.stderr], [expected, stderr])
    assert not seen


def test_groups_on_numpy_and_in_kernels_make_one_forecast(monkeypatch):
    fit = jt.auto_arima([Y, Y.cumsum().cumsum()], max_p=1, max_q=0)
    assert len({model.order[1] for model in fit.model}) == 2
    expected, answers = fit.forecast(18), iter([True, False])
    monkeypatch.setattr("jaxts.execution.mapping.worth_compiling", lambda *_: next(answers))
    found = fit.forecast(18)
    assert_allclose([found.mean, found.stderr], [expected.mean, expected.stderr])


def test_paths_share_a_kernel_and_keep_their_draws(x64):
    fit = jt.fit(AR1, Y)
    ar, mean = fit.coef["ar1"], fit.coef["mean"]
    fit.simulate(3, paths=17)
    with compilations() as seen:
        found = [fit.simulate(steps, paths=paths, key=5) for steps, paths in [(7, 20), (16, 31)]]
    assert not seen
    key = jax.random.split(jax.random.fold_in(jax.random.key(5), 0))[0]
    paths = np.pad(found[0], ((0, 0), (1, 0)), constant_values=Y[-1]) - mean
    shocks = (paths[:, 1:] - ar * paths[:, :-1]) / np.sqrt(fit.sigma2)
    assert_allclose(shocks, jax.random.normal(key, (20, 7)), atol=1e-9)
    assert_allclose(fit.simulate(7, paths=20, key=5, shocks="gaussian"), found[0])


def test_simulated_series_share_a_kernel_and_keep_their_draws(x64):
    model = jt.GARCH(shocks="t")
    params = model.params(alpha=0.1, beta=0.8, nu=[4.0, 30.0])
    expected = jt.simulate(model, params, jax.random.key(3), 21)
    jt.simulate(model, params, 3, 17)
    with compilations() as seen:
        found = jt.simulate(model, params, 3, 21)
    assert not seen
    assert_allclose(found, expected)


def test_blocks_of_paths_are_independent_and_take_little_memory(monkeypatch):
    monkeypatch.setattr(simulation, "_DRAWS_PER_BLOCK", 512)
    monkeypatch.setattr(simulation, "_NUMBERS_PER_CALL", 4096)
    fit = jt.fit(AR1, [np.exp(Y), np.exp(3 + X[:100])], transform="log").calibrate(3, origins=8)
    fit.simulate(16, paths=64)
    tracemalloc.start()
    paths = fit.simulate(16, paths=9999)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * paths.nbytes and np.unique(paths).size == paths.size
    ahead = fit.forecast(16, point="mean")
    assert_allclose(paths.mean(axis=1), ahead.mean, rtol=0.1)


def test_the_size_limit_is_on_the_steps_asked_for():
    model = jt.ARFIMA()
    with pytest.raises(ValueError, match="not 20,001"):
        jt.forecast(model, model.params(d=0.2), Y, steps=20_001)
