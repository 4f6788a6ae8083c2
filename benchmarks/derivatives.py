"""Value and gradient of `vmap(loglik)` beside a dense Kalman filter, and float32's error."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxts as jt
from benchmarks import workloads
from benchmarks.reporting import figure, median_seconds, table
from benchmarks.tools import model_of


def dense_loglik(model, params, y):
    """The textbook filter on the differenced series, with its covariance started by doubling."""
    ar, ma = jnp.append(1, -params.ar), jnp.append(1, params.ma)
    if model.seasonal:
        y, ma = (
            jnp.diff(y[12:] - y[:-12]),
            jnp.convolve(ma, jnp.zeros(13).at[0].set(1).at[12].set(params.sma[0])),
        )
    else:
        y = y - params.mean
    size = max(ar.size - 1, ma.size)
    transition = jnp.eye(size, k=1).at[: ar.size - 1, 0].set(-ar[1:])
    loading = jnp.pad(ma, (0, size - ma.size))
    noise = covariance = params.sigma2 * jnp.outer(loading, loading)
    power = transition
    for _ in range(4 if model.seasonal else 11):
        covariance, power = covariance + power @ covariance @ power.T, power @ power

    def step(carry, value):
        state, covariance = carry
        error, variance = value - state[0], covariance[0, 0]
        gain = transition @ covariance[:, 0] / variance
        covariance = (
            transition @ covariance @ transition.T + noise - variance * jnp.outer(gain, gain)
        )
        return (transition @ state + gain * error, covariance), jnp.log(
            2 * jnp.pi * variance
        ) + error**2 / variance

    return -jax.lax.scan(step, (jnp.zeros(size), covariance), y)[1].sum() / 2


def _cases():
    for name in ("arma11", "arma22", "airline"):
        workload = workloads.load(name)
        model, length = model_of(workload), 115 if name == "airline" else None
        y = np.array([y[:length] for y in workload.series if y.size >= (length or 0)])
        yield name, model, y


def _differentiated(function, arguments):
    both = jax.jit(jax.value_and_grad(lambda params, y: jax.vmap(function)(params, y).sum()))
    return lambda: jax.block_until_ready(both(*arguments))


def gradients():
    rows = []
    with jax.enable_x64(True):
        for name, model, y in _cases():
            vectors = np.random.default_rng(0).uniform(-1, 1, (len(y), len(model.names())))
            arguments = jax.device_put((model.constrain(vectors), y))
            calls = [
                _differentiated(partial(f, model), arguments) for f in (jt.loglik, dense_loglik)
            ]
            found, expected = (model.flatten(call()[1]) for call in calls)
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
            turns = [[median_seconds(call, 1, warm=False) for call in calls] for _ in range(15)]
            times = np.median(turns, axis=0) / len(y)
            rows.append([name, *(figure(1e6 * t) for t in times), f"{times[1] / times[0]:.1f}×"])
    table(
        "Value and gradient of `vmap(loglik)`: µs a series",
        ["Workload", "jaxts", "Dense Kalman filter", "Lead"],
        rows,
    )


def float32():
    rows = []
    for name, model, y in _cases():
        y = y[:128].astype(np.float32)
        y = y[jt.fit(model, y).status == "converged"]
        fit = jt.fit(model, y)
        params = jax.tree.map(lambda x: x.astype(np.float32), fit.params)
        # As NumPy arrays, so that the differences are taken in float64.
        single = jnp.asarray(y)
        loglik = np.array(jt.loglik(model, params, single))
        mean = np.array(jt.forecast(model, params, single, 12).mean)
        estimates = np.array(model.flatten(jt.mle(model, single).params))
        ahead, errors = jt.forecast(model, params, y, 12), np.column_stack([*fit.stderr.values()])
        shift = np.abs(estimates - model.flatten(fit.params)) / errors
        columns = (
            np.abs(loglik - jt.loglik(model, params, y)),
            np.max(np.abs(mean - ahead.mean) / ahead.stderr, axis=1),
            np.max(shift[:, : model.layout.dynamic_size], axis=1),
        )
        rows.append([name, *(f"{np.median(x):.0e} ({np.max(x):.0e})" for x in columns)])
    header = ["Workload", "`loglik`", "`forecast`, in standard errors", "`mle`, in standard errors"]
    table(
        "float32's absolute error on the converged fits of 128 series: median (greatest)",
        header,
        rows,
    )
