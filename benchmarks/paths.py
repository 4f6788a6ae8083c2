"""What each of the CPU's fast paths buys: a job's time with it, and with its row deleted."""

import os
import subprocess
import sys

import jax
import numpy as np

import jaxts as jt
from benchmarks.reporting import figure, median_seconds, table
from benchmarks.workloads import simulated
from jaxts.fast import paths

ARMA, AIRLINE = jt.ARIMA((1, 0, 1)), jt.ARIMA((0, 1, 1), (0, 1, 1, 12))


def _fits(model, count, length, **options):
    y = np.array(simulated(count, length, 1, 1))
    return lambda: jt.fit(model, y, progress=False, **options)


def _gradient(model, count, length, **options):
    """In the data, which takes reverse mode."""
    jax.config.update("jax_enable_x64", True)
    params = model.constrain(np.full(len(model.names()), 0.3))
    gradient = jax.jit(jax.grad(lambda y: jt.loglik(model, params, y, **options).sum()))
    y = jax.numpy.asarray(simulated(count, length, 1, 1))
    return lambda: gradient(y).block_until_ready()


def _small_forecast():
    y, params = simulated(1, 1_000, 1, 1)[0], ARMA.params(ar=[0.5], ma=[0.3])
    return lambda: jt.forecast(ARMA, params, y, steps=12)


def _long_residuals():
    model, y = jt.ARFIMA(), simulated(1, 10_000, 1, 1)[0]
    return lambda: jt.residuals(model, model.params(d=0.3), y)


def _long_test():
    y = simulated(1, 100_000, 1, 1)[0]
    return lambda: jt.adf(y)


# Each row is a path, its job in words, and a function that sets the job up.
JOBS = [
    ("fused kernel", "256 ARMA(1,1) fits", lambda: _fits(ARMA, 256, 900, engine="serial")),
    ("two passes", "The same", lambda: _fits(ARMA, 256, 900, engine="serial")),
    ("early stopping", "256 airline fits", lambda: _fits(AIRLINE, 256, 120, engine="serial")),
    ("early stopping", "64 GARCH fits", lambda: _fits(jt.GARCH(), 64, 1_000)),
    ("used columns", "4 fits on the shared kernels", lambda: _fits(ARMA, 4, 1_000)),
    ("FFT", "An ARFIMA fit of 10,000 points", lambda: _fits(jt.ARFIMA(), 1, 10_000)),
    ("Levinson in blocks", "Its residuals", _long_residuals),
    (
        "checkpoints",
        "The gradient of 256 airline likelihoods",
        lambda: _gradient(AIRLINE, 256, 500),
    ),
    (
        "blocked scan",
        "That of the terms of a lag of 365, on 50,000 points",
        lambda: _gradient(jt.ARIMA((0, 0, 0), (0, 0, 1, 365)), 1, 50_000, pointwise=True),
    ),
    ("steady state", "One forecast on NumPy", _small_forecast),
    ("lagged products", "`adf` on 100,000 points", _long_test),
]


def _milliseconds(index, keep):
    """In a new process, since kernels are not kept by the table."""
    command = [sys.executable, "-m", "benchmarks.paths", str(index), str(int(keep))]
    environment = os.environ | {"JAXTS_CACHE_DIR": ""}
    return float(subprocess.check_output(command, env=environment))


def gains():
    rows = []
    for index, (name, job, _) in enumerate(JOBS):
        quick, plain = (_milliseconds(index, keep) for keep in (True, False))
        rows.append([name, job, figure(quick), figure(plain), f"{plain / quick:.1f}×"])
    table("Fast paths: ms, warm", ["Path", "Job", "With it", "Without", "Gain"], rows)


if __name__ == "__main__":
    name, _, set_up = JOBS[int(sys.argv[1])]
    if sys.argv[2] == "0":
        paths.PATHS = tuple(path for path in paths.PATHS if path.name != name)
    print(1e3 * median_seconds(set_up()))
