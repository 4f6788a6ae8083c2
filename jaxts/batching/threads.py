"""Running chunks on every core. XLA releases the GIL, so threads are enough."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from jaxts.batching.cores import core_count
from jaxts.forking import check_not_forked
from jaxts.precision import host_float64

Job = TypeVar("Job")
T = TypeVar("T")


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
