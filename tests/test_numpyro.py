import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood

import jaxts as jt
from jaxts.numpyro import TimeSeries
from tests.oracles import Dense, arma_series, with_gaps

AR1, KEY = jt.ARIMA((1, 0, 0)), jax.random.key(0)
X = np.random.default_rng(0).normal(size=(2, 1, 12, 1))


def test_shapes_broadcast_and_the_density_is_the_dense_one(x64):
    weights = [0.1, 0.5, -0.8]
    series = TimeSeries(AR1, AR1.params(ar=np.c_[weights], beta=[2.0]), 12, X)
    assert (series.batch_shape, series.event_shape) == ((2, 3), (12,))
    draws = np.array(series.sample(KEY, (4000,)))
    assert draws.shape == series.shape((4000,)) == (4000, 2, 3, 12)
    assert_allclose(draws.mean(axis=0), np.repeat(2 * X[..., 0], 3, axis=1), atol=0.12)
    assert_allclose(draws.var(axis=0).mean(axis=(0, 2)), 1 / (1 - np.square(weights)), rtol=0.04)

    y = with_gaps(draws[0, 0, 0], 4, 11)
    expected = [
        [Dense(AR1, AR1.params(ar=a, beta=2), y, x[0]).loglik() for a in weights] for x in X
    ]
    assert_allclose(series.log_prob(y), expected)
    assert_allclose(jax.jit(lambda d, y: d.expand((5, 2, 3)).log_prob(y))(series, y)[4], expected)
    assert series.support(y) and not series.support(y + np.inf)
    with pytest.warns(UserWarning, match="Out-of-support"):
        strict = TimeSeries(AR1, AR1.params(), 2, validate_args=True)
        assert strict.log_prob(np.array([0, np.inf])) == -np.inf
    assert (series.log_prob(np.full(12, np.nan)) == 0).all()


def test_samples_are_reparameterised():
    def spread(sigma2):
        series = TimeSeries(AR1, AR1.params(sigma2=sigma2), 5)
        assert series.has_rsample
        return jnp.sum(series.rsample(KEY) ** 2)

    assert jax.grad(spread)(2.0) == pytest.approx(float(spread(1.0)), rel=1e-5)


DATA = np.stack([mean + arma_series(seed, 40, [0.5]) for seed, mean in enumerate((-2, 0, 3))])
DATA[1, 5], DATA[2, 30:] = np.nan, np.nan


def three_means(y=None):
    with numpyro.plate("series", 3):
        mean = numpyro.sample("mean", distributions.Normal(0, 100))
        params = AR1.params(ar=0.5, mean=mean)
        numpyro.sample("y", TimeSeries(AR1, params, 40), obs=y)


def posterior():
    """Under so flat a prior, that of generalised least squares."""
    moments = []
    for y in DATA:
        times = np.flatnonzero(~np.isnan(y))
        weights = np.linalg.inv(0.5 ** np.abs(times[:, None] - times) / 0.75).sum(axis=0)
        moments.append([weights @ y[times] / weights.sum(), weights.sum() ** -0.5])
    return np.transpose(moments)


def test_nuts_and_predictive_in_a_plate():
    sampler = MCMC(NUTS(three_means), num_warmup=200, num_samples=1000, progress_bar=False)
    sampler.run(KEY, DATA)
    draws, (mean, stderr) = sampler.get_samples(), posterior()
    assert_allclose(draws["mean"].mean(axis=0), mean, atol=0.05)
    assert_allclose(draws["mean"].std(axis=0), stderr, rtol=0.12)
    again = Predictive(three_means, draws)(KEY)["y"]
    assert again.shape == (1000, 3, 40)
    assert_allclose(again.mean(axis=(0, 2)), mean, atol=0.08)
    assert log_likelihood(three_means, draws, DATA)["y"].shape == (1000, 3)


def test_svi():
    guide = autoguide.AutoNormal(three_means)
    optimizer = numpyro.optim.Adam(lambda step: 0.2 / (1 + step / 50))
    found = SVI(three_means, guide, optimizer, Trace_ELBO()).run(
        KEY, 1500, DATA, progress_bar=False
    )
    mean, stderr = posterior()
    assert_allclose(found.params["mean_auto_loc"], mean, atol=0.1)
    assert_allclose(found.params["mean_auto_scale"], stderr, rtol=0.2)


def test_a_plate_expands_one_set_of_parameters():
    with numpyro.handlers.seed(rng_seed=0), numpyro.plate("series", 3):
        y = numpyro.sample("y", TimeSeries(AR1, AR1.params(), 5))
    assert y.shape == (3, 5) and np.unique(y).size == 15


def test_wrong_calls_name_their_cause():
    params = AR1.params()
    for call, message in (
        (lambda: TimeSeries(params, AR1, 5), r"TimeSeries\(\) has .* model and params swapped"),
        (lambda: TimeSeries(AR1, params, 5).log_prob(np.zeros(6)), r"needs \(\.\.\., 5\)"),
        (lambda: TimeSeries(AR1, params, 12, X), "exog has 1 columns"),
        (lambda: TimeSeries(AR1, params, 40, gaps=False).log_prob(DATA), "gaps=False"),
        (lambda: TimeSeries(AR1, params, 40, method="conditional").log_prob(DATA), "has gaps"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_numpyro_is_imported_only_on_use():
    code = "import sys, jaxts; assert 'numpyro' not in sys.modules; jaxts.numpyro.TimeSeries"
    subprocess.run([sys.executable, "-c", code], check=True)
