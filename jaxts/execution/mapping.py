"""Applying a function of one series to every series of a panel."""

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxts.annotations import ParamTree, PyTree, Regressors, Series
from jaxts.backend import lifetime, on_numpy
from jaxts.backend.compiler import has_cpu
from jaxts.execution.compiling import Devices, Executable, executable, worth_compiling
from jaxts.execution.devices import MIN_BATCH_SIZE, Sharder, accelerators, chosen_devices, is_usable
from jaxts.execution.padding import (
    SCAN_SIZES,
    SEARCH_SIZES,
    Shape,
    by_shape,
    power_of_two,
    split,
    take_rows,
    tight_size,
)
from jaxts.execution.serial import each_row
from jaxts.execution.workers import core_count, run_jobs
from jaxts.inputs import ragged
from jaxts.inputs.panel import Panel
from jaxts.models.arima import is_ill_conditioned
from jaxts.models.family import Family
from jaxts.precision import host_float64

_NUMBERS_PER_CHUNK = 2**19
# Loops that stop early make padding cheap, but a short series' is copied at every call.
_SIZES_IN_TURN = np.array([160, 640, 1536, *SEARCH_SIZES[SEARCH_SIZES >= 6144]])
# The working copies that an accelerator makes of each number that a kernel holds.
_COPIES = 16
# Seconds on NumPy for a series, for a step of a loop and for a number held; and to compile.
_PER_SERIES, _PER_STEP, _PER_NUMBER, _COMPILE_SECONDS = 1e-3, 3e-5, 5e-8, 2.0
# The seconds that one call may lose by not compiling.
_PATIENCE = 0.5


@dataclass(frozen=True)
class Kernel:
    """A function of (y, exog, extras), and its static options. Equal kernels share compilations.

    Attributes:
        timewise: The fields of its result that run along time, or True if all do.
        takes_gaps: Whether it has a static option `gaps`.
        least: The shortest padded length that it can take.
        supports_numpy: Whether it is written against `jaxts.backend`, and so runs on NumPy too.
        loops: Whether it takes a step for each time, which NumPy is slow at.
        eager_from: The length from which NumPy has a quicker way than any kernel.
        in_turn: Whether it has a static option `serial`, for loops that stop early. The CPU then
            takes one series after another, inside one kernel that is `fused` if it can be.
    """

    function: Callable[..., PyTree]
    options: tuple[tuple[str, Hashable], ...] = ()
    timewise: tuple[str, ...] | bool = ()
    takes_gaps: bool = False
    least: int = 0
    supports_numpy: bool = False
    loops: bool = False
    eager_from: float = np.inf
    in_turn: bool = False
    fused: bool = False

    @property
    def can_switch_filter(self) -> bool:
        """Whether it runs a model at given parameters, and is not held to the Kalman filter."""
        return self.function is _call_with_model and self.takes_gaps

    def bind(self, gaps: bool, serial: bool = False) -> Callable[..., PyTree]:
        options = dict(self.options) | ({"gaps": gaps} if self.takes_gaps else {})
        return partial(self.function, **options, **({"serial": serial} if self.in_turn else {}))

    def filter_size(self, shape: Shape) -> int:
        options: dict[str, Any] = dict(self.options)
        if "model" not in options:
            return 0
        gaps = options.get("gaps", shape.gaps)
        return options["model"].work(shape.size, options["method"], gaps)[1]

    def runs_along_time(self, path: tuple[object, ...]) -> bool:
        if isinstance(self.timewise, bool):
            return self.timewise
        return any(getattr(key, "name", None) in self.timewise for key in path)


def map_series(
    kernel: Kernel,
    panel: Panel,
    extras: PyTree = None,
    *,
    footprint: int = 0,
    engine: str = "auto",
) -> PyTree:
    """The kernel's results in float64, with a row for each series.

    Those that run along time come end to end instead, one for each position of the
    panel's windows. A model's kernel switches to the Kalman filter for series that need it.

    Args:
        extras: A pytree with a row for each series.
        footprint: How many numbers the kernel holds for one series, beyond its filter's.
        engine: As for `fit`.
    """
    loses = _loses_digits(kernel, extras[0], panel.lengths) if kernel.can_switch_filter else None
    if loses is None or not loses.any():
        return _assemble(kernel, panel, _parts(kernel, panel, extras, footprint, engine))

    def of_some(own: Kernel, indices: np.ndarray) -> _Parts:
        rows = panel.take(indices), take_rows(extras, indices, indices.size)
        for chunk, part in _parts(own, *rows, footprint, engine) if indices.size else ():
            yield chunk._replace(indices=indices[chunk.indices]), part

    # The Kalman filter can cost a hundred times as much, so only the series that need it take it.
    quick = of_some(kernel, np.flatnonzero(~loses))
    accurate = of_some(_with_kalman_filter(kernel), np.flatnonzero(loses))
    return _assemble(kernel, panel, chain(quick, accurate))


def model_kernel(
    function: Callable[..., PyTree],
    model: Family,
    method: str,
    timewise: tuple[str, ...] | bool,
    options: Mapping[str, Hashable],
    supports_numpy: bool = True,
) -> Kernel:
    """The kernel of `function(model, params, y, exog, *more)`, whose extras are (params, *more)."""
    static = {"core": function, "model": model, "method": method, **options}
    return Kernel(
        _call_with_model,
        tuple(static.items()),
        timewise,
        takes_gaps=True,
        least=model.startup(method) + 1,
        supports_numpy=supports_numpy and model.supports_numpy,
        loops=True,
    )


def with_accurate_filter(kernel: Kernel, params: ParamTree, lengths: np.ndarray) -> Kernel:
    """A model's kernel for JAX arrays: the Kalman filter's, if the quick one would lose digits."""
    return _with_kalman_filter(kernel) if _loses_digits(kernel, params, lengths).any() else kernel


def compiled(kernel: Kernel, gaps: bool, in_axes: PyTree = None) -> Callable[..., PyTree]:
    """The kernel under `jit`, and under `vmap` if `in_axes` is given."""
    return lifetime.jit(_mapped, kernel, gaps, in_axes)


def for_rows(kernel: Kernel, shape: Shape, devices: Devices, *rows: PyTree) -> Executable:
    """The kernel compiled for a chunk like this, for the CPU if there are no `devices`."""
    return executable(_by_row, (kernel, shape.gaps and kernel.takes_gaps), rows, devices=devices)


def bytes_per_series(kernel: Kernel, shape: Shape, regressors: int, footprint: int = 0) -> int:
    """A bound on the device memory for one series, which `benchmarks/gpu.py` checks."""
    return 8 * _COPIES * _numbers_held(kernel, shape, regressors, footprint)


class _Chunk(NamedTuple):
    shape: Shape
    rows: int
    indices: np.ndarray


_Parts = Iterable[tuple[_Chunk, PyTree]]


def _parts(kernel: Kernel, panel: Panel, extras: PyTree, footprint: int, engine: str) -> _Parts:
    if kernel.supports_numpy and not _worth_compiling(kernel, panel, footprint):
        return _on_numpy(kernel, panel, extras)
    if engine == "wide" and is_usable(chosen_devices(), even_if_slow=True):
        return _on_devices(kernel, panel, extras, footprint, chosen_devices())
    if engine == "auto" and (devices := accelerators()) and _better_on(devices, panel):
        return _on_devices(kernel, panel, extras, footprint, devices)
    if kernel.in_turn:
        return _in_turn(kernel, panel, extras)
    return _on_cores(kernel, panel, extras, footprint)


def _loses_digits(kernel: Kernel, params: ParamTree, lengths: np.ndarray) -> np.ndarray:
    options: dict[str, Any] = dict(kernel.options)
    return is_ill_conditioned(options["model"], params, options["method"], lengths)


def _with_kalman_filter(kernel: Kernel) -> Kernel:
    return replace(kernel, options=(*kernel.options, ("gaps", True)), takes_gaps=False)


def _call_with_model(
    y: Series,
    exog: Regressors | None,
    extras: tuple[PyTree, ...],
    *,
    core: Callable[..., PyTree],
    model: Family,
    **options: Hashable,
) -> PyTree:
    return core(model, extras[0], y, exog, *extras[1:], **options)


def _mapped(kernel: Kernel, gaps: bool, in_axes: PyTree, *arguments: PyTree) -> PyTree:
    function = kernel.bind(gaps)
    return (function if in_axes is None else jax.vmap(function, in_axes))(*arguments)


def _by_row(kernel: Kernel, gaps: bool, *rows: PyTree) -> PyTree:
    return jax.vmap(kernel.bind(gaps))(*rows)


def _numbers_held(kernel: Kernel, shape: Shape, regressors: int, footprint: int) -> int:
    return shape.size * (1 + regressors) + footprint + kernel.filter_size(shape)


def _run(kernel: Kernel, shape: Shape, devices: Devices, *rows: PyTree) -> PyTree:
    return for_rows(kernel, shape, devices, *rows)(*rows)


def _on_cores(kernel: Kernel, panel: Panel, extras: PyTree, footprint: int) -> _Parts:
    def work(chunk: _Chunk, stop: threading.Event | None = None) -> PyTree:
        y, exog = panel.block(chunk.indices, chunk.rows, chunk.shape.size)
        rows = y, exog, take_rows(extras, chunk.indices, chunk.rows)
        return jax.tree.map(np.asarray, _run(kernel, chunk.shape, (), *rows))

    chunks = []
    for shape, indices in by_shape(panel, SCAN_SIZES, kernel.least):
        numbers = _numbers_held(kernel, shape, len(panel.regressors), footprint)
        rows = 1 if len(panel) == 1 else power_of_two(_NUMBERS_PER_CHUNK / numbers, 256)
        chunks += [_Chunk(shape, rows, part) for part in split(indices, rows)]
    if len(chunks) == 1:
        with host_float64():
            return [(chunks[0], work(chunks[0]))]
    return run_jobs(work, chunks)


def _in_turn(kernel: Kernel, panel: Panel, extras: PyTree) -> _Parts:
    def work(chunk: _Chunk, stop: threading.Event) -> PyTree:
        count, gaps = chunk.indices.size, chunk.shape.gaps and kernel.takes_gaps
        data = panel.block(chunk.indices, count, chunk.shape.size)
        rows = *data, take_rows(extras, chunk.indices, count)
        return each_row(_one_row, (kernel, gaps), rows, chunk.rows, fuse=kernel.fused)

    # Only one series is worked on at a time, so a chunk holds just its inputs and results.
    chunks, others = [], sum(leaf[0].size for leaf in jax.tree.leaves(extras))
    for shape, indices in by_shape(panel, _SIZES_IN_TURN, kernel.least):
        numbers = shape.size * (1 + len(panel.regressors)) + 2 * others
        rows = power_of_two(_NUMBERS_PER_CHUNK / numbers, 1024)
        # A small job is shared among the cores too, since a call stops at its last row.
        most = min(rows, max(-(-indices.size // core_count()), 32))
        chunks += [_Chunk(shape, rows, part) for part in split(indices, most)]
    return run_jobs(work, chunks)


def _one_row(
    static: tuple[Kernel, bool], y: Series, exog: PyTree, extras: PyTree, _: PyTree
) -> PyTree:
    return static[0].bind(static[1], serial=True)(y, exog, extras)


def _better_on(devices: Devices, panel: Panel) -> bool:
    return (len(panel) >= MIN_BATCH_SIZE or not has_cpu()) and is_usable(devices)


def _on_devices(
    kernel: Kernel, panel: Panel, extras: PyTree, footprint: int, devices: Devices
) -> _Parts:
    for bucket, indices in by_shape(panel, SEARCH_SIZES, kernel.least):
        shape = bucket._replace(size=tight_size(panel.lengths[indices], kernel.least))
        needed = bytes_per_series(kernel, shape, len(panel.regressors), footprint)
        sharder = Sharder(devices, indices.size, needed)
        for part in split(indices, sharder.rows):
            rows = *panel.block(part, part.size, shape.size), take_rows(extras, part, part.size)
            with host_float64():
                result = sharder(partial(_run, kernel, shape, devices), *rows)
            yield _Chunk(shape, part.size, part), result


def _worth_compiling(kernel: Kernel, panel: Panel, footprint: int) -> bool:
    if np.median(panel.lengths) >= kernel.eager_from:
        return False
    longest = Shape(int(panel.lengths.max()), False)
    gaps = bool(panel.gaps.any())
    points = int(panel.lengths.sum())
    numbers = points * (1 + len(panel.regressors)) + len(panel) * footprint
    loss = len(panel) * _PER_SERIES + numbers * _PER_NUMBER
    if kernel.loops:
        state = kernel.filter_size(longest._replace(gaps=gaps))
        loss += points * (_PER_STEP * (3 if gaps else 1) + state * _PER_NUMBER / 10)
    job = kernel, int(np.searchsorted(SCAN_SIZES, longest.size)), len(panel) == 1
    return worth_compiling(job, loss, _COMPILE_SECONDS, _PATIENCE)


def _on_numpy(kernel: Kernel, panel: Panel, extras: PyTree) -> _Parts:
    """Each series by itself, with no padding that the kernel does not need."""
    for index in np.arange(len(panel))[:, None]:
        size = max(int(panel.lengths[index[0]]), kernel.least, 1)
        shape = Shape(size, bool(panel.gaps[index[0]]))
        row = jax.tree.map(
            lambda leaf: leaf[0], (*panel.block(index, 1, size), take_rows(extras, index, 1))
        )
        with on_numpy():
            result = kernel.bind(shape.gaps)(*row)
        yield _Chunk(shape, 1, index), jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)


def _assemble(kernel: Kernel, panel: Panel, parts: _Parts) -> PyTree:
    starts = ragged.offsets(panel.widths) + panel.leads
    results: list[np.ndarray] = []
    for chunk, part in parts:
        leaves, structure = jax.tree.flatten_with_path(part)
        timewise = [kernel.runs_along_time(path) for path, _ in leaves]
        if not results:
            results = [
                np.full(panel.widths.sum(), np.nan)
                if along
                else np.empty((len(panel), *leaf.shape[1:]), leaf.dtype)
                for (_, leaf), along in zip(leaves, timewise, strict=True)
            ]
        lengths = panel.lengths[chunk.indices]
        for result, (_, leaf), along in zip(results, leaves, timewise, strict=True):
            rows = leaf[: lengths.size]
            if along:
                inside = np.arange(chunk.shape.size) < lengths[:, None]
                result[ragged.ranges(starts[chunk.indices], lengths)] = rows[inside]
            else:
                result[chunk.indices] = rows
    return jax.tree.unflatten(structure, results)
