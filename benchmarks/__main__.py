"""Print the tables of docs/performance.md: all of them, or those that are named."""

import argparse
import os
import platform
import tempfile
from functools import partial
from importlib.metadata import version

import jax

from benchmarks import (
    automatic,
    competitions,
    compilation,
    derivatives,
    embedding,
    field,
    fits,
    forecasts,
    inference,
    lifetime,
    limit,
    memory,
    messy,
    outliers,
    paths,
    pooling,
    processes,
    scale,
    state_spaces,
    streaming,
    volatility,
)
from benchmarks.tools import CORES, TOOLS
from benchmarks.workloads import OPTIONS

SECTIONS = {
    "batches": fits.batches,
    "gaps": fits.gaps,
    "limit": limit.limit,
    "paths": paths.gains,
    "single": fits.single,
    "solver": fits.solver,
    "sitting": processes.sitting,
    "cold": processes.cold,
    "engines": processes.engines,
    "auto": automatic.auto,
    "auto-tourism": partial(automatic.auto, "Tourism"),
    "forecasts": forecasts.forecasts,
    "m4": field.m4,
    "field": field.field,
    "messy": messy.messy,
    "nightly": messy.nightly,
    "growth": scale.growth,
    "million": scale.million,
    "lifetime": lifetime.lifetime,
    "memory": memory.memory,
    "frames": scale.frames,
    "gradients": derivatives.gradients,
    "embedded": embedding.embedded,
    "compilation": compilation.compilation,
    "streaming": streaming.streaming,
    "float32": derivatives.float32,
    "coverage": inference.coverage,
    "tests": inference.tests,
    "long-memory": inference.long_memory,
    "garch": volatility.garch,
    "scivol": volatility.scivol,
    "risk": volatility.risk,
    "structural": state_spaces.structural,
    "ets": state_spaces.ets,
    "members": state_spaces.members,
    "outliers": outliers.outliers,
    "pooling": pooling.pooling,
}
# This runs only if it is named.
CHORES = {"statsforecast": competitions.store}

parser = argparse.ArgumentParser("make bench ARGS=", description=__doc__)
parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
parser.add_argument("--seeds", nargs="+", type=int, help="of the simulated batches")
parser.add_argument("--stretches", nargs="+", type=float, help="multiples of their lengths")
names = parser.parse_args(namespace=OPTIONS).sections or SECTIONS
if unknown := set(names) - set(SECTIONS | CHORES):
    parser.error(f"no section {min(unknown)}: choose from {', '.join(SECTIONS)}")

# A cache that earlier runs had filled would hide the compilation that some tables include.
jax.config.update("jax_enable_compilation_cache", False)
kernels = tempfile.TemporaryDirectory()
os.environ["JAXTS_CACHE_DIR"] = kernels.name
versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *TOOLS) if name != "R")
print(f"{CORES} cores ({platform.machine()}); jaxts on {jax.devices()}; {versions}", flush=True)
for name in names:
    (SECTIONS | CHORES)[name]()
