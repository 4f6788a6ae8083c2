"""What it costs to trace and compile `mle`, and a gradient through it, in a user's own `jit`."""

import numpy as np

from benchmarks.processes import REPEATS, in_fresh_process
from benchmarks.reporting import figure, table

MODELS = {"ARMA(1,1)": "jt.ARIMA((1, 0, 1))", "Airline": "jt.ARIMA((0, 1, 1), (0, 1, 1, 12))"}
# The first is what the others are measured against. All but two are for the first model only.
JOBS = {
    "`value_and_grad(loglik)`": "jax.value_and_grad(partial(jt.loglik, model)), params, y",
    "`mle`": "partial(jt.mle, model), y",
    "`grad` of a penalised `mle`, in the data": "jax.grad(lambda y: penalised(2.0, y)), y",
    "`grad` of a penalised `mle`, in the weight": "jax.grad(penalised), 2.0, y",
}
_TIMING = """
import time
from functools import partial
import jax, jax.numpy as jnp, numpy as np
import jaxts as jt

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
model = {model}
params, y = jax.device_put((model.params(), np.random.default_rng(0).normal(size=1000)))

def penalised(weight, y):
    found = jt.mle(model, y, penalty=lambda p: weight * (jnp.sum(p.ar**2) + jnp.sum(p.ma**2)))
    return found.params.ma[0]

function, *arguments = {job}
jax.jit(jnp.sin)(y)  # XLA's own start is no part of either side.
start = time.perf_counter()
lowered = jax.jit(function).lower(*arguments)
middle = time.perf_counter()
lowered.compile()
print(middle - start, time.perf_counter() - middle)
"""


def compilation():
    rows = []
    for (name, model), count in zip(MODELS.items(), (len(JOBS), 2), strict=True):
        jobs = list(JOBS)[:count]
        # The jobs take turns, so that a change in the machine's load meets them all.
        runs = np.array([[_seconds(model, JOBS[job]) for job in jobs] for _ in range(REPEATS)])
        parts, totals = np.median(runs, axis=0), np.median(runs.sum(axis=-1), axis=0)
        rows += [
            [name, job, *map(figure, (*part, total)), f"{total / totals[0]:.1f}"]
            for job, part, total in zip(jobs, parts, totals, strict=True)
        ]
    table(
        "The first call under `jit` in a new process, on 1,000 points in float64: seconds",
        ["Model", "Function", "Trace and lower", "Compile", "Total", "Over the likelihood's"],
        rows,
    )


def _seconds(model, job):
    return [float(x) for x in in_fresh_process(_TIMING.format(model=model, job=job))[1]]
