"""Fitting every series of a panel, by whichever engine suits the backend."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxts.batching.chunks import SEARCH_SIZES, allocate, by_shape, put_rows, split, take_rows
from jaxts.batching.serial import SerialEngine
from jaxts.batching.stages import Row
from jaxts.batching.threads import Progress, run_jobs
from jaxts.batching.wide import WideEngine
from jaxts.estimation.cancellation import cancelling
from jaxts.estimation.estimates import Estimate
from jaxts.estimation.plan import Given, Plan
from jaxts.estimation.status import Status
from jaxts.inputs.panel import Panel
from jaxts.models.base import Model
from jaxts.precision import host_float64

ENGINES = ("auto", "serial", "wide")

Engine = SerialEngine | WideEngine
_NEVER = threading.Event()
_CREATION = threading.Lock()


class Task(NamedTuple):
    """A plan for a panel. `given` has a row for each series."""

    plan: Plan
    panel: Panel
    given: Given


class _Chunk(NamedTuple):
    task: int
    engine: Engine
    size: int
    indices: np.ndarray


def check_limits(model: Model, method: str, panel: Panel) -> None:
    """Refuse a panel that is past the model's limits, before any work."""
    for gaps in (False, True) if panel.gaps.any() else (False,):
        longest = int(panel.lengths.max(where=panel.gaps == gaps, initial=0))
        model.check_size(longest, method, gaps and method == "exact")


def estimate(
    tasks: Sequence[Task], engine: str = "auto", progress: bool | None = False
) -> list[Estimate]:
    """Each task's estimates, with a row for each series."""

    def work(chunk: _Chunk, stop: threading.Event) -> Estimate:
        plan, panel, given = tasks[chunk.task]
        count, width = chunk.indices.size, chunk.engine.width(chunk.indices.size)
        y, exog = panel.block(chunk.indices, width, chunk.size)
        result = chunk.engine(Row(y, exog, take_rows(given, chunk.indices, width)), count, stop)
        return _flag_cancelling(plan, result)

    queues = [list(_chunks(i, task, engine)) for i, task in enumerate(tasks)]
    # One chunk of every kind goes first, so that the kernels compile side by side.
    chunks = [q[0] for q in queues] + [chunk for q in queues for chunk in q[1:]]
    first = chunks[0]
    if len(chunks) == 1 and first.engine.compiled and first.engine.brief and not progress:
        with host_float64():
            results = [work(first, _NEVER)]
    else:
        results = [None] * len(tasks)  # type: ignore[list-item]
        with Progress(sum(len(task.panel) for task in tasks), progress) as bar:
            for chunk, part in run_jobs(work, chunks, first.engine.workers):
                results[chunk.task] = results[chunk.task] or allocate(
                    part, len(tasks[chunk.task].panel)
                )
                put_rows(results[chunk.task], chunk.indices, part)
                bar.add(chunk.indices.size)
    for task, result in zip(tasks, results, strict=True):
        result.status[:] = np.where(task.panel.faults > 0, task.panel.faults, result.status)
    return results


def _chunks(number: int, task: Task, kind: str) -> Iterator[_Chunk]:
    plan, panel, _ = task
    serial = kind == "serial" or (kind == "auto" and jax.default_backend() == "cpu")
    for shape, indices in by_shape(panel, SEARCH_SIZES, plan.least_points):
        # The conditional likelihood has no filter for gaps, and reports them instead.
        gaps = shape.gaps and plan.method == "exact"
        with _CREATION:
            engine = _engine(plan, serial, gaps, shape.size, len(panel.regressors))
        for part in split(indices, engine.rows):
            yield _Chunk(number, engine, shape.size, part)


@lru_cache(maxsize=256)
def _engine(plan: Plan, serial: bool, gaps: bool, size: int, regressors: int) -> Engine:
    # optax differentiates in reverse, which needs loops of a fixed length.
    plan = replace(plan, gaps=gaps, serial=serial and plan.optimizer is None)
    return (SerialEngine if serial else WideEngine)(plan, size, regressors)


def _flag_cancelling(plan: Plan, result: Estimate) -> Estimate:
    if not (plan.model.polynomials(1) and plan.model.polynomials(-1)):
        return result
    size = plan.model.dynamic_size
    flags = cancelling(plan.model, result.values, result.nobs) & plan.free[:size]
    if not flags.any():
        return result
    open_to_doubt = (result.status == Status.CONVERGED) | (result.status == Status.SINGULAR_HESSIAN)
    result.status[flags.any(axis=1) & open_to_doubt] = Status.CANCELLING_ROOTS
    if result.cov is not None:
        result.cov[:, :size][flags] = result.cov.transpose(0, 2, 1)[:, :size][flags] = np.nan
    return result
