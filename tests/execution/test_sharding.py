"""Batches that are sharded over series. The devices are simulated, in a process of their own."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.backend import fourier
from jaxts.backend.platforms import accelerator_path

FLAG = "--xla_force_host_platform_device_count=4"
IS_SIMULATED = FLAG in os.environ["XLA_FLAGS"]

MODEL = jt.ARIMA((1, 0, 0))
PARAMS = MODEL.params(ar=[0.5], mean=0.2)
Y, X = np.random.default_rng(0).normal(size=(2, 8, 20))
Y[1, -3:] = np.nan
EXPLICIT, AUTO = (AxisType.Explicit,), (AxisType.Auto,)


def on_devices(test):
    """Collect the test only where the devices are."""
    test.__test__ = IS_SIMULATED
    return test


@pytest.mark.skipif(IS_SIMULATED, reason="the tests run here")
def test_on_simulated_devices():
    flags = f"{os.environ['XLA_FLAGS']} {FLAG}"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout


def by_series(types):
    mesh = jax.make_mesh((4,) if len(types) == 1 else (2, 2), ("a", "series")[-len(types) :], types)
    return NamedSharding(mesh, P("series"))


def run(function, sharding, *arguments):
    """The result, which stayed on its devices, and whether a fused kernel gave it."""
    arguments = jax.device_put(arguments, sharding)
    lowered = jax.jit(function).lower(*arguments)
    compiled = lowered.compile()
    assert "all-gather" not in compiled.as_text()
    result = compiled(*arguments)
    assert result.sharding.is_equivalent_to(sharding, result.ndim)
    return result, "xla_cpu_small_call" in lowered.as_text()


def loglik(y, params=PARAMS):
    return jt.loglik(MODEL, params, y)


def slope_of_each():
    """The derivative in the AR coefficient, from NumPy's likelihoods."""
    above, below = (loglik(Y, PARAMS._replace(ar=PARAMS.ar + step)) for step in (1e-6, -1e-6))
    return (above - below) / 2e-6


@on_devices
@pytest.mark.parametrize("types", [EXPLICIT, AUTO, EXPLICIT * 2, AUTO * 2])
@pytest.mark.parametrize("function", [loglik, jax.vmap(loglik)])
def test_each_device_takes_its_own_series(function, types):
    found, is_fused = run(function, by_series(types), Y)
    assert_allclose(found, loglik(Y), rtol=1e-5)
    assert is_fused == (len(types) == 1)


@on_devices
def test_gradients_for_each_series_in_parameters_that_are_on_no_mesh():
    gradient = jax.vmap(jax.grad(loglik, 1), (0, None))
    found, _ = run(lambda y: gradient(y, PARAMS).ar[:, 0], by_series(EXPLICIT), Y)
    assert_allclose(found, slope_of_each(), rtol=1e-4)


@on_devices
def test_a_batch_inside_another_map():
    def at_means(y):
        return jax.vmap(lambda x: loglik(y, PARAMS._replace(mean=x)), 0, 1)(jnp.full(4, 0.2))

    assert_allclose(run(at_means, by_series(AUTO), Y)[0][:, 3], loglik(Y), rtol=1e-5)


@on_devices
def test_a_search():
    model, y = jt.ARIMA((1, 0, 0), trend="n"), X
    found, is_fused = run(
        lambda y: jt.mle(model, y, method="conditional").params.ar[:, 0], by_series(EXPLICIT), y
    )
    assert is_fused
    assert_allclose(found, np.sum(y[:, 1:] * y[:, :-1], 1) / np.sum(y[:, :-1] ** 2, 1), atol=2e-3)


@on_devices
def test_a_penalty_is_traced_apart_from_the_mesh():
    def penalised(y):
        noise = jt.ARIMA((0, 0, 0))
        return jt.mle(noise, y, penalty=lambda p: jnp.where(p.mean > 0, p.mean, 0) ** 2).loglik

    sharding = by_series(EXPLICIT)
    with jax.set_mesh(sharding.mesh):
        assert jax.eval_shape(penalised, jax.device_put(Y, sharding)).sharding.spec == P("series")


@on_devices
def test_a_forecast_through_the_fft_with_regressors():
    model = jt.ARFIMA()
    params = model.params(d=0.2, beta=[0.5])

    def ahead(y, exog):
        return jt.forecast(model, params, y, exog, 2, future_exog=[[1.0], [2.0]]).mean

    found, _ = run(ahead, by_series(EXPLICIT), Y, X[..., None])
    assert_allclose(found, ahead(Y, X[..., None]), atol=1e-4)


@on_devices
def test_the_accelerators_path():
    with accelerator_path():
        found, _ = run(jax.vmap(loglik), by_series(EXPLICIT), Y)
    assert_allclose(found, loglik(Y), rtol=1e-5)


@on_devices
def test_eager_calls_within_a_mesh():
    params = jax.tree.map(lambda x: np.stack([x] * 8), PARAMS)
    expected = jt.simulate(MODEL, params, jax.random.key(0), 5)
    with jax.set_mesh(by_series(EXPLICIT).mesh):
        found = jt.simulate(MODEL, jax.device_put(params, P("series")), jax.random.key(0), 5)
    assert found.sharding.spec[0] == "series"
    assert_allclose(found, expected, atol=1e-5)


@on_devices
def test_a_shard_map_sums_a_shared_gradient_once():
    mesh = by_series(EXPLICIT).mesh
    mapped = jax.shard_map(loglik, mesh=mesh, in_specs=(P("series"), P()), out_specs=P("series"))
    y = jax.device_put(Y, by_series(EXPLICIT))
    gradient = jax.jit(jax.grad(lambda params, y: mapped(y, params).sum()))(PARAMS, y)
    assert_allclose(gradient.ar, slope_of_each().sum(), rtol=1e-4)


@on_devices
@pytest.mark.parametrize("size", [12, 19, 96])
def test_the_fft_on_a_mesh_is_numpys(size):
    spectrum = np.fft.rfft(X, size)
    both = jax.jit(lambda x, z: (fourier.rfft(x, size), fourier.irfft(z, size)))
    with jax.set_mesh(by_series(AUTO).mesh):
        assert "stablehlo.fft" not in both.lower(X, spectrum).as_text()
        forward, back = both(X, spectrum)
    assert_allclose(forward, spectrum, atol=1e-4)
    assert_allclose(back, np.fft.irfft(spectrum, size), atol=1e-5)
