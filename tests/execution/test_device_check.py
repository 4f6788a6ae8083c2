"""Faulty devices, simulated by spoiling what the check's kernel returns."""

from functools import cache
from itertools import accumulate
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxts as jt
from jaxts.backend import compiler
from jaxts.backend.platforms import accelerator_path
from jaxts.execution import devices, mapping, scheduling

MODEL, BATCH = jt.ARIMA((1, 0, 1)), np.random.default_rng(0).normal(size=(300, 50))
DEVICES = tuple(jax.local_devices())


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    monkeypatch.setattr(devices, "_fault", cache(devices._fault.__wrapped__))
    monkeypatch.setattr(compiler, "_SAID", {})


def spoil(monkeypatch, fault):
    def spoiled(*arguments, build=devices.executable, **options):
        return lambda rows: fault(np.array(build(*arguments, **options)(rows)))

    monkeypatch.setattr(devices, "executable", spoiled)


def no_complex(_):
    raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: c128")


def last_row_lost(numbers):
    numbers[-1] = np.nan
    return numbers


def set_clock(monkeypatch, device, cpu):
    ticks = accumulate([device] * 8 + [cpu] * 8)
    monkeypatch.setattr(devices, "time", SimpleNamespace(perf_counter=ticks.__next__))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(np.float32, "differs from the CPU"), (last_row_lost, "by nan"), (no_complex, "c128")],
)
def test_a_faulty_device_leaves_its_jobs_to_the_cpu(monkeypatch, fault, cause):
    expected = jt.fit(MODEL, BATCH, engine="serial")
    spoil(monkeypatch, fault)
    monkeypatch.setattr(scheduling, "WideEngine", type("Unused", (), {}))
    monkeypatch.delattr(mapping, "_on_devices")
    monkeypatch.setattr(mapping, "_PATIENCE", 0)
    with pytest.warns(RuntimeWarning, match=cause) as said, accelerator_path():
        assert_array_equal(jt.fit(MODEL, BATCH, engine="wide").loglik, expected.loglik)
        assert_array_equal(jt.diff(BATCH)[:, 1:], np.diff(BATCH))
    assert len(said) == 1


def test_a_sound_device_is_checked_once(monkeypatch):
    set_clock(monkeypatch, device=1, cpu=1)
    assert devices.is_usable(DEVICES)
    spoil(monkeypatch, no_complex)
    assert devices.is_usable(DEVICES)


def test_a_slow_device_is_used_only_on_demand(monkeypatch):
    set_clock(monkeypatch, device=20, cpu=1)
    assert devices.is_usable(DEVICES, even_if_slow=True)
    with pytest.warns(RuntimeWarning, match="20 times as long"):
        assert not devices.is_usable(DEVICES)


def test_with_no_cpu_to_fall_back_on_a_fault_is_an_error(monkeypatch):
    spoil(monkeypatch, np.float32)
    monkeypatch.setattr(devices, "has_cpu", lambda: False)
    with pytest.raises(RuntimeError, match="Add cpu to JAX_PLATFORMS"):
        devices.is_usable(DEVICES)
