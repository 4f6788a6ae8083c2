"""Running a job's parts on this machine's cores, or on a `concurrent.futures.Executor`.

XLA releases the GIL, so threads are enough for the cores."""

import math
import os
import pickle
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, suppress
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxts.annotations import PyTree
from jaxts.execution.padding import split, take_rows
from jaxts.execution.progress import Progress
from jaxts.inputs.panel import Panel
from jaxts.precision import check_not_forked, host_float64

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
Job = TypeVar("Job")
_IN_FLIGHT = 256
_UNPICKLING = threading.Lock()

T = TypeVar("T")


class _Team(NamedTuple):
    """What the jobs of one `run_jobs` share, with any jobs inside those."""

    cores: int
    turns: threading.Semaphore
    stop: threading.Event


_TEAM = ContextVar[_Team | None]("team", default=None)


def core_count() -> int:
    """The least of this process's cores, its CPU quota and JAXTS_NUM_THREADS. One in Dask."""
    if team := _TEAM.get():
        return team.cores
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    most = min(cores or 1, _quota(), _setting())
    return 1 if _in_dask_task() else math.ceil(most)


def _setting() -> float:
    text = os.environ.get("JAXTS_NUM_THREADS", "").strip()
    if not text:
        return math.inf
    if not text.isdecimal() or int(text) < 1:
        raise ValueError(f"JAXTS_NUM_THREADS must be a whole number of at least 1, not {text!r}.")
    return int(text)


@cache
def _quota() -> float:
    """The cores' worth of time that a container allows: the least of its cgroup and the parents."""
    quotas = [math.inf]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                # A container may see the host's name for its group, which it has as the root.
                own = PurePosixPath(group.lstrip("/"))
                mount = _CGROUPS / "cpu" if controllers else _CGROUPS
                quotas += [_quota_of(mount / each) for each in (own, *own.parents)]
    return min(quotas)


def _quota_of(folder: Path) -> float:
    """By cgroup v2's file, which says "max" for no limit, or by v1's, which say -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / x).read_text() for x in names).split())
            if quota > 0 and period > 0:
                return quota / period
    return math.inf


def _in_dask_task() -> bool:
    """Whether this is one of Dask's threads or processes, which already run a task on each core."""
    if "dask.local" in sys.modules:
        # The local schedulers leave no mark but their frames. The synchronous one runs a
        # single task at a time, and does so inside its own `get_async`.
        frames = (frame for frame, _ in traceback.walk_stack(None))
        callers = {x.f_code.co_name for x in frames if x.f_globals.get("__name__") == "dask.local"}
        if callers and "get_async" not in callers:
            return True
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def raise_if_stopped() -> None:
    """End a job whose result is no longer wanted."""
    if (team := _TEAM.get()) and team.stop.is_set():
        raise CancelledError


def run_jobs(
    work: Callable[[Job, threading.Event], T], jobs: Iterable[Job], most: int | None = None
) -> Iterator[tuple[Job, T]]:
    """Each job with its result, in order, holding only a few at a time.

    It takes a thread for each core that it may use, up to `most`.
    The caller's thread only waits, so Ctrl-C reaches it at once. Jobs that have not
    begun are then dropped, and the event tells those that have to stop.
    Jobs see the caller's context variables and default device. They may run jobs of their own.
    """
    check_not_forked()
    cores, outer, device = core_count(), _TEAM.get(), jax.default_device.value
    team = outer or _Team(cores, threading.Semaphore(cores), threading.Event())
    workers, pending = min(most or cores, cores), deque[tuple[Job, Future[T]]]()

    def in_turn(job: Job) -> T:
        _TEAM.set(team)
        with team.turns, host_float64(), jax.default_device(device):
            raise_if_stopped()
            return work(job, team.stop)

    pool = ThreadPoolExecutor(workers, "jaxts")
    try:
        for job in jobs:
            pending.append((job, pool.submit(copy_context().run, in_turn, job)))
            if len(pending) > 8 * workers:
                yield _finish(pending)
        while pending:
            yield _finish(pending)
    finally:
        if not outer:
            team.stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _finish(pending: deque[tuple[Job, Future[T]]]) -> tuple[Job, T]:
    (job, future), team = pending.popleft(), _TEAM.get()
    with ExitStack() as waiting:
        if team:
            # A job that waits for its own lends them its core.
            team.turns.release()
            waiting.callback(team.turns.acquire)
        # On Windows, a wait with no time limit cannot be interrupted.
        while not wait([future], timeout=0.5).done:
            pass
    return job, future.result()


class PickledFunction(Generic[T]):
    """A function to send to workers, which may hold a user's penalty or optimiser.

    Kernels are kept by the identity of those, and each unpickling would make new ones. So
    it is sent as bytes, which a worker turns back into a function only the first time.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function

    def __call__(self, *arguments: object) -> T:
        return self._function(*arguments)

    @cached_property
    def _pickled(self) -> bytes:
        # Plain pickle cannot take lambdas or closures, and optax's optimisers are closures.
        return import_module("cloudpickle").dumps(self._function)

    def __reduce__(self) -> tuple[object, ...]:
        return partial, (_call_pickled, self._pickled)


def map_blocks(
    function: Callable[[Panel, PyTree], T],
    panel: Panel,
    extras: PyTree,
    *,
    most: int,
    executor: Executor | None,
    progress: bool | None,
    with_labels: bool = False,
) -> list[T]:
    """`function(block, its rows of extras)` for blocks of at most `most` series, in order.

    With no executor they run here. With one, each block carries only its own data. It is the
    executor that survives a lost worker, as Dask does: the function is pure, so running it again
    is safe.
    """
    bare = panel if with_labels else replace(panel, labels=None)
    results: list[T] = []
    if executor is None:
        with Progress(len(panel), progress) as bar:
            for indices in split(np.arange(len(panel)), most):
                rows = take_rows(extras, indices, indices.size)
                results.append(function(bare.take(indices, "list"), rows))
                bar.add(indices.size)
        return results
    size = int(np.clip(len(panel) // 64, 32, most))
    shipped = PickledFunction(function)
    pending: deque[tuple[int, Future[T]]] = deque()

    def collect(down_to: int) -> None:
        while len(pending) > down_to:
            results.append(pending[0][1].result())
            bar.add(pending.popleft()[0])

    with Progress(len(panel), progress) as bar:
        try:
            for indices in split(np.arange(len(panel)), size):
                block = bare.take(indices, "list").compact()
                rows = take_rows(extras, indices, indices.size)
                pending.append((indices.size, executor.submit(shipped, block, rows)))
                collect(_IN_FLIGHT)
            collect(0)
        finally:
            for _, future in pending:
                future.cancel()
    return results


def check_executor(executor: object) -> None:
    """Refuse what is no executor, or would hang."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    context = getattr(executor, "_mp_context", None)
    if (
        isinstance(executor, ProcessPoolExecutor)
        and context
        and context.get_start_method() == "fork"
    ):
        raise ValueError(
            "Forked workers deadlock on JAX's threads. Make the pool with "
            'mp_context=multiprocessing.get_context("spawn").'
        )


def snapshot(function: T) -> T:
    """A copy, as a worker would get it, that keeps the values of the variables that it reads."""
    try:
        return pickle.loads(import_module("cloudpickle").dumps(function))
    except (pickle.PicklingError, TypeError):
        # It can still run in this process's threads.
        return function


def concatenate(parts: list[T]) -> T:
    """Pytrees joined along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _call_pickled(pickled: bytes, *arguments: object) -> object:
    with _UNPICKLING:
        function = _unpickle(pickled)
    return function(*arguments)


@lru_cache(maxsize=32)
def _unpickle(pickled: bytes) -> Callable[..., object]:
    return pickle.loads(pickled)
