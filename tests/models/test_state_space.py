"""A user's `StateSpace`, against a dense Gaussian and the built-in models."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts import constraints
from jaxts.backend.platforms import accelerator_path
from jaxts.models import state_space
from tests.oracles import with_gaps
from tests.state_spaces import DenseStates, Matrices

RANDOM = np.random.default_rng(1)
X = RANDOM.normal(size=44)
Y = with_gaps(3 + X * (1 + 0.3 * RANDOM.normal(size=44).cumsum()) + RANDOM.normal(size=44), 1, 8, 9)
VARIANCES = {"h": constraints.variance, "q": constraints.variance}


def varying(params, t, x):
    """A slope that drifts, beside an autoregression whose coefficient swings."""
    return {
        "transition": jnp.diag(jnp.stack([1.0, params.phi * jnp.cos(t.astype(x.dtype))])),
        "design": [x[0], 1.0],
        "state_cov": params.q * jnp.array([[1.0, 0.5], [0.5, 2.0]], x.dtype),
        "obs_var": params.h,
        "state_intercept": [0.0, 0.4],
        "obs_intercept": 3.0,
    }


def walk(params):
    return {"transition": 1.0, "design": 1.0, "state_cov": params.q, "obs_var": params.h}


def make_varying():
    parameters = VARIANCES | {"phi": constraints.interval(-1, 1)}
    return jt.StateSpace(
        varying, parameters, states=["beta", "ar"], diffuse=["beta"], covariates="x1"
    )


MODEL = make_varying()
PARAMS = MODEL.params(h=0.7, q=0.1, phi=0.6)


def dense(params):
    h, q, phi = map(float, params[:3])
    steps = np.array([np.diag([1, phi * np.cos(t)]) for t in range(44)])
    design, shocks = np.column_stack([X, np.ones(44)]), q * np.array([[1, 0.5], [0.5, 2]])
    first = np.diag([0, 2 * q / (1 - phi**2)]), [0, 0.4 / (1 - phi)]
    system = Matrices(steps, design, shocks, h, np.array([True, False]), *first, [0, 0.4], 3.0)
    return DenseStates(system, np.append(Y[:40], [np.nan] * 4))


@pytest.fixture(scope="module")
def fit():
    return jt.fit(MODEL, Y[:40], X[:40])


def test_a_fit_is_the_dense_gaussians_maximum_with_its_states_and_forecasts(fit):
    oracle = dense(fit.params)
    assert_allclose(fit.loglik, oracle.loglik(), 1e-9)
    for step in np.vstack([np.eye(3), -np.eye(3)]):
        assert dense(MODEL.flatten(fit.params) * (1 + 0.01 * step)).loglik() <= fit.loglik + 1e-7
    parts, ahead = fit.components(), fit.forecast(4, X[40:])
    for name, weights in zip(["beta", "ar"], np.eye(2), strict=True):
        expected = np.array(oracle.moments(weights))[:, :40]
        assert_allclose([parts.mean[name], parts.stderr[name]], expected, 1e-7, 1e-8)
    assert_allclose([ahead.mean, ahead.stderr], np.array(oracle.values())[:, 40:], 1e-8)


def test_the_accelerators_segments_take_matrices_that_vary(x64):
    with accelerator_path():
        found = jt.loglik(MODEL, PARAMS, jnp.asarray(Y[:40]), X[:40])
    assert_allclose(found, dense(PARAMS).loglik(), 1e-9)


def test_a_stream_is_the_whole_filter():
    state = jt.filter_state(MODEL, PARAMS, Y[:7], X[:7])
    for value, x in zip(Y[7:40], X[7:40], strict=True):
        state = jt.update(MODEL, PARAMS, state, value, [x])
    ahead, oracle = jt.forecast(MODEL, PARAMS, state, 4, future_exog=X[40:]), dense(PARAMS)
    assert_allclose(state.loglik, oracle.loglik(), 1e-9)
    assert_allclose([ahead.mean, ahead.stderr], np.array(oracle.values())[:, 40:], 1e-8)


def test_imputations_have_the_smoothers_moments():
    draws = jt.impute(MODEL, PARAMS, 0, np.tile(Y[:40], (2000, 1)), X[:40])
    mean, stderr = np.array(dense(PARAMS).values())[:, [1, 8, 9]]
    assert_allclose(draws[:, [1, 8, 9]].mean(axis=0), mean, atol=0.1)
    assert_allclose(draws[:, [1, 8, 9]].std(axis=0), stderr, 0.06)
    assert (draws[:, 2:8] == Y[2:8]).all()


def test_a_local_level_has_structurals_estimates_and_errors():
    nile = jt.datasets.nile()["volume"]
    own, built_in = (jt.fit(x, nile) for x in (jt.StateSpace(walk, VARIANCES), jt.Structural()))
    assert_allclose(
        [*own.params[:2], *own.cov.ravel()], [*built_in.params[:2], *built_in.cov.ravel()], 1e-4
    )


def test_a_variable_that_the_function_reads_is_read_again():
    settings = {"weight": 1.0}
    model = jt.StateSpace(lambda x: walk(x) | {"design": settings["weight"]}, VARIANCES)
    before = jt.loglik(model, model.params(q=4.0), Y)
    settings["weight"] = 2.0
    assert_allclose(jt.loglik(model, model.params(q=1.0), Y), before)


def test_a_saved_fit_needs_the_same_model(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.npz")
    monkeypatch.setattr(state_space, "DEFINED", {})
    with pytest.raises(ValueError, match=r"StateSpace\(varying\). Make that model first"):
        jt.load(tmp_path / "fit.npz")
    jt.StateSpace(varying, MODEL.parameters, states=["beta", "ar"], covariates="x1")
    with pytest.raises(ValueError, match="other parameters or matrices"):
        jt.load(tmp_path / "fit.npz")
    make_varying()
    assert_allclose(
        jt.load(tmp_path / "fit.npz").forecast(4, X[40:]).mean, fit.forecast(4, X[40:]).mean
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.ones((2, 3))}, r"transition of .* has shape \(2, 3\)"),
        ({"design": [1.0, 0, 0]}, r"design of .* has shape \(3,\), but must be \(2,\)"),
        ({"design": np.ones((50, 2))}, "Observations are scalar"),
        ({"state_cov": [1.0, 1]}, "state_cov of .* jnp.diag"),
        ({"obs_var": [1.0, 1]}, "obs_var of .* must be one number"),
        ({"initial_mean": [0.0]}, "initial_mean of"),
        ({"state_cov": [[1.0, 2], [2, 1]]}, "state_cov of .* must be symmetric"),
        ({"obs_cov": 1.0}, "returns 'obs_cov', but the matrices are"),
        ({"design": "z"}, "design of .* is not an array"),
        ({"transition": np.eye(201)}, "not 1 to 200"),
    ],
)
def test_a_wrong_matrix_is_named(changes, message):
    right = {"transition": np.eye(2), "design": [[1.0, 0]], "state_cov": np.eye(2)}
    with pytest.raises(ValueError, match=message):
        jt.StateSpace(lambda params: right | changes, VARIANCES)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda params: (1.0, 1.0), {}, "must return a dict"),
        (lambda params: {"design": 1.0}, {}, "must return transition and state_cov"),
        (lambda params, time: walk(params), {}, "may take t and x"),
        (lambda params, x: walk(params), {}, "covariates= must"),
        (lambda params: walk(params) if params.h > 0 else {}, {}, "jnp.where for an if"),
        (walk, {"states": ["a", "b"]}, "states has 2 names"),
        (walk, {"diffuse": ["level"]}, "the states are state1"),
    ],
)
def test_a_wrong_function_is_explained(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.StateSpace(function, VARIANCES, **options)


def test_a_unit_root_has_no_stationary_start():
    model = jt.StateSpace(walk, VARIANCES, diffuse=False)
    assert jt.loglik(model, model.params(), Y) == -np.inf


def test_the_units_of_real_and_positive_are_inferred():
    def around_a_mean(p):
        return {"transition": p.phi, "design": 1.0, "state_cov": p.q, "obs_intercept": p.mu}

    parameters = {"phi": constraints.interval(-1, 1), "q": constraints.positive}
    model = jt.StateSpace(around_a_mean, parameters | {"mu": constraints.real}, diffuse=False)
    y = 1e4 * jt.datasets.nile()["volume"]
    assert_allclose(jt.fit(model, y).loglik, jt.fit(jt.ARIMA((1, 0, 0)), y).loglik, atol=1e-5)
