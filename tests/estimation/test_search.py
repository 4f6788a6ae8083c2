import numpy as np
import pytest

from jaxts.backend import on_numpy
from jaxts.estimation import search


def descend(should_abandon):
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
        return search.run(problem, search.begin(1, np.zeros(0), np.int32(1)))


def test_only_an_abandoned_descent_stops_short():
    whole, early, never = descend(None), descend(lambda x: x[0] > 3), descend(lambda x: x[0] < 0)
    assert never.evaluations == whole.evaluations > 2 * early.evaluations
    assert whole.best.value == pytest.approx(0, abs=1e-8)
    assert early.best.converged and 1e-4 < early.best.value < 1e-2
