import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.batching import fusion, scheduling, serial, wide
from jaxts.estimation.plan import Plan
from tests.oracles import arma_series

AR1, ARMA11 = jt.ARIMA((1, 0, 0)), jt.ARIMA((1, 0, 1))
BATCH = [arma_series(i, 100 + i, [0.7], [0.3]) for i in range(70)]


@pytest.fixture
def fresh_kernels(monkeypatch):
    monkeypatch.setattr(scheduling, "_engine", scheduling._engine.__wrapped__)
    monkeypatch.setattr(serial, "_stage", serial._stage.__wrapped__)


def test_a_second_call_on_similar_lengths_compiles_nothing():
    events, model = [], jt.ARIMA((0, 0, (2,)), trend="n")

    def record(name, *_, **__):
        events.extend([name] * name.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        jt.fit(model, BATCH[:9]).forecast(4)
        first = len(events)
        jt.fit(model, BATCH[9:50]).forecast(4)
        jt.fit(model, BATCH[60])
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    assert len(events) == first > 0


def test_a_refused_fusion_falls_back_with_the_same_results(request, monkeypatch):
    fused = jt.fit(AR1, BATCH)
    request.getfixturevalue("fresh_kernels")
    monkeypatch.setitem(fusion._OPTIONS, "xla_option_that_a_release_removed", True)
    with pytest.warns(RuntimeWarning, match="refused a fused kernel"):
        plain = jt.fit(AR1, BATCH)
    assert_allclose(plain.loglik, fused.loglik, rtol=1e-12)
    assert_allclose(plain.cov, fused.cov, rtol=1e-6, atol=1e-10)


def test_a_search_in_many_short_calls_ends_in_the_same_place(monkeypatch):
    whole = jt.fit(ARMA11, BATCH[:3])
    engine = scheduling._engine(Plan(ARMA11, (False,) * 4), True, False, 384, 0)
    assert engine.compiled
    monkeypatch.setattr(engine, "_budget", 2)
    assert_array_equal(jt.fit(ARMA11, BATCH[:3]).cov, whole.cov)


def test_the_accelerator_path_on_four_devices(tmp_path):
    script = f"""
import jax, jaxts as jt, numpy as np
from jaxts.batching import wide
assert jax.device_count() == 4
wide._MEMORY_IF_UNKNOWN = 2**24
fit = jt.load({str(tmp_path / "fit.npz")!r})
y = [fit._state.panel.series(i) for i in range(len(fit))]
jt.fit(fit.model, y, engine="wide").save({str(tmp_path / "wide.npz")!r})
"""
    with pytest.warns(jt.SeriesWarning):
        expected = jt.fit(ARMA11, [*BATCH, [1.0], *BATCH])
    expected.save(tmp_path / "fit.npz")
    subprocess.run(
        [sys.executable, "-c", script],
        check=True,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
    )
    found = jt.load(tmp_path / "wide.npz")
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.loglik, expected.loglik, rtol=1e-10)
    assert_allclose(found.cov, expected.cov, rtol=1e-4, atol=1e-8)


def test_the_accelerator_path_is_the_default_off_the_cpu(monkeypatch):
    expected, widths = jt.fit(AR1, BATCH[:5]), []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(wide.WideEngine, "width", lambda self, count: widths.append(count) or 8)
    assert_allclose(jt.fit(AR1, BATCH[:5]).params.ar, expected.params.ar, rtol=1e-9)
    assert widths[0] == 5


def test_chunks_follow_the_devices_memory():
    plan = Plan(ARMA11, (False,) * 4)
    small, large = (wide.rows_that_fit(plan, 1536, 0, gigabytes * 2**30) for gigabytes in (2, 16))
    assert large == 8 * small > 1000 and wide.rows_that_fit(plan, 10**7, 0, 2**30) == 1


def test_fit_is_safe_from_several_threads():
    model = jt.ARIMA((0, 0, (3,)), trend="n")
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda i: jt.fit(model, BATCH[i::4], cov=None).loglik, range(4)))
    expected = jt.fit(model, BATCH, cov=None).loglik
    for i in range(4):
        assert_array_equal(found[i], expected[i::4])


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_drops_the_rest_of_the_work(monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    calls, original = [], serial.SerialEngine.__call__

    def interrupted(self, rows, count, stop):
        calls.append(count)
        if len(calls) == 1:
            os.kill(os.getpid(), signal.SIGINT)
        assert stop.wait(60)
        return original(self, rows, count, stop)

    expected = jt.fit(AR1, BATCH[0]).loglik
    with monkeypatch.context() as patch:
        patch.setattr(serial.SerialEngine, "__call__", interrupted)
        with pytest.raises(KeyboardInterrupt):
            jt.fit(AR1, BATCH * 500)
    assert sum(calls) < 5000 and jt.fit(AR1, BATCH[0]).loglik == expected


def test_progress(capsys):
    jt.fit(AR1, BATCH, progress=True)
    assert "70/70" in capsys.readouterr().err
    jt.fit(AR1, BATCH, progress=False)
    assert not capsys.readouterr().err
