import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxts as jt
from jaxts.execution.workers import run_jobs
from tests.oracles import arma_series

AR1 = jt.ARIMA((1, 0, 0))
BATCH = [arma_series(i, 40 + i % 30, [0.6]) for i in range(200)]
TINY = {"max_p": 1, "max_q": 0, "cov": None}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_any_executor_gives_the_local_results():
    with ThreadPoolExecutor(2) as pool:
        assert_allclose(jt.backtest(AR1, BATCH, executor=pool).upper, jt.backtest(AR1, BATCH).upper)
        remote, local = jt.auto_arima(BATCH, executor=pool, **TINY), jt.auto_arima(BATCH, **TINY)
    assert_frame_equal(remote.to_frame(), local.to_frame())
    assert_frame_equal(remote.candidates.to_frame(), local.candidates.to_frame())


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_forked_workers_are_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        jt.fit(AR1, BATCH, executor=pool)


def test_a_worker_is_killed_during_the_run(client):
    executor, victim = client.get_executor(), next(iter(client.run(os.getpid).values()))
    futures, unfinished, once = [], [], threading.Lock()

    def kill(_):
        if once.acquire(blocking=False):
            unfinished.append(sum(not future.done() for future in futures))
            os.kill(victim, signal.SIGKILL)

    class Watched:
        def submit(self, *arguments):
            futures.append(executor.submit(*arguments))
            futures[-1].add_done_callback(kill)
            return futures[-1]

    remote = jt.fit(AR1, BATCH * 20, executor=Watched())
    assert unfinished[0] > 0
    assert_frame_equal(remote.to_frame(), jt.fit(AR1, BATCH * 20).to_frame())
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()


def test_a_task_keeps_to_one_of_its_workers_threads(client):
    def threads_used():
        def work(*_):
            time.sleep(0.05)
            return threading.get_ident()

        return len({thread for _, thread in run_jobs(work, range(8), 4)})

    assert client.submit(threads_used).result() == 1 < threads_used()


def test_partitioned_parquet_with_series_across_partitions(client, tmp_path):
    months = pd.date_range("2000", periods=75, freq="MS")
    frames = [
        pd.DataFrame(
            {
                "unique_id": f"s{i:02}",
                "ds": months[: y.size + 2],
                "y": [*y, 0, 0],
                "x": arma_series(i + 500, y.size + 2),
            }
        )
        for i, y in enumerate(BATCH[:12])
    ]
    past, future = (
        pd.concat([frame[:-2] for frame in frames]),
        pd.concat([frame[-2:] for frame in frames]),
    )
    dd.from_pandas(past.sample(frac=1, random_state=0).reset_index(drop=True), 9).to_parquet(
        tmp_path
    )
    fits = jt.fit(AR1, dd.read_parquet(tmp_path), "x", cov=None)
    lazy = fits.to_frame(), fits.forecast(2, dd.from_pandas(future.reset_index(drop=True), 2))
    assert all(isinstance(frame, dd.DataFrame) and frame.npartitions == 9 for frame in lazy)
    local = jt.fit(AR1, past, "x", cov=None)
    for found, expected in zip(
        dask.compute(*lazy), (local.to_frame(), local.forecast(2, future).to_frame()), strict=True
    ):
        assert_frame_equal(
            found.sort_values("unique_id", kind="stable", ignore_index=True),
            expected,
            check_dtype=False,
        )


def test_orders_are_chosen_partition_by_partition():
    frame = pd.concat(
        [
            pd.DataFrame({"unique_id": i, "ds": np.arange(y.size), "y": y})
            for i, y in enumerate(BATCH[:8])
        ],
        ignore_index=True,
    )
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        found = jt.auto_arima(dd.from_pandas(frame, 3), **TINY).to_frame().compute()
    assert found.sort_values("unique_id").model.tolist() == list(
        map(str, jt.auto_arima(BATCH[:8], **TINY).model)
    )
