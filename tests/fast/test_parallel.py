"""The accelerators' likelihood of complete series, forced on the CPU."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from jaxts.backend.platforms import accelerator_path
from jaxts.fast.paths import Job, choose
from jaxts.models.gaussian import gaussian_loglik
from jaxts.models.sample import make_sample
from tests.oracles import (
    Dense,
    arma_series,
    central_differences,
    conditional_residuals,
)

ARMA23 = jt.ARIMA((2, 0, 3), trend="n")
MIXED = jt.ARIMA((1, 1, (1, 3)), (1, 0, 1, 4), "t")
SIZE = 200


@cache
def compiled(model, method):
    """The likelihood with no fallback, and whether it claims to be accurate."""

    @jax.jit
    def unguarded(params, y):
        sample, _ = make_sample(model, y, None, False)
        job = Job("totals", "accelerator", model, method)
        sums, accurate = choose(job).run(job, params, sample.residual(params.beta))
        return gaussian_loglik(sums, params.sigma2), accurate

    return unguarded


def parallel(model, params, y, method="exact", dtype=float):
    y = np.pad(y, (2, SIZE - 2 - y.size), constant_values=np.nan)
    with accelerator_path():
        return compiled(model, method)(*jax.tree.map(lambda x: x.astype(dtype), (params, y)))


def with_roots(ar, ma):
    """Parameters of ARMA23 with these inverse roots, and a series of theirs."""
    ar, ma = (np.pad(np.poly(x).real[1:], (0, n - len(x))) for x, n in ((ar, 2), (ma, 3)))
    return ARMA23.params(ar=-ar, ma=ma, sigma2=1.3), arma_series(0, 190, -ar, ma)


@pytest.mark.parametrize(
    ("ar", "ma"),
    [
        ([0.5, -0.3], [0.4]),
        ([0.5], [1.0]),
        ([0.5], [1.0, -1.0]),
        ([0.5], [1.0, 1.0]),
        ([0.5], [0.99, 0.99]),
        ([0.5], [0.9, 0.9, 0.9]),
        ([0.5], [np.exp(2j), np.exp(-2j)]),
        ([0.5], [1.01]),
        ([0.9, 0.5], [0.9, 0.5]),
        ([0.99999], [0.3]),
    ],
)
def test_boundary_and_repeated_roots_need_no_fallback(x64, ar, ma):
    params, y = with_roots(ar, ma)
    for length in (190, 4, 2, 1):
        value, accurate = parallel(ARMA23, params, y[:length])
        assert accurate
        assert_allclose(value, Dense(ARMA23, params, y[:length]).loglik(), rtol=1e-9)


@pytest.mark.parametrize("ma", [[2.0], [1.2, 0.5], [1.0, 1.0, 1.0]])
def test_it_says_when_it_has_lost_accuracy(x64, ma):
    assert not parallel(ARMA23, *with_roots([0.5], ma))[1]


@pytest.mark.parametrize("ma", [[0.4], [1.0], [0.9, 0.9]])
def test_float32(x64, ma):
    params, y = with_roots([0.5], ma)
    value, accurate = parallel(ARMA23, params, y, dtype="float32")
    assert accurate and value.dtype == "float32"
    assert_allclose(value, Dense(ARMA23, params, y).loglik(), rtol=1e-5)


def test_conditional_likelihood_is_the_sum_of_squares(x64):
    model = jt.ARIMA(MIXED.order, MIXED.seasonal)
    params = model.params(ar=1.02, ma=[0.4, -0.3], sar=0.5, sma=-1.0)
    y = arma_series(1, 150).cumsum()
    value, accurate = parallel(model, params, y, "conditional")
    assert accurate
    assert_allclose(value, stats.norm.logpdf(conditional_residuals(model, params, y)).sum())


def test_a_batch_with_seasons_and_regressors_falls_back_by_itself(x64):
    exog, y = np.random.default_rng(0).normal(size=(60, 1)), arma_series(2, 60).cumsum()
    rows = np.stack([y, np.append(y[:45], np.full(15, np.nan))])

    def value(vector, y):
        return jt.loglik(MIXED, MIXED.unflatten(vector), y, exog)

    def dense(vector, length):
        return Dense(MIXED, MIXED.unflatten(vector), y[:length], exog[:length]).loglik()

    both = jax.jit(jax.vmap(jax.value_and_grad(value)))
    for sma in (-1.0, 40.0):
        vectors = np.array([[0.5, 0.3, -0.2, -0.4, x, 0.1, 0.7, 1.2] for x in (0.6, sma)])
        with accelerator_path():
            values, gradients = both(vectors, rows)
        for vector, length, found, gradient in zip(
            vectors, (60, 45), values, gradients, strict=True
        ):
            assert_allclose(found, dense(vector, length), rtol=1e-10)
            slopes = central_differences(lambda x, n=length: dense(x, n), vector)
            assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-6)


def test_only_a_gpu_gets_the_stages_of_the_parallel_filter():
    model = jt.ARIMA((1, 0, 1))
    gradient = jax.jit(jax.grad(lambda params, y: jt.loglik(model, params, y)))
    traced = gradient.trace(model.params(), np.zeros(SIZE))
    on_gpu, on_cpu = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cuda", "cpu"))
    stage = f"low = [0, {2 ** int(np.log2(SIZE))}]"
    assert stage in on_gpu and stage not in on_cpu
