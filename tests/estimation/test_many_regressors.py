import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.backend import lifetime
from jaxts.estimation import derivatives
from tests.oracles import arma_series

AR1, POINTS, REGRESSORS = jt.ARIMA((1, 0, 0)), 3_100, 60
X = np.random.default_rng(0).normal(size=(POINTS, REGRESSORS))
Y = arma_series(0, POINTS, [0.6]) + X[:, 0]


def terms(vector):
    """The exact likelihood's, in closed form."""
    ar, sigma2, errors = vector[0], vector[-1], Y - vector[1] - X @ vector[2:-1]
    first = jax.scipy.stats.norm.logpdf(errors[0], 0, jnp.sqrt(sigma2 / (1 - ar**2)))
    rest = jax.scipy.stats.norm.logpdf(errors[1:], ar * errors[:-1], jnp.sqrt(sigma2))
    return jnp.append(first, rest)


def test_the_covariance_holds_no_series_for_each_pair_of_regressors(x64):
    before = set(lifetime._HELD)
    fit = jt.fit(AR1, Y, X, cov="sandwich")
    kernels = [x.compiled for x in set(lifetime._HELD) - before]
    held = max(x.memory_analysis().temp_size_in_bytes for x in kernels)
    padded_data = 8 * 6_144 * REGRESSORS
    assert padded_data < held < 30 * padded_data
    vector = AR1.flatten(fit.params)
    inverse = np.linalg.inv(jax.jit(jax.hessian(lambda x: terms(x).sum()))(vector))
    scores = jax.jit(jax.jacfwd(terms))(vector)
    assert_allclose(fit.cov, inverse @ scores.T @ scores @ inverse, atol=1e-7)


def test_second_derivatives_a_direction_at_a_time(monkeypatch, x64):
    monkeypatch.setattr(derivatives, "_MOST_AT_ONCE", 0)
    x = jnp.array([0.5, -1.0, 2.0])
    value, gradient, hessian = derivatives.second_order(jnp.prod, x)
    assert_allclose([value, *gradient], [-1, -2, 1, -0.5])
    assert_allclose(hessian, [[0, 2, -1], [2, 0, 0.5], [-1, 0.5, 0]])
