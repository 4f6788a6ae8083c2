import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxts as jt
from jaxts.estimation.problem import Plan
from jaxts.execution import scheduling, serial
from tests.compilations import compilations
from tests.oracles import arma_series

ARMA11 = jt.ARIMA((1, 0, 1))
BATCH = [arma_series(i, 100 + i, [0.7], [0.3]) for i in range(70)]


def test_a_second_call_on_similar_lengths_compiles_nothing():
    jt.fit(ARMA11, BATCH[:9], engine="serial")
    with compilations() as seen:
        jt.fit(ARMA11, BATCH[9:50], engine="serial")
        jt.fit(ARMA11, BATCH[60], engine="serial")
    assert not seen


def test_a_search_in_many_short_calls_ends_in_the_same_place(monkeypatch):
    whole = jt.fit(ARMA11, BATCH[:3], engine="serial")
    engine = scheduling._serial(Plan(ARMA11), 384, True)
    assert engine.kernels
    monkeypatch.setattr(engine, "_budget", 2)
    search, finish = engine.kernels
    monkeypatch.setattr(engine, "kernels", (spy := Mock(wraps=search), finish))
    for seconds, budgets in ((0, [2, 2]), (np.inf, [2, 8])):
        spy.reset_mock()
        monkeypatch.setattr(serial, "_SECONDS_PER_CALL", seconds)
        assert_array_equal(jt.fit(ARMA11, BATCH[:3], engine="serial").cov, whole.cov)
        assert [call.args[0][1] for call in spy.call_args_list[:2]] == budgets


@pytest.mark.parametrize("engine", ["auto", "serial"])
def test_fit_is_safe_from_several_threads(engine):
    fit = partial(jt.fit, jt.ARIMA((0, 0, 1), trend="n"), cov=None, engine=engine)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda i: fit(BATCH[i::4]).loglik, range(4)))
    expected = fit(BATCH).loglik
    for i in range(4):
        assert_array_equal(found[i], expected[i::4])


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_drops_the_rest_of_the_work(monkeypatch, request):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    calls, original = [], serial.SerialEngine.__call__

    def interrupted(self, rows, count, stop):
        calls.append(count)
        if len(calls) == 1:
            os.kill(os.getpid(), signal.SIGINT)
        assert stop.wait(60)
        return original(self, rows, count, stop)

    expected = jt.fit(ARMA11, BATCH[0], engine="serial").loglik
    # A job that a shell started in the background ignores the signal.
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(serial.SerialEngine, "__call__", interrupted)
        with pytest.raises(KeyboardInterrupt):
            jt.fit(ARMA11, BATCH * 500)
    assert sum(calls) < 5000 and jt.fit(ARMA11, BATCH[0], engine="serial").loglik == expected
