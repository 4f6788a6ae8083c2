"""Checking a device against the CPU before its first job.

Not every accelerator has float64 and complex128, computes them rightly, or is quick at them.
"""

import threading
import time
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxts.backend import on_numpy, xp
from jaxts.backend.compiler import has_cpu
from jaxts.backend.slowdowns import warn_once
from jaxts.batching.compiling import cpu, executable
from jaxts.models.arima import ARIMA
from jaxts.models.likelihood import loglik
from jaxts.precision import host_float64

_MODEL = ARIMA((1, 0, 1))
# So many different series are repeated to about so many rows, which hide a launch's delay.
_SERIES, _ROWS, _LENGTH = 4, 1024, 256
# float32 would miss this by a hundred times.
_TOLERANCE = 1e-10
# How many times the CPU's seconds a device may take. The margin is for the clock's noise.
_SLOWEST = 3.0
_LOCK = threading.Lock()


class _Fault(NamedTuple):
    text: str
    only_slow: bool = False


def is_usable(devices: tuple[Any, ...], even_if_slow: bool = False) -> bool:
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


@cache
def _fault(devices: tuple[Any, ...]) -> _Fault | None:
    series = np.random.default_rng(0).normal(size=(_SERIES, _LENGTH))
    with on_numpy():
        expected = np.array([_numbers(y) for y in series])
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


def _run(devices: tuple[Any, ...], rows: np.ndarray) -> tuple[np.ndarray, float]:
    """The numbers for each row, and the least seconds of a few calls."""
    kernel, seconds = executable(_by_row, (), (rows,), devices=devices), []
    with host_float64():
        for _ in range(4):
            began = time.perf_counter()
            found = np.asarray(kernel(rows))
            seconds.append(time.perf_counter() - began)
    return found, min(seconds)


def _by_row(rows: Any) -> Any:
    return jax.vmap(_numbers)(rows)


def _numbers(y: Any) -> Any:
    """A likelihood, and a sum over the Fourier transform."""
    params = _MODEL.unflatten(xp.asarray([0.6, 0.3, 0.1, 1.2]))
    value = loglik(_MODEL, params, y, None, method="exact", gaps=False)
    return xp.stack([value, xp.abs(xp.fft.rfft(y)).sum()])
