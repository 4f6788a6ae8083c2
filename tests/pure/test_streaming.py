"""A stream of updates is the filter on the whole series."""

from dataclasses import dataclass
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from tests.oracles import Dense, arma_series, central_differences, with_gaps


@dataclass(frozen=True)
class Smoothing(jt.Model):
    parameters = {"alpha": jt.constraints.interval(0, 1), "sigma2": jt.constraints.variance}

    def start(self, params, y):
        return y[0], 0

    def predict(self, params, state):
        return state[0], params.sigma2 * jnp.where(state[1] % 2 == 0, 1.0, 2.0)

    def update(self, params, state, value):
        return state[0] + params.alpha * (value - state[0]), state[1] + 1


SEASONAL = jt.ARIMA((1, 0, 1), (0, 1, 1, 4), "t")
PARAMS = SEASONAL.params(ar=0.5, ma=0.3, sma=-0.6, drift=0.2, beta=[1.0, -2.0], sigma2=2.0)
GJR = jt.GARCH(mean=jt.ARIMA((1, 0, 1), trend="ct"), shocks="t", leverage=True)
GJR_PARAMS = GJR.params(
    ar=0.4, ma=0.2, alpha=0.03, gamma=0.06, beta=0.93, omega=0.1, drift=0.01, slopes=[1.0, -2.0]
)
AR1 = jt.ARIMA((1, 0, 0))
X = np.random.default_rng(0).normal(size=(63, 2))
Y = arma_series(1, 60, [0.7]) * np.linspace(1, 4, 60) + X[:60] @ [1, -2]
GAPPY = with_gaps(Y, 2, 20, 21, 40, 58)
CASES = {
    "seasonal": (SEASONAL, PARAMS, {}),
    "conditional": (SEASONAL, PARAMS, {"method": "conditional"}),
    "garch": (GJR, GJR_PARAMS, {}),
    "own": (Smoothing(), Smoothing().params(alpha=0.3, exog_coef=[1.0, -2.0]), {}),
}


def streamed(model, params, y, first, **options):
    """The last state, and the running log-likelihood."""

    def step(state, row):
        state = jt.update(model, params, state, *row)
        return state, state.loglik

    start = jt.filter_state(model, params, y[:first], X[:first], **options)
    return jax.lax.scan(step, start, (y[first:], jnp.asarray(X[first:60], y.dtype)))


@cache
def from_one_value(name):
    model, params, options = CASES[name]

    def run(y):
        state, running = streamed(model, params, y, 1, **options)
        return running, state, jt.forecast(model, params, state, 3, future_exog=X[60:])

    return jax.jit(jax.vmap(run))


@pytest.mark.parametrize("name", CASES)
def test_a_stream_under_scan_and_vmap_is_the_whole_filter(x64, name):
    model, params, options = CASES[name]
    batch = np.stack([Y, 3 * Y[::-1] if options else GAPPY])
    running, state, ahead = from_one_value(name)(jnp.asarray(batch))
    expected = jt.forecast(model, params, batch, X[:60], 3, future_exog=X[60:], **options)
    for field in ("mean", "stderr", "lower"):
        assert_allclose(getattr(ahead, field), getattr(expected, field), rtol=1e-7)
    for end in (30, 60):
        loglik = jt.loglik(model, params, batch[:, :end], X[:end], **options)
        assert_allclose(running[:, end - 2], loglik, rtol=1e-8)
    residuals = jt.residuals(model, params, batch, X[:60], **options)
    assert_array_equal(state.nobs, np.isfinite(residuals).sum(axis=1))
    assert_array_equal(state.time, [60, 60])


@given(st.sets(st.integers(1, 58), max_size=12))
def test_any_gaps_give_the_dense_gaussian(gaps):
    y = with_gaps(Y, *gaps)
    with jax.enable_x64(True):
        running, _, ahead = from_one_value("seasonal")(jnp.stack([y, y]))
    dense = Dense(SEASONAL, PARAMS, y, X, 3)
    mean, cov = dense.conditional()
    assert_allclose(np.array(running)[0, -1], dense.loglik())
    assert_allclose(np.array(ahead.mean)[0], mean[60:])
    assert_allclose(np.array(ahead.stderr)[0] ** 2, np.diag(cov)[60:])


@pytest.mark.parametrize("name", ["seasonal", "garch"])
def test_a_stream_has_the_gradient_of_the_whole_filter(x64, name):
    model, params, _ = CASES[name]
    vector = model.flatten(params)

    def total(vector):
        return streamed(model, model.unflatten(vector), jnp.asarray(GAPPY), 10)[0].loglik

    expected = central_differences(
        lambda x: jt.loglik(model, model.unflatten(x), GAPPY, X[:60]), vector, 1e-6
    )
    assert_allclose(jax.jit(jax.grad(total))(vector), expected, rtol=1e-5, atol=1e-6)


def test_nan_is_padding_before_the_first_value_and_a_gap_after_it():
    model = jt.ARIMA((1, 0, 0), trend="ct")
    params = model.params(ar=0.5, mean=1.0, drift=0.5)
    state = jt.filter_state(model, params, [])
    assert (state.time, state.loglik) == (0, 0)
    for value in (np.nan, 2.0, 3.0, np.nan):
        state = jt.update(model, params, state, value)
    expected = jt.forecast(model, params, [2.0, 3.0], 3)
    assert (state.time, state.nobs) == (3, 2)
    assert isinstance(state.loglik, np.float64)
    assert_allclose(jt.forecast(model, params, state, 2).upper, expected.upper[1:])
    ragged = jt.filter_state(model, params, [[2.0, 3.0, np.nan], [np.nan] * 3])
    assert ragged.time.tolist() == [2, 0] and ragged.loglik[0] == pytest.approx(state.loglik)


def test_new_dynamics_phase_in():
    state = jt.filter_state(AR1, AR1.params(ar=0.5), [4.0])
    new = AR1.params(ar=-0.25, sigma2=9.0)
    ahead = jt.forecast(AR1, new, jt.update(AR1, new, state, 8.0), 2)
    assert_allclose(ahead.mean, [-2, 0.5])
    assert_allclose(ahead.stderr**2, [9, 9 * 17 / 16])

    model = jt.GARCH(mean=jt.ARIMA((0, 0, 0), trend="n"))
    old, new = model.params(omega=1, alpha=0.1, beta=0.5), model.params(omega=2, alpha=0.2)
    state = jt.filter_state(model, old, [2.0])
    assert_allclose(jt.forecast(model, new, state, 1).stderr ** 2, 2 + 0.1 * 4 + 0.5 * 3.4)
    assert_allclose(jt.forecast(model, new, jt.update(model, new, state, 3.0), 1).stderr ** 2, 3.8)


@pytest.mark.parametrize("method", ["exact", "conditional"])
def test_a_new_regression_and_scale_give_the_whole_series_forecasts(method):
    state = jt.filter_state(SEASONAL, PARAMS, Y[:59], X[:59], method=method)
    between = PARAMS.replace(drift=3.0)
    new = PARAMS.replace(drift=-1.0, beta=[0.5, 4.0], sigma2=9.0)
    state = jt.update(SEASONAL, between, state, Y[59], X[59])
    found = jt.forecast(SEASONAL, new, state, 3, future_exog=X[60:])
    expected = jt.forecast(SEASONAL, new, Y, X[:60], 3, future_exog=X[60:], method=method)
    assert_allclose([found.mean, found.stderr], [expected.mean, expected.stderr])


def test_an_empty_series_leaves_the_gradient_of_the_others():
    walk, y = jt.ARIMA((0, 1, 0)), jnp.array([[1.0, 2, 3], [np.nan] * 3])

    def stderr(sigma2):
        params = walk.params(sigma2=sigma2)
        return jt.forecast(walk, params, jt.filter_state(walk, params, y), 1).stderr[0, 0]

    assert jax.grad(stderr)(1.0) == 0.5
    with jax.debug_nans(True):
        assert jt.filter_state(walk, walk.params(), jnp.zeros(0)).time == 0


def test_ids_follow_the_rows_of_a_state_and_meet_new_values_in_jax_too():
    walk, days = jt.ARIMA((0, 1, 0)), pd.date_range("2020", periods=3)
    frame, params = pd.DataFrame({"a": [1, 2, np.nan], "b": [7.0, 8, 9]}, days), walk.params()
    state = jt.filter_state(walk, params, frame)
    assert jax.tree.structure(state) == jax.tree.structure(jt.filter_state(walk, params, frame))
    ahead = jt.forecast(walk, params, jax.tree.map(lambda x: x[::-1], state), 1).to_frame()
    assert ahead[["unique_id", "mean"]].values.tolist() == [["b", 9], ["a", 2]]
    one = jt.forecast(walk, params, jax.tree.map(lambda x: x[0], state), 1).mean
    assert one.to_dict() == {days[2]: 2}

    params, new = jax.tree.map(jnp.asarray, params), pd.Series({"b": 20.0, "a": 10.0})
    state = jt.update(walk, params, jt.filter_state(walk, params, frame), new)
    assert_allclose(jt.forecast(walk, params, state, 1).mean, [[10], [20]])
    with pytest.raises(TypeError, match="ids cannot be read"):
        jax.jit(lambda state: jt.update(walk, params, state, new))(state)


def test_a_long_stream_keeps_its_digits_in_float32():
    params, y = AR1.params(ar=0.6), arma_series(2, 200_000, [0.6]).astype(np.float32)
    start = jt.filter_state(AR1, params, jnp.asarray(y[:5]))
    state, _ = jax.lax.scan(lambda x, value: (jt.update(AR1, params, x, value), None), start, y[5:])
    errors = np.append(0.8 * y[0], y[1:] - 0.6 * y[:-1].astype(float))
    expected = np.log(0.8) - (y.size * np.log(2 * np.pi) + errors @ errors) / 2
    assert state.loglik.dtype == np.float32 and abs(float(state.loglik) - expected) < 0.1
    assert [x.shape for x in jax.tree.leaves(state)] == [x.shape for x in jax.tree.leaves(start)]


def test_a_state_of_a_frame_keeps_ids_and_times():
    months = pd.date_range("2001", periods=63, freq="MS")
    frame = pd.DataFrame({"a": Y, "b": GAPPY}, months[:60])
    exog = pd.DataFrame(X, months, ["price", "promo"])
    state = jt.filter_state(SEASONAL, PARAMS, frame[:58], exog)
    for time in months[58:60]:
        row = exog.loc[time, ::-1]
        state = jt.update(SEASONAL, PARAMS, state, frame.loc[time, ::-1], row)
    found = jt.forecast(SEASONAL, PARAMS, state, 3, future_exog=exog)
    expected = jt.forecast(SEASONAL, PARAMS, frame, exog, 3, future_exog=exog)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    assert state.to_frame()["unique_id"].tolist() == ["a", "b"] and "loglik" in repr(state)
    with pytest.raises(TypeError, match=r"Fit\.append takes dated rows"):
        jt.update(SEASONAL, PARAMS, state, frame[-1:], X[0])


def test_a_bad_value_spoils_only_its_own_series():
    params = AR1.params(ar=0.5)
    state = jt.filter_state(AR1, params, np.stack([Y, Y]))
    with pytest.warns(jt.SeriesWarning, match="1 of 2 series have NaN states: 1 infinite value"):
        after = jt.update(AR1, params, state, [np.inf, 1.0])
    after = jt.update(AR1, params, after, 0.0)
    assert_allclose(after.loglik, [np.nan, jt.loglik(AR1, params, [*Y, 1, 0])])
    assert np.isnan(jt.forecast(AR1, params, after, 1).mean[:, 0]).tolist() == [True, False]
    assert jt.update(AR1, AR1.params(ar=1.5), state, 1.0).loglik.tolist() == [-np.inf] * 2


@dataclass(frozen=True)
class Hoarding(Smoothing):
    def start(self, params, y):
        return y[0], jnp.zeros(y.size)

    def predict(self, params, state):
        return state[0], params.sigma2


def test_wrong_calls_name_their_cause():
    one, long = jt.filter_state(AR1, AR1.params(), Y), jt.ARFIMA()
    wide = jt.ARIMA((0, 0, 0), (0, 1, 0, 500))
    with_exog = jt.filter_state(SEASONAL, PARAMS, Y, X[:60], method="conditional")
    step = partial(jt.update, SEASONAL, PARAMS, with_exog)
    for call, message in (
        (lambda: jt.filter_state(long, long.params(), Y), r"ARFIMA\(0,d,0\).* has no State"),
        (lambda: jt.filter_state(Hoarding(), Hoarding().params(), Y), "Hoarding.* has no State"),
        (lambda: jt.filter_state(wide, wide.params(), Y), "past the limit of 400"),
        (lambda: jt.filter_state(Smoothing(), Smoothing().params(), []), "no values"),
        (lambda: jt.update(SEASONAL, PARAMS, one, 1.0), r"state is of ARIMA\(1,0,0\)"),
        (lambda: jt.update(AR1, AR1.params(), Y, 1.0), "must come from jt.filter_state"),
        (lambda: jt.update(AR1, AR1.params(ar=[[0], [0]]), one, Y), r"params \(2,\).*value \(60,"),
        (lambda: jt.update(AR1, AR1.params(), one, [1.0, 2.0]), "takes one value"),
        (lambda: jt.update(AR1, AR1.params(), one, np.inf), "infinite"),
        (lambda: step(1.0), "2 regressors, but exog is None"),
        (lambda: step(1.0, [0, np.nan]), "regressor is NaN"),
        (lambda: step(np.nan, X[0]), "has gaps"),
        (lambda: jt.forecast(SEASONAL, PARAMS, with_exog, 2), "future_exog is None"),
        (lambda: jt.forecast(SEASONAL, PARAMS, with_exog, X[:2], 2), "as future_exog="),
        (lambda: jt.forecast(AR1, AR1.params(), one, 2, method="conditional"), "made with method"),
        (lambda: jt.loglik(AR1, AR1.params(), one), "State does not keep"),
        (lambda: jt.loglik(AR1, AR1.params(), jax.tree.map(jnp.asarray, one)), "State does not"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize(("omega", "unit"), [(1.0, 1e-4), (1e-3, 1.0), (0.0, 0.01)])
def test_garch_streams_whatever_the_size_of_the_data_beside_omega(omega, unit):
    model = jt.GARCH(mean=jt.ARIMA((0, 0, 0), trend="n"))
    params, y = model.params(omega=omega, alpha=0.06, beta=0.94), unit * Y
    state = jt.filter_state(model, params, y[:1])
    for value in y[1:]:
        state = jt.update(model, params, state, value)
    assert_allclose(state.loglik, jt.loglik(model, params, y), rtol=1e-9)
    unstarted = jt.update(model, params, jt.filter_state(model, params, []), y[0])
    assert np.isfinite(unstarted.loglik) == (omega > 0)
