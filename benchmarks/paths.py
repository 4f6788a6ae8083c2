"""What each of the CPU's fast paths buys: a job's time with it, and with its row deleted."""

import os
import subprocess
import sys

import jax
import numpy as np

import jaxts as jt
from benchmarks import volatility
from benchmarks.reporting import figure, median_seconds, table
from benchmarks.tools import model_of
from benchmarks.workloads import load, simulated, with_gaps
from jaxts.fast import paths

ARMA, AIRLINE = jt.ARIMA((1, 0, 1)), jt.ARIMA((0, 1, 1), (0, 1, 1, 12))
BASIC, HOLT_WINTERS = jt.Structural(slope=True, seasons=12), jt.ETS("add", "add", "add", 12)


def _fits(model, count, length, missing=0, **options):
    y = np.array(simulated(count, length, 1, 1))
    if missing:
        y, options = with_gaps(y, missing, np.random.default_rng(0)), {"engine": "serial"}
    return lambda: jt.fit(model, y, progress=False, **options)


def _regressions():
    workload = load("sarx").thinned(256)[0]
    return lambda: jt.fit(
        model_of(workload), workload.series, workload.exog, engine="serial", progress=False
    )


def _volatilities():
    y = volatility.simulated(256, 1_000, 0)
    return lambda: jt.fit(jt.GARCH(), y, progress=False)


def _gradient(model, count, length, **options):
    """In the parameters and the data, which takes reverse mode."""
    jax.config.update("jax_enable_x64", True)
    params = model.constrain(np.full(len(model.names()), 0.3))
    y = jax.numpy.asarray(simulated(count, length, 1, 1))

    def total(params, y):
        return jax.vmap(lambda row: jt.loglik(model, params, row, **options).sum())(y).sum()

    gradient = jax.jit(jax.grad(total, (0, 1))).lower(params, y).compile()
    print(gradient.memory_analysis().temp_size_in_bytes / 1e6)
    return lambda: jax.block_until_ready(gradient(params, y))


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
    ("envelope", "256 seasonal fits with 3 regressors", _regressions),
    ("registers", "256 GARCH fits of 1,000 points", _volatilities),
    ("registers", "256 ARMA(1,1) fits with 5% missing", lambda: _fits(ARMA, 256, 500, 0.05)),
    ("impulses", "256 airline fits with 1% missing", lambda: _fits(AIRLINE, 256, 120, 0.01)),
    ("reduced form", "64 structural fits with a season", lambda: _fits(BASIC, 64, 120)),
    ("adjoint", "64 ETS fits with a season", lambda: _fits(HOLT_WINTERS, 64, 120)),
    ("used columns", "4 fits on the shared kernels", lambda: _fits(ARMA, 4, 1_000)),
    ("FFT", "An ARFIMA fit of 10,000 points", lambda: _fits(jt.ARFIMA(), 1, 10_000)),
    ("Levinson in blocks", "Its residuals", _long_residuals),
    ("checkpoints", "Reverse mode: 1,024 ARMA(1,1)", lambda: _gradient(ARMA, 1_024, 900)),
    (
        "blocked scan",
        "Reverse mode: a lag of 365, 50,000 points",
        lambda: _gradient(jt.ARIMA((0, 0, 0), (0, 0, 1, 365)), 1, 50_000, pointwise=True),
    ),
    ("steady state", "One forecast on NumPy", _small_forecast),
    ("lagged products", "`adf` on 100,000 points", _long_test),
]


def _measure(index, keep):
    """Milliseconds, and the cell with any scratch memory."""
    # The table is no part of a kernel's key, so each run needs a new process.
    command = [sys.executable, "-m", "benchmarks.paths", str(index), str(int(keep))]
    environment = os.environ | {"JAXTS_CACHE_DIR": ""}
    *scratch, time = map(float, subprocess.check_output(command, env=environment).split())
    return time, figure(time) + "".join(f" ({size:.0f} MB)" for size in scratch)


def gains():
    rows = []
    for index, (name, job, _) in enumerate(JOBS):
        (quick, plain), cells = zip(_measure(index, True), _measure(index, False), strict=True)
        rows.append([name, job, *cells, f"{plain / quick:.1f}×"])
    table("Fast paths: ms, warm", ["Path", "Job", "With it", "Without", "Gain"], rows)


if __name__ == "__main__":
    name, _, set_up = JOBS[int(sys.argv[1])]
    if sys.argv[2] == "0":
        paths.PATHS = tuple(path for path in paths.PATHS if path.name != name)
    print(1e3 * median_seconds(set_up()))
