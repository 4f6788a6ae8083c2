"""Compile for an A100 and print the compiler's counts. On a GPU, also time the same work."""

import argparse
import os
import shutil
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import jaxts as jt
from benchmarks.launches import Program
from benchmarks.reporting import figure, median_seconds, table
from benchmarks.workloads import simulated
from jaxts.estimation import likelihood
from jaxts.estimation.problem import Given, Plan
from jaxts.execution import mapping, wide
from jaxts.execution.padding import Shape, tight_size
from jaxts.execution.serial import Row
from jaxts.forecasting import continuation

# The A100 with 40 GB, in the terms of XLA's device description.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 10**9,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


class Case(NamedTuple):
    model: jt.Model
    series: int
    length: int
    regressors: int = 0
    gaps: bool = False

    @property
    def method(self):
        return self.model.methods[0]

    def shapes(self, size):
        """Of the parameter vectors, the series and the regressors."""
        parameters = len(self.model.names(self.regressors))
        vectors, y, exog = (
            jax.ShapeDtypeStruct((self.series, *shape), float)
            for shape in ((parameters,), (size,), (size, self.regressors))
        )
        return vectors, y, exog if self.regressors else None

    def data(self):
        random, y = np.random.default_rng(0), np.array(simulated(self.series, self.length, 1, 1))
        y = np.array([self.model.differences.undo(row) for row in y])
        if self.model.needs_positive_data:
            y = np.exp(y / 20)
        if self.gaps:
            y[:, 1:-1][random.random((self.series, self.length - 2)) < 0.05] = np.nan
        vectors, _, exog = self.shapes(self.length)
        return random.uniform(-1, 1, vectors.shape), y, exog and random.normal(size=exog.shape)


CASES = {
    "arma11": Case(jt.ARIMA((1, 0, 1)), 4096, 1000),
    "arma22": Case(jt.ARIMA((2, 0, 2)), 4096, 500),
    "airline": Case(jt.ARIMA((0, 1, 1), (0, 1, 1, 12)), 4096, 144),
    "sarx": Case(jt.ARIMA((2, 0, 0), (1, 0, 0, 12)), 4096, 300, regressors=3),
    "long": Case(jt.ARIMA((2, 1, 2), (1, 1, 1, 12)), 16, 100_000),
    "gaps": Case(jt.ARIMA((1, 0, 1)), 4096, 500, gaps=True),
    "garch": Case(jt.GARCH(1, 1), 4096, 1000),
    "egarch": Case(jt.EGARCH(shocks="skewt"), 4096, 1000),
    "trend": Case(jt.Structural(slope=True), 4096, 1000),
    "structural": Case(jt.Structural(slope=True, seasons=12), 256, 500, gaps=True),
    "drifting": Case(jt.Structural(drifting="x1"), 4096, 1000, regressors=1),
    "ets": Case(jt.ETS("mul", "damped", "mul", 12), 4096, 144),
}


def a100():
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {facts} }}'
    return topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=target
    ).devices[0]


def gradient(case):
    def value(vector, y, exog):
        return jt.loglik(case.model, case.model.constrain(vector), y, exog, gaps=case.gaps)

    return jax.jit(jax.vmap(jax.value_and_grad(value)))


def peak_bytes(compiled):
    memory = compiled.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def megabytes(count):
    return figure(count / 1e6)


def count_gradient(case, device):
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda x: x.update(sharding=sharding), case.shapes(case.length))
    compiled = gradient(case).lower(*shapes).compile()
    program = Program(compiled.as_text())
    launches, moved, open_loops = program.cost()
    slow = program.cost(branch=max).launches
    return launches, open_loops, megabytes(moved), megabytes(peak_bytes(compiled)), f"{slow:,}"


def count_fit(case, device):
    plan = Plan(case.model, case.regressors, case.method, case.gaps)
    size = tight_size(np.array([case.length]), 0)
    values, y, exog = case.shapes(size)
    kernels = [x.compiled for x in wide.kernels(plan, Row(y, exog, Given(values)), (device,))]
    prepare, search, finish = (Program(kernel.as_text()) for kernel in kernels)
    evaluation, peak = search.open_loop(), max(map(peak_bytes, kernels))
    return (
        f"{prepare.cost().launches:,}",
        evaluation.launches,
        evaluation.open_loops,
        f"{finish.cost().launches:,}",
        wide.batch_width(plan, size, case.series),
        megabytes(evaluation.bytes),
        *checked_memory(peak, case.series * wide.bytes_per_series(plan, size)),
    )


def count_pass(function, case, device, **options):
    kernel = mapping.model_kernel(function, case.model, case.method, (), options)
    shape = Shape(tight_size(np.array([case.length]), 0), case.gaps)
    vectors, y, exog = case.shapes(shape.size)
    extras = [jax.eval_shape(case.model.unflatten, vectors)]
    if function is continuation.forecast:
        extras.append(exog and exog.update(shape=(case.series, options["steps"], case.regressors)))
    compiled = mapping.for_rows(kernel, shape, (device,), y, exog, tuple(extras)).compiled
    launches, moved, _ = Program(compiled.as_text()).cost()
    estimate = case.series * mapping.bytes_per_series(kernel, shape, case.regressors)
    memory = checked_memory(peak_bytes(compiled), estimate)
    return f"{launches:,}", f"{launches / shape.size:.2f}", megabytes(moved), *memory


def checked_memory(peak, estimate):
    return megabytes(peak), megabytes(estimate) + (" (TOO LOW)" if estimate < peak else "")


def time_on(case, device):
    vectors, y, exog = case.data()
    step, arguments = gradient(case), jax.device_put((vectors, y, exog), device)
    calls = [
        lambda: jax.block_until_ready(step(*arguments)),
        partial(jt.fit, case.model, y, exog, engine="wide", progress=False),
        partial(jt.fit, case.model, y, exog, engine="serial", progress=False),
    ]
    with jax.default_device(device):
        return [figure(1e3 * median_seconds(call, repeats=3)) for call in calls]


MEMORY = ["Peak MB", "Estimated MB"]
PASS = ["Launches", "A step", "MB moved", *MEMORY]
TABLES = {
    "gradient": (
        "The value and gradient of loglik",
        ["Launches", "Open loops", "MB moved", "Peak MB", "Launches on falling back"],
        count_gradient,
    ),
    "fit": (
        "fit's kernels",
        [
            "To prepare",
            "An evaluation",
            "Its open loops",
            "To finish",
            "Batch width",
            "MB moved",
            *MEMORY,
        ],
        count_fit,
    ),
    "residuals": ("Residuals", PASS, partial(count_pass, likelihood.residuals)),
    "forecast": (
        "Forecasts of 12 steps",
        PASS,
        partial(count_pass, continuation.forecast, steps=12),
    ),
}


def main():
    parser = argparse.ArgumentParser("make bench ARGS=gpu", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    chosen = parser.parse_args()
    os.environ["JAXTS_CACHE_DIR"] = ""
    jax.config.update("jax_enable_x64", True)
    if shutil.which("nvidia-smi") is None:
        # Otherwise the plugin looks for CUDA's libraries, and withholds its compiler too.
        jax.config.update("jax_platforms", "cpu")

    def show(title, header, measure, device):
        rows = [(name, *measure(CASES[name], device)) for name in chosen.cases]
        table(title, ["Workload", *header], rows)

    print(f"Counts for an A100 in float64, by JAX {version('jax')}. They are not timings.")
    target, present = a100(), jax.local_devices()[0]
    for name in chosen.tables:
        show(*TABLES[name], target)
    if present.platform == "cpu":
        print("\nThere is no GPU here, so nothing was timed.")
    else:
        header = ["Value and gradient", "fit", "fit on the CPU"]
        show(f"Warm milliseconds on {present.device_kind}", header, time_on, present)


if __name__ == "__main__":
    main()
