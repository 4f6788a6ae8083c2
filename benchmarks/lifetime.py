"""A long life: one process makes many calls with different horizons, lags, lengths and models."""

import argparse
import subprocess
import sys
import time
import warnings
from collections import Counter
from functools import partial
from itertools import cycle
from pathlib import Path

import jax
import numpy as np
from scipy.signal import lfilter

import jaxts as jt
from benchmarks.reporting import table
from jaxts.backend import lifetime as kernels

CALLS, ROWS = 2000, 10


def lifetime():
    """A fresh process has none of the other sections' memory."""
    if sys.platform == "linux":
        subprocess.run([sys.executable, "-m", "benchmarks.lifetime"], check=True)
    else:
        print("\nOnly Linux limits and counts memory maps, so `lifetime` was not run.")


def jobs():
    """A round of calls. Each draws its own horizon, lags, length and model."""
    random = np.random.default_rng(0)
    y = lfilter([1], [1, -0.6], random.normal(size=(200, 1500)))
    models = jt.ARIMA((1, 0, 0)), jt.ARIMA((0, 1, 1)), jt.GARCH(1, 1)
    fits = cycle([jt.fit(model, y[:, :150], engine="serial", progress=False) for model in models])

    def model():
        p, d, q = random.integers([4, 2, 3]).tolist()
        return jt.ARIMA((p, d, q))

    def up_to(most, least=1):
        return int(random.integers(least, most + 1))

    def on_jax(function):
        # Each length of a JAX array is a new kernel, so these are what force releases.
        return jax.block_until_ready(function(jax.device_put(y[0, : up_to(1500, 50)])))

    def loglik(y):
        drawn = model()
        return jt.loglik(drawn, drawn.params(), y)

    on_numpy = [
        lambda: next(fits).forecast(up_to(700)),
        lambda: jt.acf(y[:, : up_to(1500, 300)], up_to(250)),
        lambda: jt.ljung_box(y[:, : up_to(1500, 300)], up_to(60)),
        lambda: jt.fit(model(), y[up_to(199), : up_to(400, 50)], progress=False).forecast(12),
    ]
    acf, likelihood = partial(on_jax, lambda y: jt.acf(y, up_to(40))), partial(on_jax, loglik)
    return [*on_numpy * 2, acf, *on_numpy * 3, likelihood]


def live(calls):
    events, began = Counter(), time.perf_counter()
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: events.update([name.rpartition("/")[2]])
    )

    def row(done):
        status = Path("/proc/self/status").read_text()
        return (
            done,
            int(status.partition("VmRSS:")[2].split()[0]) // 1024,
            Path("/proc/self/maps").read_bytes().count(b"\n"),
            len(kernels._HELD),
            events["backend_compile_duration"],
            round(time.perf_counter() - began),
        )

    rows = []
    for done, job in zip(range(1, calls + 1), cycle(jobs())):
        job()
        if done % max(calls // ROWS, 1) == 0:
            rows.append([f"{count:,}" for count in row(done)])
    limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    header = ["Calls", "Memory, MB", "Memory maps", "Kernels held", "Compilations", "Seconds"]
    table(f"A long life, where Linux allows {limit:,} memory maps", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="?", type=int, default=CALLS)
    warnings.simplefilter("ignore", jt.SeriesWarning)
    live(parser.parse_args().calls)
