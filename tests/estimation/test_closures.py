import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.estimation.closures import trace_optimizer, trace_penalty
from tests.compilations import compilations
from tests.oracles import arma_series

REGRESSION, FLOAT = jt.ARIMA((0, 0, 0), trend="n"), np.dtype(float)
X = np.linalg.qr(np.random.default_rng(0).normal(size=(80, 2)))[0]
Y = X @ [6, 1] + arma_series(1, 80)
# With orthonormal regressors and a known variance, ridge and lasso have closed forms.
LEAST_SQUARES, KNOWN = X.T @ Y, {"fixed": {"sigma2": 1.0}}


def test_a_sweep_uses_each_weight_and_compiles_once():
    def penalty(params):
        return weight * ((params.beta - centre) ** 2).sum() / 2

    for turn, (weight, centre) in enumerate([(0, np.zeros(2)), (100, np.ones(2)), (0.5, X[0])]):
        with compilations() as seen:
            fit = jt.fit(REGRESSION, Y, X, penalty=penalty, **KNOWN)
            found = jt.mle(REGRESSION, jnp.asarray(Y, np.float32), X, penalty=penalty, **KNOWN)
        expected = (LEAST_SQUARES + weight * centre) / (1 + weight)
        assert_allclose(fit.params.beta, expected, atol=1e-7)
        assert_allclose(found.params.beta, expected, atol=1e-4)
        assert fit.status == "converged" and not (turn and seen)


@pytest.mark.parametrize(
    "function",
    [
        lambda p, w: jax.nn.softplus(w * p.beta).sum() + jnp.where(p.beta[0] > 0, w, 0),
        lambda p, w: jax.lax.fori_loop(0, 3, lambda _, total: total + w * p.beta[1], 0.0),
        lambda p, w: (np.full(5_000, w, float) * p.sigma2).sum(),
        lambda p, w: p.beta[np.array([w, 0]) % 2] @ np.array([1.0, 5.0]),
        lambda p, w: jax.random.normal(jax.random.key(w)) * p.sigma2,
        lambda p, w: p.beta[0] if w > 1 else 0.0,
    ],
    ids=["literals", "in a loop", "a large array", "integers", "a key", "a branch"],
)
def test_equal_penalties_compute_the_same(function, x64):
    vector, kernels = np.array([0.3, -2.0, 1.5]), {}

    def penalty(params):
        return function(params, weight)

    for weight in (1, 2, 1):  # noqa: B007
        traced, constants = trace_penalty(penalty, REGRESSION, 3, FLOAT)
        for one in (
            kernels.setdefault(traced, traced),
            cloudpickle.loads(cloudpickle.dumps(traced)),
        ):
            expected = penalty(REGRESSION.unflatten(jnp.asarray(vector)))
            assert_allclose(one.evaluate(vector, constants), expected)


def test_a_branch_that_jax_has_traced_before_sees_the_new_weight(x64):
    def branch(x):
        return weight * x

    def penalty(params):
        return jax.lax.cond(params.sigma2 > 0, branch, jnp.negative, params.sigma2)

    for weight in (0.0, 100.0):
        traced, constants = trace_penalty(penalty, REGRESSION, 1, FLOAT)
        assert traced.evaluate(np.ones(1), constants) == weight


POWERS = [2]


def by_module_variable(params):
    return params.sigma2 ** POWERS[0]


def test_a_worker_whose_module_differs_refuses_the_penalty(monkeypatch):
    sent = cloudpickle.dumps(trace_penalty(by_module_variable, REGRESSION, 1, FLOAT)[0])
    monkeypatch.setitem(globals(), "POWERS", [4])
    with pytest.raises(ValueError, match="something else in a worker"):
        cloudpickle.loads(sent)


def test_an_optimiser_is_known_by_its_steps():
    rates = [0.1]
    changing = optax.adam(lambda count: rates[-1])
    first = trace_optimizer(changing, 3, FLOAT)
    assert trace_optimizer(optax.adam(lambda count: 0.1), 3, FLOAT) == first
    rates.append(0.2)
    assert trace_optimizer(changing, 3, FLOAT) != first


@pytest.mark.parametrize(
    "optimizer", [optax.lookahead(optax.sgd(0.1), 5, 0.5), optax.masked(optax.sgd(0.1), [True])]
)
def test_an_optimiser_that_cannot_be_used_is_refused(optimizer):
    with pytest.raises(TypeError, match="can update a plain vector"):
        jt.fit(REGRESSION, Y, X, optimizer=optimizer)


def test_a_maximum_at_a_kink_says_so(x64):
    def slopes(weight):
        def penalty(params):
            return weight * jnp.abs(params.beta).sum() + 0 * (params.beta**2.0).sum()

        found = jt.mle(REGRESSION, -Y, X, penalty=penalty, **KNOWN)
        return found.params.beta, found

    derivative = jax.jit(jax.jacfwd(slopes, has_aux=True))
    smaller, larger = np.sort(np.abs(LEAST_SQUARES))
    for weight in (smaller / 2, smaller * 1.01, (smaller + larger) / 2, 10 * larger):
        change, found = derivative(weight)
        shrunk = np.maximum(np.abs(LEAST_SQUARES) - weight, 0)
        assert_allclose(np.abs(found.params.beta), shrunk, atol=0.01)
        smooth = weight < smaller
        assert found.ok and jt.Status(int(found.status)).label == (
            "converged" if smooth else "not smooth"
        )
        assert_allclose(change, smooth * np.sign(LEAST_SQUARES), atol=1e-6)


def test_a_penalty_with_small_products_is_plain_arithmetic(x64):
    weights = np.arange(6.0).reshape(3, 2)

    def penalty(params):
        return params.ar @ params.ar + jnp.einsum("ij,ik,k", weights, weights**2, params.ar).sum()

    traced, constants = trace_penalty(penalty, jt.ARIMA((2, 0, 0)), 4, np.dtype(float))
    ar = np.array([0.5, -0.25])
    assert traced.is_plain
    found = traced.evaluate(jnp.array([*ar, 0, 1]), constants)
    assert_allclose(found, ar @ ar + (weights.T @ weights**2 @ ar).sum())
