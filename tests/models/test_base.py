"""A model from outside the package, with parameters and shocks of its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

import jaxts as jt
from jaxts.filters.arma import Conditional
from jaxts.filters.differencing import Differences
from jaxts.filters.polynomials import Factor
from jaxts.filters.scans import Recursion
from jaxts.models.blocks import Interval
from jaxts.models.family import Model

WIDTH = 3**0.5 / np.pi


class Echoes(NamedTuple):
    echo: Any
    mean: Any
    beta: Any
    spread: Any


@dataclass(frozen=True)
class Echo(Model):
    """u[t] = echo u[t - 1] + a[t], with logistic shocks of variance `spread`."""

    trend: str = "c"

    parameter_type, scale_name = Echoes, "spread"
    blocks = (Interval("echo", lower=0.0, upper=1.0, margin=0.01),)

    def recursion(self, params, sample, method, horizon=0):
        start = Conditional.start([Factor((1,), -params.echo[None])], [], sample.columns, 0)
        return Recursion(start, Differences(), *sample)

    def shock_log_density(self, params, shocks):
        return jax.scipy.stats.logistic.logpdf(shocks, scale=WIDTH)

    def shock_quantile(self, params, probability):
        return WIDTH * np.log(probability / (1 - probability))

    def shock_draws(self, params, key, shape):
        return WIDTH * jax.random.logistic(key, shape)


Y = 5 + signal.lfilter([1], [1, -0.7], np.random.default_rng(0).logistic(size=150))


def loglik(vector):
    echo, mean, spread = vector
    shocks = signal.lfilter([1, -echo], [1], Y - mean)
    return stats.logistic.logpdf(shocks, scale=WIDTH * spread**0.5).sum()


@pytest.fixture(scope="module")
def fit():
    return jt.fit(Echo(), Y)


def test_fit_finds_the_maximum_and_its_curvature(fit):
    options = {"xatol": 1e-8, "fatol": 1e-12}
    best = optimize.minimize(
        lambda x: -loglik(x), [0.5, 4, 2], method="Nelder-Mead", options=options
    )
    assert fit.status == "converged" and fit.names == ("echo", "mean", "spread")
    assert isinstance(fit.params, Echoes)
    assert_allclose([*fit.coef.values(), fit.loglik], [*best.x, -best.fun], rtol=1e-6)
    assert_allclose(jt.loglik(Echo(), fit.params, Y), -best.fun)
    steps = 1e-3 * np.eye(3)
    hessian = [
        [
            sum(i * j * loglik(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(np.linalg.inv(fit.cov), -np.array(hessian) / 4e-6, rtol=1e-3, atol=1e-3)


def test_mle_under_jit(fit):
    found = jax.jit(lambda y: jt.mle(Echo(), y))(jnp.asarray(Y, jnp.float32))
    assert found.status == jt.Status.CONVERGED
    assert_allclose(Echo().flatten(found.params), Echo().flatten(fit.params), rtol=1e-3)


def test_forecasts_have_the_shocks_tails(fit):
    echo, mean, spread = fit.coef.values()
    ahead = fit.forecast(2, level=0.99)
    assert_allclose(ahead.mean, mean + echo ** np.array([1, 2]) * (Y[-1] - mean))
    assert_allclose(ahead.stderr**2, [spread, spread * (1 + echo**2)])
    ends = stats.logistic.interval(0.99, ahead.mean[0], WIDTH * spread**0.5)
    assert_allclose([ahead.lower[0], ahead.upper[0]], ends)
    assert_allclose(jt.forecast(Echo(), fit.params, Y, steps=2, level=0.99).upper, ahead.upper)


def test_summary_saving_and_what_it_cannot_do(fit, tmp_path):
    text = str(fit.summary())
    assert "echo" in text and "spread" in text and "sigma2" not in text
    fit.save(tmp_path / "fit.npz")
    assert jt.load(tmp_path / "fit.npz").coef == fit.coef
    with pytest.raises(TypeError, match="linear Gaussian"):
        fit.smooth()
