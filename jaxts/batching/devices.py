"""Which devices a job runs on, and dealing its series out in chunks that fit their memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxts.backend.platforms import accelerated
from jaxts.batching.chunks import power_of_two
from jaxts.batching.executors import concatenate

Devices = tuple[Any, ...]

#: With fewer series than this, a loop over time leaves an accelerator idle.
FEWEST_FOR_A_LOOP = 256
_NARROWEST, _WIDEST = 16, 2**16
_MEMORY_IF_UNKNOWN = 2**30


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


def free_memory(device: Any) -> int:
    """The bytes that a device can still allocate."""
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", _MEMORY_IF_UNKNOWN) - statistics.get("bytes_in_use", 0)


class Dealer:
    """Runs `count` series through kernels of one width, with an equal share on each device.

    Attributes:
        share: The rows on a device: the power of four that is nearest to its part of the
            job, so that kernels are few, or the power of two that fits in half of its free memory.
    """

    def __init__(self, devices: Devices, count: int, bytes_a_series: int) -> None:
        room = min(map(free_memory, devices)) / 2 / bytes_a_series
        enough = 4 ** ((math.ceil(count / len(devices)) - 1).bit_length() // 2)
        self.devices = devices
        self.share = power_of_two(max(room, 1), min(max(enough, _NARROWEST), _WIDEST))

    @property
    def rows(self) -> int:
        return self.share * len(self.devices)

    def __call__(self, work: Callable[..., Any], y: np.ndarray, *others: Any) -> Any:
        """`work(y, *others)` on NumPy rows. If memory runs out, it goes on at half the width."""
        parts, done = [], 0
        while done < len(y):
            indices = np.arange(done, min(done + self.rows, len(y)))
            try:
                parts.append(self._deal(work, indices, (y, *others)))
                done += indices.size
            # After a kernel's first call, jaxlib raises its errors as ValueError.
            except (RuntimeError, ValueError) as error:
                if self.share == 1 or not _is_out_of_memory(error):
                    raise
                self.share //= 2
        return concatenate(parts)

    def _deal(self, work: Callable[..., Any], indices: np.ndarray, rows: tuple[Any, ...]) -> Any:
        # Dealing in turn keeps every device busy when the chunk is not full.
        seats = np.arange(self.rows).reshape(len(self.devices), -1).T.ravel()
        taken, spare = seats[: indices.size], seats[indices.size :]
        sources = np.full(self.rows, indices[0])
        sources[taken] = indices
        y, *others = jax.tree.map(lambda leaf: leaf[sources], rows)
        y[spare] = np.nan
        return jax.tree.map(lambda leaf: np.asarray(leaf)[taken], work(y, *others))


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
