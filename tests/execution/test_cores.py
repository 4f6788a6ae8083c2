import os
import queue
import threading
from concurrent.futures import CancelledError

import dask
import jax
import numpy as np
import pytest

import jaxts as jt
from jaxts.execution import serial, workers


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Makes one with 64 cores, a process in these cgroups, and these files for them."""

    def make(memberships="0::/", files=()):
        for name, text in {"memberships": memberships, **dict(files)}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(workers, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(workers, "_CGROUPS", tmp_path)
    monkeypatch.setattr(workers, "_quota", workers._quota.__wrapped__)
    monkeypatch.delenv("JAXTS_NUM_THREADS", raising=False)
    return make


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": str(quota), f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("memberships", "files", "count"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/pod/app", {"pod/cpu.max": "250000 100000", "pod/app/cpu.max": "max 100000"}, 3),
        ("3:cpuset:/a\n2:cpu,cpuacct:/docker/1f\n0::/", version_1("cpu", 200000), 2),
        ("2:cpu:/job", version_1("cpu", -1) | version_1("cpu/job", 400000), 4),
        ("2:cpu:/", version_1("cpu", -1), 64),
        ("nonsense", {}, 64),
    ],
)
def test_a_containers_quota_is_kept(machine, memberships, files, count):
    machine(memberships, files)
    assert workers.core_count() == count


def test_the_setting_caps_a_fits_threads(machine, monkeypatch):
    threads, original = set(), serial.SerialEngine.__call__

    def spy(*arguments):
        threads.add(threading.get_ident())
        return original(*arguments)

    monkeypatch.setattr(serial.SerialEngine, "__call__", spy)
    monkeypatch.setenv("JAXTS_NUM_THREADS", "1")
    jt.fit(jt.ARIMA((1, 0, 1)), np.random.default_rng(0).normal(size=(300, 50)), engine="serial")
    assert len(threads) == 1
    monkeypatch.setenv("JAXTS_NUM_THREADS", "100")
    assert workers.core_count() == 64
    for bad in ("0", "-1", "1.5", "all"):
        monkeypatch.setenv("JAXTS_NUM_THREADS", bad)
        with pytest.raises(ValueError, match="JAXTS_NUM_THREADS must be a whole number"):
            workers.core_count()


@pytest.mark.parametrize(("scheduler", "count"), [("threads", 1), ("synchronous", 64)])
def test_a_task_of_dasks_threads_takes_one(machine, scheduler, count):
    assert dask.delayed(workers.core_count)().compute(scheduler=scheduler) == count
    assert workers.core_count() == 64


def test_jobs_inside_jobs_share_the_cores(monkeypatch):
    monkeypatch.setenv("JAXTS_NUM_THREADS", "3")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(workers, "_quota", lambda: 64)
    running, counts, three = set(), [], threading.Barrier(3, timeout=60)

    def inner(job, _):
        running.add(job)
        three.wait()
        counts.append(len(running))
        running.remove(job)
        return job

    def outer(job, _):
        monkeypatch.setenv("JAXTS_NUM_THREADS", "64")
        return sum(x for _, x in workers.run_jobs(inner, range(6 * job, 6 * job + 6)))

    assert dict(workers.run_jobs(outer, range(3))) == {0: 15, 1: 51, 2: 87}
    assert max(counts) == 3


def test_jobs_inside_a_job_stop_with_it_though_they_hold_every_core(monkeypatch):
    monkeypatch.setattr(workers, "core_count", lambda: 2)
    both, endings = threading.Barrier(3, timeout=60), queue.Queue()

    def inner(job, stop):
        both.wait()
        endings.put((job, stop.wait(60)))

    def outer(job, _):
        try:
            return list(workers.run_jobs(inner, range(job)))
        except CancelledError:
            endings.put((-1, True))

    jobs = workers.run_jobs(outer, [0, 5], most=1)
    next(jobs)
    both.wait()
    jobs.close()
    assert {endings.get(timeout=90) for _ in range(3)} == {(-1, True), (0, True), (1, True)}


def test_jobs_keep_the_callers_default_device():
    with jax.default_device(device := jax.devices()[0]):
        found = dict(workers.run_jobs(lambda *_: jax.config.jax_default_device, [0]))
    assert found == {0: device}
