"""The accelerator engine: wide `vmap` rounds, sharded over the devices.

A round lasts as long as its slowest series, so rounds are short and finished series
are dropped between them.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxts.batching.chunks import power_of_two, put_rows, take_rows
from jaxts.batching.stages import Row, climb, finish
from jaxts.estimation import solve
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.plan import Plan

_EVALUATIONS_A_ROUND = 16
# Each width is a compilation, so they are far apart.
_NARROWEST, _WIDTH_RATIO = 8, 8
_MEMORY_IF_UNKNOWN = 2**30


def free_memory(device: Any) -> int:
    """The bytes that a device can still allocate."""
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", _MEMORY_IF_UNKNOWN) - statistics.get("bytes_in_use", 0)


def rows_that_fit(plan: Plan, size: int, memory: int) -> int:
    """How many series one device can hold in half of `memory`, at the Hessian's peak."""
    _, state = plan.model.work(size, plan.method, plan.gaps)
    tangents = (plan.size + plan.columns + 1) ** 2
    return power_of_two(memory / 2 / (8 * tangents * (4 * size + 2 * state)), 2**16)


class WideEngine:
    """Fits chunks of one shape."""

    prompt = False

    def __init__(self, plan: Plan, size: int) -> None:
        devices = jax.local_devices()
        self.plan, self._devices = plan, len(devices)
        self._most = rows_that_fit(plan, size, min(map(free_memory, devices)))
        self.rows = self._most * self._devices
        mesh, by_series = Mesh(np.array(devices), "series"), PartitionSpec("series")
        self._sharding = NamedSharding(mesh, by_series)

        def over_series(function: Callable[..., Any]) -> Any:
            # Each device runs its own loops, and waits for no other.
            shard = jax.shard_map(
                mesh=mesh, in_specs=by_series, out_specs=by_series, check_vma=False
            )
            return jax.jit(shard(jax.vmap(function)))

        self._climb = over_series(partial(climb, plan, budget=_EVALUATIONS_A_ROUND))
        self._finish = over_series(partial(finish, plan))

    def width(self, count: int) -> int:
        """The narrowest compiled width that holds `count` series."""
        width = _NARROWEST
        while width * self._devices < count:
            width *= _WIDTH_RATIO
        return min(width, self._most) * self._devices

    def __call__(self, rows: Row, count: int, stop: threading.Event) -> Estimate:
        start = solve.begin(self.plan, np.dtype(float))
        state = jax.tree.map(lambda leaf: np.repeat(leaf[None], len(rows.y), axis=0), start)
        live, problem = np.arange(len(rows.y)), None
        while live.size:
            width = self.width(live.size)
            data, part = jax.device_put(take_rows((rows, state), live, width), self._sharding)
            running = np.ones(live.size, bool)
            # Stay on the devices until the series that are left fit a narrower width.
            while running.any() and self.width(int(running.sum())) == width:
                if stop.is_set():
                    raise CancelledError
                part, prepared = self._climb(part, data)
                problem = prepared if problem is None else problem
                running = (np.asarray(part.start) < np.asarray(part.planned))[: live.size]
            put_rows(state, live, jax.device_get(part))
            live = live[running]
        estimates = self._finish(jax.device_put(state, self._sharding), problem)
        return jax.tree.map(lambda leaf: np.array(leaf)[:count], estimates)
