"""The accelerators' likelihood of series with gaps, forced on the CPU."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.backend.platforms import accelerator_path
from jaxts.fast.paths import Job, choose
from jaxts.models.gaussian import gaussian_loglik
from jaxts.models.sample import make_sample
from tests.oracles import Dense, arma_series, central_differences, with_gaps

MODEL = jt.ARIMA((1, 1, 1), (0, 1, 0, 3))
Y = arma_series(0, 45, [0.5]).cumsum()


@jax.jit
def unguarded(vector, y):
    def value(vector):
        params, (sample, _) = MODEL.unflatten(vector), make_sample(MODEL, y, None, True)
        job = Job("totals", "accelerator", MODEL, "exact", gaps=True)
        sums, accurate = choose(job).run(job, params, sample)
        return gaussian_loglik(sums, params.sigma2), accurate

    return jax.value_and_grad(value, has_aux=True)(vector)


@pytest.mark.parametrize("ma", [0.4, -1.0])
@pytest.mark.parametrize(
    ("gaps", "level"),
    [
        ((), 0),
        ((1, 2, 4, 5, 20, 21), 0),
        ((1, 2, 4, 5, 20, 21), 1e6),
        (range(10, 32), 0),
        ((7, *range(25, 45)), 0),
        (range(1, 45, 3), 0),
    ],
    ids=["none", "early", "high level", "long", "padding", "a whole season"],
)
def test_value_and_gradient_are_the_dense_gaussians(x64, ma, gaps, level):
    vector, y = np.array([0.5, ma, 1.3]), with_gaps(Y, *gaps)

    def dense(vector):
        return Dense(MODEL, MODEL.unflatten(vector), y).loglik()

    with accelerator_path():
        (value, accurate), gradient = unguarded(vector, y + level)
    assert accurate
    assert_allclose(value, dense(vector), rtol=1e-9)
    assert_allclose(gradient, central_differences(dense, vector), rtol=1e-5, atol=1e-6)


def test_it_says_when_it_has_lost_accuracy(x64):
    with accelerator_path():
        (_, accurate), _ = unguarded(np.array([0.5, 4.0, 1.0]), with_gaps(Y, 9))
    assert not accurate
