import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxts.backend.platforms import accelerator_path, by_platform


def cube_or_square(x):
    """The two routes differ, to show which one ran. Below zero the quick one fails with NaN."""
    return by_platform(lambda x: x**3, lambda x: (jnp.sqrt(x) ** 4, x > 0), x)


def total(x):
    return jax.vmap(cube_or_square)(x).sum()


@pytest.mark.parametrize(
    "transform", [jax.jit, jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.grad(f))]
)
def test_one_inaccurate_member_sends_the_batch_and_its_derivatives_back(transform):
    for x, power in ((np.array([2.0, 3.0]), 2), (np.array([2.0, -3.0]), 3)):
        with accelerator_path():
            found = transform(total)(x)
        assert_allclose(found, transform(lambda x, k=power: jnp.sum(x**k))(x), rtol=1e-5)


def test_the_platform_picks_the_route_when_the_code_is_lowered():
    traced = jax.jit(jax.grad(total)).trace(np.ones(2))
    assert "sqrt" not in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "sqrt" in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_the_cpu_never_traces_the_accelerators_route():
    assert jax.grad(lambda x: by_platform(jnp.square, pytest.fail, x))(3.0) == 6
