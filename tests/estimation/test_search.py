import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxts.backend import on_numpy
from jaxts.estimation import search
from jaxts.estimation.derivatives import finite_differences


def descend(should_abandon, **changes):
    """Down exp(-x), which like a likelihood near a unit root has no last step."""

    def value_and_grad(x):
        return np.exp(-x[0]), -np.exp(-x), x[:0]

    problem = search.SearchProblem(
        objective=lambda x: value_and_grad(x)[::2],
        value_and_grad=value_and_grad,
        information=lambda x: np.eye(1),
        start=lambda index: np.zeros(1),
        nobs=np.float64(10),
        rounds=(1, 1, 1),
        max_steps=100,
        tolerance=1e-9,
        on_boundary=lambda x: np.False_,
        may_be_multimodal=lambda x: False,
        root_penalty=lambda x: 0.0,
        should_abandon=should_abandon,
    )
    with on_numpy():
        return search.run(problem._replace(**changes), search.begin(1, np.zeros(0), np.int32(1)))


def test_only_an_abandoned_descent_stops_short():
    whole, early, never = descend(None), descend(lambda x: x[0] > 3), descend(lambda x: x[0] < 0)
    assert never.evaluations == whole.evaluations > 2 * early.evaluations
    assert whole.best.value == pytest.approx(0, abs=1e-8)
    assert early.best.converged and 1e-4 < early.best.value < 1e-2


@pytest.mark.parametrize("wanted", [[True, False, True], [False] * 3], ids=["some", "none"])
def test_finite_differences_are_the_wanted_derivatives(wanted, x64):
    x = np.array([0.3, -1.0, 2.0])
    value, gradient, extra = finite_differences(
        lambda x: (jnp.sin(x).sum(), 2 * x), jnp.asarray(x), jnp.array(wanted)
    )
    assert_allclose([value, *extra], [np.sin(x).sum(), *(2 * x)], 1e-15)
    assert_allclose(gradient, np.where(wanted, np.cos(x), 0), atol=1e-6)


@pytest.mark.parametrize(("size", "end"), [(0.0, 0), (1.0, -2)])
def test_hops_reach_the_lower_basins_beside_the_first(size, end):
    def value_and_grad(x):
        value = x[0] / 10 - np.cos(2 * np.pi * x[0])
        return value, 0.1 + 2 * np.pi * np.sin(2 * np.pi * x), x[:0]

    hops = size * np.array([[-1.0], [1.0], [-1.0]])
    found = descend(None, value_and_grad=value_and_grad, hops=lambda best: hops)
    assert found.best.converged and found.best.point[0] == pytest.approx(end, abs=0.01)
