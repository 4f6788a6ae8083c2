"""How many threads a job may use."""

import math
import os
import sys
import traceback
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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
