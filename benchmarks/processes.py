"""What takes a fresh process to measure: cold starts, and peak memory."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.reporting import figure, table
from benchmarks.tools import TOOLS

SLOW_SAMPLE = 96
_FIT = """
import pickle, sys
from benchmarks.tools import TOOLS
TOOLS[sys.argv[1]](pickle.load(open(sys.argv[2], "rb")))
"""
_PEAK = "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def in_fresh_process(code, *arguments, cache=None):
    """The whole process's seconds, and what it printed."""
    environment = {
        k: v
        for k, v in os.environ.items()
        if not k.startswith(("JAX_COMPILATION", "JAX_PERSISTENT"))
    }
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    if cache is not None:
        environment |= {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", code, *map(str, arguments)], env=environment, text=True
    )
    return time.perf_counter() - start, output.split()


def with_peak_memory(code, *arguments):
    """What the code printed, and its peak resident memory in GB. Linux only."""
    *output, kilobytes = in_fresh_process(code.strip() + _PEAK, *arguments)[1]
    return output, int(kilobytes) * 1024 / 1e9


def cold():
    airline, short = (
        workloads.load("airline"),
        workloads.Workload("one", workloads.simulated(1, 200, 1, 1), (1, 0, 1)),
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:

        def seconds(tool, workload, repeats, cache=None):
            Path(folder, "workload").write_bytes(pickle.dumps(workload))
            start = time.perf_counter()
            if tool == "R":
                TOOLS[tool](workload)
                return time.perf_counter() - start
            runs = [
                in_fresh_process(_FIT, tool, Path(folder, "workload"), cache=cache)[0]
                for _ in range(repeats + bool(cache))
            ]
            return np.median(runs[-repeats:])

        for tool, cache in [
            ("jaxts", None),
            ("jaxts", folder + "/cache"),
            *((name, None) for name in list(TOOLS)[1:]),
        ]:
            one = seconds(tool, short, 3, cache)
            if tool in ("jaxts", "rustima", "R"):
                batch = figure(seconds(tool, airline, 3, cache))
            else:
                few, more = (
                    seconds(tool, airline.thinned(count)[0], 1) for count in (8, 8 + SLOW_SAMPLE)
                )
                batch = f"about {few + (more - few) * (len(airline.series) - 8) / SLOW_SAMPLE:.0f}"
            rows.append([tool + ", cache filled" * bool(cache), batch, figure(one)])
    rows.append(
        [
            "`import jax` alone",
            "",
            figure(np.median([in_fresh_process("import jax")[0] for _ in range(3)])),
        ]
    )
    table(
        "Cold: seconds for the whole process", ["Tool", "airline", "One series of 200 points"], rows
    )
