"""Running chunks on the cores that a job may use. XLA releases the GIL, so threads are enough."""

import math
import os
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TypeVar

from jaxts.precision import check_not_forked, host_float64

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
Job = TypeVar("Job")
T = TypeVar("T")


def core_count() -> int:
    """The least of this process's cores, its CPU quota and JAXTS_NUM_THREADS. One in Dask."""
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


def run_jobs(
    work: Callable[[Job, threading.Event], T], jobs: Iterable[Job], most: int | None = None
) -> Iterator[tuple[Job, T]]:
    """Each job with its result, in order, holding only a few at a time.

    It takes a thread for each core that it may use, up to `most`.
    The caller's thread only waits, so Ctrl-C reaches it at once. Jobs that have not
    begun are then dropped, and the event tells those that have to stop.
    """
    check_not_forked()
    workers = core_count() if most is None else min(most, core_count())
    stop = threading.Event()
    pending = deque[tuple[Job, Future[T]]]()

    def in_float64(job: Job) -> T:
        with host_float64():
            return work(job, stop)

    pool = ThreadPoolExecutor(workers, "jaxts")
    try:
        for job in jobs:
            pending.append((job, pool.submit(in_float64, job)))
            if len(pending) > 8 * workers:
                yield _finish(pending)
        while pending:
            yield _finish(pending)
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _finish(pending: deque[tuple[Job, Future[T]]]) -> tuple[Job, T]:
    job, future = pending.popleft()
    # On Windows, a wait with no time limit cannot be interrupted.
    while not wait([future], timeout=0.5).done:
        pass
    return job, future.result()
