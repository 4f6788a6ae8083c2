import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.fast import fusion
from tests.oracles import Dense, arma_series, central_differences

pytestmark = pytest.mark.usefixtures("x64")

MODEL, Y = jt.ARIMA((1, 0, 1)), 1 + arma_series(0, 40, [0.6], [0.3])
VECTOR = np.array([0.5, 0.2, 0.8, 1.3])


def loglik(vector, y=Y):
    return jt.loglik(MODEL, MODEL.unflatten(jnp.asarray(vector)), y)


def dense(vector):
    return Dense(MODEL, MODEL.unflatten(vector), Y).loglik()


def is_fused(function, *arguments):
    return "xla_cpu_small_call" in jax.jit(function).lower(*arguments).as_text()


def test_a_gradient_is_one_kernel_wherever_it_is_called():
    def stepped(vector):
        return lax.scan(lambda total, _: (total + loglik(vector), None), 0.0, length=2)[0] / 2

    def everywhere(vector):
        with_constants = jax.grad(loglik)(VECTOR)
        branch = lax.cond(vector[0] > 0, jax.grad(jax.checkpoint(loglik)), jnp.zeros_like, vector)
        mapped = jax.vmap(jax.grad(loglik))(jnp.stack([vector] * 2))[1]
        return with_constants, branch, mapped, jax.grad(stepped)(vector)

    assert is_fused(jax.value_and_grad(loglik), VECTOR)
    for gradient in jax.jit(everywhere)(VECTOR):
        assert_allclose(gradient, central_differences(dense, VECTOR), rtol=1e-6)


def test_second_derivatives_in_reverse_and_across_to_the_data():
    # Roots that cancel settle the filter at once, but not its second derivatives.
    vector = np.array([0.9, -0.9, 0.8, 1.3])
    hessian, across = jax.jit(jax.jacrev(jax.grad(loglik), (0, 1)))(vector, Y)
    expected = central_differences(lambda x: central_differences(dense, x, 1e-4), vector, 1e-4)
    assert_allclose(hessian, expected, rtol=1e-4, atol=1e-4)
    # Raising every value is lowering the mean.
    assert_allclose(across.sum(axis=1), -hessian[2], atol=1e-9)


def test_what_such_a_kernel_cannot_hold_runs_the_ordinary_way():
    def total(x):
        return fusion.fused(jnp.sum, jnp.sum, x)

    assert is_fused(total, np.ones(9)) and not is_fused(total, np.ones(5000))
    assert jax.jit(total)(np.ones(5000)) == 5000


def test_a_product_is_found_inside_a_branch_inside_a_loop():
    def squared(x):
        return lax.fori_loop(0, 2, lambda i, x: lax.cond(i > 0, lambda: x @ x, lambda: x), x)

    assert not is_fused(lambda x: fusion.fused(squared, squared, x), np.eye(2))
