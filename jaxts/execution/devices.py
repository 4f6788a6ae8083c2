"""Choosing a job's devices, checking them against the CPU, and sharding series across them.

Not every accelerator has float64 and complex128, computes them rightly, or is quick at them.
"""

import math
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, Device

from jaxts.annotations import PyTree, Series
from jaxts.backend import on_numpy, xp
from jaxts.backend.compiler import has_cpu, warn_once
from jaxts.backend.platforms import accelerated
from jaxts.estimation.likelihood import loglik
from jaxts.execution.compiling import Devices, cpu, executable
from jaxts.execution.padding import power_of_two
from jaxts.execution.workers import concatenate
from jaxts.models.arima import ARIMA
from jaxts.precision import host_float64

#: With fewer series than this, a loop over time leaves an accelerator idle.
MIN_BATCH_SIZE = 256
_MIN_SHARD, _MAX_SHARD = 16, 2**16
_MEMORY_IF_UNKNOWN = 2**30
_MODEL = ARIMA((1, 0, 1))
# The check repeats a few series to enough rows to hide the latency of a launch.
_SERIES, _ROWS, _LENGTH = 4, 1024, 256
# float32 would miss this by a hundred times.
_TOLERANCE = 1e-10
# How many times the CPU's seconds a device may take. The margin is for the clock's noise.
_SLOWEST = 3.0
_LOCK = threading.Lock()


def chosen_devices() -> Devices:
    """Every local device, unless `jax.default_device` says otherwise in this thread."""
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return (default,)


def accelerators() -> Devices:
    """The chosen devices if they are to run the accelerators' code, else none."""
    devices = chosen_devices()
    return devices if devices[0].platform != "cpu" or accelerated() else ()


def is_usable(devices: Devices, even_if_slow: bool = False) -> bool:
    """Whether jobs should go to these devices. If not, the first call says why."""
    with _LOCK:
        fault = _fault(devices)
    if fault is None or (fault.only_slow and even_if_slow):
        return True
    message = f"The device {devices[0]} {fault.text}"
    if not has_cpu():
        raise RuntimeError(f"{message}. Add cpu to JAX_PLATFORMS, so that jaxts can use that.")
    warn_once(f"devices {devices}", f"{message}, so jaxts runs its jobs on the CPU.")
    return False


class Sharder:
    """Runs `count` series through kernels of one width, with an equal shard on each device.

    Attributes:
        shard_size: The rows on a device: the power of four that is nearest to its part of the
            job, so that kernels are few, or the power of two that fits in half of its free memory.
    """

    def __init__(self, devices: Devices, count: int, bytes_per_series: int) -> None:
        room = min(map(_free_memory, devices)) / 2 / bytes_per_series
        enough = 4 ** ((math.ceil(count / len(devices)) - 1).bit_length() // 2)
        self.devices = devices
        self.shard_size = power_of_two(max(room, 1), min(max(enough, _MIN_SHARD), _MAX_SHARD))

    @property
    def rows(self) -> int:
        return self.shard_size * len(self.devices)

    def __call__(self, work: Callable[..., PyTree], y: np.ndarray, *others: PyTree) -> PyTree:
        """`work(y, *others)` on NumPy rows. If memory runs out, it goes on at half the width."""
        parts, done = [], 0
        while done < len(y):
            indices = np.arange(done, min(done + self.rows, len(y)))
            try:
                parts.append(self._run_chunk(work, indices, (y, *others)))
                done += indices.size
            # After a kernel's first call, jaxlib raises its errors as ValueError.
            except (RuntimeError, ValueError) as error:
                if self.shard_size == 1 or not _is_out_of_memory(error):
                    raise
                self.shard_size //= 2
        return concatenate(parts)

    def _run_chunk(
        self, work: Callable[..., PyTree], indices: np.ndarray, rows: tuple[PyTree, ...]
    ) -> PyTree:
        # Round-robin assignment keeps every device busy when the chunk is not full.
        slots = np.arange(self.rows).reshape(len(self.devices), -1).T.ravel()
        taken, spare = slots[: indices.size], slots[indices.size :]
        sources = np.full(self.rows, indices[0])
        sources[taken] = indices
        y, *others = jax.tree.map(lambda leaf: leaf[sources], rows)
        y[spare] = np.nan
        return jax.tree.map(lambda leaf: np.asarray(leaf)[taken], work(y, *others))


def _free_memory(device: Device) -> int:
    """The bytes that a device can still allocate."""
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", _MEMORY_IF_UNKNOWN) - statistics.get("bytes_in_use", 0)


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


class _Fault(NamedTuple):
    text: str
    only_slow: bool = False


@cache
def _fault(devices: Devices) -> _Fault | None:
    series = np.random.default_rng(0).normal(size=(_SERIES, _LENGTH))
    with on_numpy():
        expected = np.array([_test_values(y) for y in series])
    # Every device gets every series.
    repeats = len(devices) * max(_ROWS // _SERIES // len(devices), 1), 1
    rows = np.tile(series, repeats)
    try:
        found, seconds = _run(devices, rows)
    except Exception as error:
        return _Fault(f"failed a small job in float64 and complex128 ({error})")
    off = np.abs(found / np.tile(expected, repeats) - 1).max()
    if not off <= _TOLERANCE:
        return _Fault(f"differs from the CPU in float64 or complex128, by {off:.1g} of a result")
    if has_cpu() and (ratio := seconds / _run((cpu(),), rows)[1]) > _SLOWEST:
        return _Fault(f"took {ratio:.0f} times as long as the CPU on a small job", only_slow=True)
    return None


def _run(devices: Devices, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """The test values for each row, and the least seconds of a few calls."""
    kernel, seconds = executable(_by_row, (), (rows,), devices=devices), []
    with host_float64():
        for _ in range(4):
            began = time.perf_counter()
            found = np.asarray(kernel(rows))
            seconds.append(time.perf_counter() - began)
    return found, min(seconds)


def _by_row(rows: Array) -> Array:
    return jax.vmap(_test_values)(rows)


def _test_values(y: Series) -> Array:
    """A likelihood, and a sum over the Fourier transform."""
    params = _MODEL.unflatten(xp.asarray([0.6, 0.3, 0.1, 1.2]))
    value = loglik(_MODEL, params, y, None, method="exact", gaps=False)
    return xp.stack([value, xp.abs(xp.fft.rfft(y)).sum()])
