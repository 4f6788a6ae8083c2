"""Running chunks on every core. XLA releases the GIL, so threads are enough."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

from jaxts.precision import host_float64

Job = TypeVar("Job")
T = TypeVar("T")

_PROGRESS_DELAY = 2.0


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(
    work: Callable[[Job, threading.Event], T], jobs: Iterable[Job], workers: int
) -> Iterator[tuple[Job, T]]:
    """Each job with its result, in order, holding only a few at a time.

    The caller's thread only waits, so Ctrl-C reaches it at once. Jobs that have not
    begun are then dropped, and the event tells those that have to stop.
    """
    stop, pending = threading.Event(), deque[tuple[Job, Future[T]]]()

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


class Progress:
    """A bar that counts series. By default it appears only once the work has proved long."""

    def __init__(self, total: int, show: bool | None, unit: str = "series") -> None:
        self._total, self._done, self._bar = total, 0, None
        self._delay = _PROGRESS_DELAY if show is None else 0 if show else float("inf")
        self._first: float | None = None
        self._forced, self._unit = bool(show), unit

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def add(self, count: int) -> None:
        # The wait for the first result is compilation, which says nothing of the rest.
        self._first = self._first or time.monotonic()
        worthwhile = self._forced or self._done + count < self._total
        if self._bar is None and worthwhile and time.monotonic() - self._first >= self._delay:
            # In Jupyter, tqdm.auto warns if it has no widgets to draw with.
            tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm
            self._bar = tqdm(
                total=self._total, initial=self._done, unit=" " + self._unit, leave=self._forced
            )
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
