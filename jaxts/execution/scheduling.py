"""Fitting every series of a panel, by whichever engine suits the job and the backend."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxts.backend.compiler import has_cpu
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.problem import Given, Plan
from jaxts.estimation.status import decide
from jaxts.execution.compiling import worth_compiling
from jaxts.execution.devices import MIN_BATCH_SIZE, accelerators, chosen_devices, is_usable
from jaxts.execution.padding import (
    SEARCH_SIZES,
    allocate,
    by_shape,
    put_rows,
    split,
    take_rows,
    tight_size,
)
from jaxts.execution.progress import Progress
from jaxts.execution.serial import Row, SerialEngine
from jaxts.execution.shared import SharedEngine, can_share
from jaxts.execution.wide import WideEngine
from jaxts.execution.workers import run_jobs
from jaxts.fast.paths import is_parallel_in_time
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family
from jaxts.precision import host_float64

ENGINES = ("auto", "serial", "wide")

_Engine = SerialEngine | SharedEngine | WideEngine
# Rough seconds to compile a plan's own kernels, and those that one call may lose without them.
_COMPILE_SECONDS, _PATIENCE = 6.0, 1.5
# A fit's seconds on one core for a unit of work, at the least.
_PER_OPERATION = 3e-9
_NEVER_SET = threading.Event()
_ENGINE_LOCK = threading.Lock()


class Task(NamedTuple):
    """A plan for a panel. `given` has a row for each series.

    Attributes:
        share: What part it is of all the work that is expected for this plan.
    """

    plan: Plan
    panel: Panel
    given: Given
    share: float = 1.0


class _Chunk(NamedTuple):
    task: int
    engine: _Engine
    size: int
    indices: np.ndarray


def check_limits(model: Family, method: str, panel: Panel) -> None:
    """Refuse a panel that is past the model's limits, before any work."""
    for gaps in (False, True) if panel.gaps.any() else (False,):
        longest = int(panel.lengths.max(where=panel.gaps == gaps, initial=0))
        model.check_size(longest, method, gaps and model.takes_gaps(method))


def estimate(
    tasks: Sequence[Task], engine: str = "auto", progress: bool | None = False
) -> list[Estimate]:
    """Each task's estimates, with a row for each series."""

    def work(chunk: _Chunk, stop: threading.Event) -> Estimate:
        _, panel, given, _ = tasks[chunk.task]
        count = chunk.indices.size
        y, exog = panel.block(chunk.indices, count, chunk.size)
        return chunk.engine(Row(y, exog, take_rows(given, chunk.indices, count)), count, stop)

    queues = [list(_chunks(i, task, engine)) for i, task in enumerate(tasks)]
    # One chunk of every kind goes first, so that the kernels compile side by side.
    chunks = [q[0] for q in queues] + [chunk for q in queues for chunk in q[1:]]
    results: list[Any] = [None] * len(tasks)
    if len(chunks) == 1 and chunks[0].engine.returns_quickly and not progress:
        with host_float64():
            results[0] = work(chunks[0], _NEVER_SET)
    else:
        wide = any(isinstance(chunk.engine, WideEngine) for chunk in chunks)
        with Progress(sum(len(task.panel) for task in tasks), progress) as bar:
            for chunk, part in run_jobs(work, chunks, 1 if wide else None):
                if results[chunk.task] is None:
                    results[chunk.task] = allocate(part, len(tasks[chunk.task].panel))
                put_rows(results[chunk.task], chunk.indices, part)
                bar.add(chunk.indices.size)
    for task, result in zip(tasks, results, strict=True):
        if (faulty := task.panel.faults > 0).any():
            result.status[:] = decide({}, task.panel.faults, result.status)
            result.values[faulty], result.loglik[faulty], result.nobs[faulty] = np.nan, np.nan, 0
            if result.cov is not None:
                result.cov[faulty] = np.nan
    return results


def _chunks(number: int, task: Task, kind: str) -> Iterator[_Chunk]:
    plan, panel, given, share = task
    for shape, indices in by_shape(panel, SEARCH_SIZES, plan.least_points()):
        # A likelihood with no filter for gaps reports them instead.
        gaps = shape.gaps and plan.model.takes_gaps(plan.method)
        size = shape.size
        own = replace(plan, gaps=gaps)
        lengths = panel.lengths[indices]
        engine: _Engine
        wide = kind == "wide" or (kind == "auto" and _better_wide(own, lengths, share))
        if wide and is_usable(chosen_devices(), even_if_slow=kind == "wide"):
            size = tight_size(lengths, plan.least_points())
            engine = WideEngine(own, size, indices.size, chosen_devices())
            yield from (_Chunk(number, engine, size, x) for x in split(indices, engine.rows))
            continue
        with _ENGINE_LOCK:
            if kind == "auto" and _better_shared(own, size, lengths, share):
                engine = _shared(own)
                size = max(int(lengths.max()), plan.least_points())
            else:
                engine = _serial(own, size, given.warm is None)
        for part in split(indices, engine.rows):
            yield _Chunk(number, engine, size, part)


def _better_wide(plan: Plan, lengths: np.ndarray, share: float) -> bool:
    """Only a job's own size counts: on a device, the next small job would have a new shape."""
    if not accelerators():
        return False
    if not has_cpu():
        return True
    parallel = is_parallel_in_time(plan.model, plan.method, plan.gaps)
    if not parallel and lengths.size < MIN_BATCH_SIZE:
        return False
    operations, _ = plan.model.work(int(lengths.mean()), plan.method, plan.gaps)
    seconds = lengths.size * operations * plan.columns * (plan.size + 1) * _PER_OPERATION
    return seconds > _PATIENCE * share


def _better_shared(plan: Plan, size: int, lengths: np.ndarray, share: float) -> bool:
    if not can_share(plan, int(lengths.max())):
        return False
    loss = _shared(plan).seconds(lengths)
    return not worth_compiling((plan, size), loss, _COMPILE_SECONDS, _PATIENCE * share)


_shared = lru_cache(maxsize=256)(SharedEngine)


@lru_cache(maxsize=256)
def _serial(plan: Plan, size: int, cold: bool) -> SerialEngine:
    """Rows with a warm start are laid out differently, and so need an engine of their own."""
    # optax differentiates in reverse, which needs loops of a fixed length.
    solver = replace(plan.solver, serial=plan.solver.optimizer is None)
    return SerialEngine(replace(plan, solver=solver), size)
