"""Fitting every series of a panel, by whichever engine suits the job and the backend."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxts.backend import on_numpy, xp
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
from jaxts.execution.workers import raise_if_stopped, run_jobs
from jaxts.fast.impulses import MOST_GAPS, diffuse_start
from jaxts.fast.paths import impulse_differences, is_parallel_in_time, takes_impulses
from jaxts.inputs.panel import Panel
from jaxts.models.family import Family
from jaxts.models.sample import Sample
from jaxts.precision import host_float64

ENGINES = ("auto", "serial", "wide")

_Engine = SerialEngine | SharedEngine | WideEngine
# Rough seconds to compile a plan's own kernels.
_COMPILE_SECONDS = 5.0
# An accelerator takes the jobs that would cost one core more seconds than this.
_WORTH_A_DEVICE = 1.5
# So many series are searched to see what a job would cost on the shared kernels.
_PILOT = 8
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
        rows = _rows(tasks[chunk.task], chunk.indices, chunk.size)
        return chunk.engine(rows, chunk.indices.size, stop)

    raise_if_stopped()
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


def anticipate(task: Task, engine: str) -> None:
    """Begin to compile any kernels of its own that a task like this will need."""
    for chunk in _chunks(0, task, engine):
        if isinstance(chunk.engine, SerialEngine) and not chunk.engine.kernels:
            chunk.engine.compile(_example_row(task))


def _chunks(number: int, task: Task, kind: str) -> Iterator[_Chunk]:
    plan, panel, _, share = task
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
        for each, part in _by_number_of_gaps(own, size, panel, indices):
            longest = max(int(panel.lengths[part].max()), plan.least_points())
            engine = _on_cpu(task._replace(plan=each), part, size, kind)
            yield from (_Chunk(number, engine, longest, x) for x in split(part, engine.rows))


def _by_number_of_gaps(
    plan: Plan, size: int, panel: Panel, indices: np.ndarray
) -> list[tuple[Plan, np.ndarray]]:
    """The series whose gaps can be impulses and the others, if any engine would use that."""
    with_few = replace(plan, few_gaps=True)
    if not (plan.gaps and (can_share(with_few, 0) or _takes_impulses(plan, size))):
        return [(plan, indices)]
    few = _has_few_gaps(plan.model, panel, indices)
    return [x for x in ((with_few, indices[few]), (plan, indices[~few])) if x[1].size]


def _on_cpu(task: Task, indices: np.ndarray, size: int, kind: str) -> _Engine:
    plan = task.plan
    with _ENGINE_LOCK:
        # A kernel that has no use for impulses serves any number of gaps.
        own = replace(plan, few_gaps=plan.few_gaps and _takes_impulses(plan, size))
        serial = _serial(own, size, task.given.warm is None)
        longest = int(task.panel.lengths[indices].max())
        if kind != "auto" or not can_share(plan, longest):
            return serial
        shared = _shared(plan)
    return shared if _better_shared(shared, serial, size, task, indices) else serial


def _takes_impulses(plan: Plan, size: int) -> bool:
    is_serial = plan.solver.optimizer is None
    return is_serial and takes_impulses(plan.model, plan.method, size, plan.columns)


def _has_few_gaps(model: Family, panel: Panel, indices: np.ndarray) -> np.ndarray:
    """For each series, whether its gaps can be impulses."""
    differences, lengths = impulse_differences(model), panel.lengths[indices]
    counts, season = lengths - panel.counts[indices], max(differences.lags, default=1)
    few = counts <= MOST_GAPS
    # A whole season for each difference is enough to reveal the starting levels.
    is_sure = (lengths // season - counts >= len(differences.lags)) & (
        set(differences.lags) <= {1, season}
    )
    with on_numpy():
        for place in np.flatnonzero(few & ~is_sure).tolist():
            y = panel.block(indices[place : place + 1], 1, lengths[place])[0][0]
            sample = Sample(xp.zeros((1, y.size)), ~xp.isnan(y), xp.int32(y.size))
            few[place] = diffuse_start(differences, sample)[1]
    return few & (panel.counts[indices] > differences.order)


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
    return seconds > _WORTH_A_DEVICE * share


def _better_shared(
    shared: SharedEngine, serial: SerialEngine, size: int, task: Task, indices: np.ndarray
) -> bool:
    if serial.is_compiled(_example_row(task)):
        return False
    lengths = task.panel.lengths[indices]
    # Impulses take several loops.
    compilation = _COMPILE_SECONDS * (2 if serial.plan.few_gaps else 1)
    patience = compilation / 2 * task.share
    loss, most = (shared.seconds(lengths, x) for x in shared.evaluation_range(lengths))
    if loss < patience < most and indices.size > 2 * _PILOT and task.plan.solver.starts is None:
        # Only the data can say how often a search will restart.
        some = indices[:: indices.size // _PILOT][:_PILOT]
        with host_float64():
            loss = shared.seconds(lengths, shared.evaluations(_rows(task, some, size)))
    return not worth_compiling((shared.plan, size), loss, compilation, patience)


def _example_row(task: Task) -> Row:
    """One with no values, which shows an engine the layout."""
    count = len(task.panel.regressors)
    exog = np.zeros((0, count)) if count else None
    return Row(np.zeros(0), exog, jax.tree.map(itemgetter(0), task.given))


def _rows(task: Task, indices: np.ndarray, size: int) -> Row:
    y, exog = task.panel.block(indices, indices.size, size)
    return Row(y, exog, take_rows(task.given, indices, indices.size))


_shared = lru_cache(maxsize=256)(SharedEngine)


@lru_cache(maxsize=256)
def _serial(plan: Plan, size: int, cold: bool) -> SerialEngine:
    """Rows with a warm start are laid out differently, and so need an engine of their own."""
    # optax differentiates in reverse, which needs loops of a fixed length.
    solver = replace(plan.solver, serial=plan.solver.optimizer is None)
    return SerialEngine(replace(plan, solver=solver), size)
