"""The accelerator engine: many series at once under `vmap`, on every device.

A chunk stays on its devices from the data to the estimates. Under `vmap` all wait for
the slowest, so the search runs in short rounds, and each round fills its batch with
series that are still searching.
"""

import threading
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.annotations import PyTree
from jaxts.estimation import solve
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.objective import Objective
from jaxts.estimation.problem import Plan, Problem, prepare
from jaxts.estimation.search import Search
from jaxts.estimation.status import Status
from jaxts.execution.compiling import Devices, Executable, executable
from jaxts.execution.devices import Sharder
from jaxts.execution.padding import power_of_two
from jaxts.execution.serial import Row, finish_search
from jaxts.fast.paths import is_parallel_in_time
from jaxts.models.gaussian import LinearGaussian

_EVALUATIONS_PER_ROUND = 8
# A batch of this many points moves enough memory to hide the cost of the launches.
_BUSY_POINTS = 2**21


class Kernels(NamedTuple):
    """The stages of a fit, for chunks of one shape."""

    prepare: Executable
    search: Executable
    finish: Executable


class WideEngine:
    """Fits `count` series of at most `size` points."""

    returns_quickly = False

    def __init__(self, plan: Plan, size: int, count: int, devices: Devices) -> None:
        self.plan = plan
        self._sharder = Sharder(devices, count, bytes_per_series(plan, size))

    @property
    def rows(self) -> int:
        return self._sharder.rows

    def __call__(self, rows: Row, count: int, stop: threading.Event) -> Estimate:
        return self._sharder(partial(self._fit, stop), *rows)

    def _fit(self, stop: threading.Event, *inputs: PyTree) -> Estimate:
        rows = Row(*inputs)
        stages = kernels(self.plan, rows, self._sharder.devices)
        state, problem = stages.prepare(rows)
        while not stop.is_set():
            state, running = stages.search(state, problem)
            if not np.asarray(running).any():
                return stages.finish(state, problem)
        raise CancelledError


def kernels(plan: Plan, rows: Row, devices: Devices) -> Kernels:
    """The kernels for rows of this shape. They have two widths: the chunk's, and the search's."""
    count, size = rows.y.shape
    build = partial(executable, devices=devices)
    searching = replace(plan, cov=None)
    first = build(_prepare, (searching,), (rows,))
    search = build(
        _search, (searching, batch_width(plan, size, count // len(devices))), first.outputs
    )
    return Kernels(first, search, build(_finish, (plan,), first.outputs))


def batch_width(plan: Plan, size: int, shard_size: int) -> int:
    """How many series of a device's shard search at one time."""
    if is_parallel_in_time(plan.model, plan.method, plan.gaps):
        return power_of_two(_BUSY_POINTS / size, shard_size)
    return shard_size


def bytes_per_series(plan: Plan, size: int) -> int:
    """A bound on the device memory for one series, which `benchmarks/gpu.py` checks."""
    _, state = plan.model.work(size, plan.method, plan.gaps)
    numbers = 4 * size + 2 * state
    if plan.method == "exact" and is_parallel_in_time(plan.model, plan.method, plan.gaps):
        # A filter in each segment, or else a few matrices of the state's size.
        has_segments = plan.gaps or not isinstance(plan.model, LinearGaussian)
        numbers += size * state // 2 if has_segments else state**2 // 8
    # The peak comes with the Hessian.
    return 8 * numbers * (plan.size + plan.columns + 1) ** 2


def _prepare(plan: Plan, rows: Row) -> tuple[Search, Problem]:
    def one(row: Row) -> tuple[Search, Problem]:
        problem = solve.centred(plan, prepare(plan, *row)).problem
        state = solve.begin(plan, np.dtype(float))
        wanted = problem.status == Status.CONVERGED
        # What is left of a series with nothing to search for is rounding error. Judged
        # inaccurate, it would send the whole chunk down the likelihood's slow fallback.
        sample = problem.sample._replace(columns=jnp.where(wanted, problem.sample.columns, 0))
        state = state._replace(planned=jnp.where(wanted, state.planned, 0))
        return state, problem._replace(sample=sample)

    return jax.vmap(one)(rows)


def _search(plan: Plan, width: int, state: Search, problem: Problem) -> tuple[Search, Array]:
    """One round for the first `width` searches that are running, and whether any still is."""

    def advance(state: Search, problem: Problem) -> Search:
        return solve.advance(Objective(plan, problem), state, _EVALUATIONS_PER_ROUND)

    # A spare slot reads the last series, and its result is dropped.
    (chosen,) = jnp.nonzero(state.running, size=width, fill_value=state.running.size)
    part = jax.tree.map(lambda leaf: leaf.at[chosen].get(mode="clip"), (state, problem))
    advanced = jax.vmap(advance)(*part)
    state = jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), state, advanced)
    return state, state.running.any(keepdims=True)


def _finish(plan: Plan, state: Search, problem: Problem) -> Estimate:
    return jax.vmap(partial(finish_search, plan))(state, problem)
