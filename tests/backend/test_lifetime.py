import gc
import sys
import weakref
from collections import OrderedDict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.backend import lifetime
from jaxts.execution import compiling
from tests.compilations import compilations
from tests.oracles import arma_series


@pytest.fixture(autouse=True)
def little_room(monkeypatch, x64):
    monkeypatch.setattr(lifetime, "_HELD", OrderedDict())
    monkeypatch.setattr(lifetime, "_FEWEST", 2)
    monkeypatch.setattr(lifetime, "_MOST", 2)


def power(exponent, x):
    return x**exponent


def by_executable(x):
    return compiling.executable(power, (2,), (x,))(x)


def executable_maps():
    return Path("/proc/self/maps").read_text().count("r-xp 00000000 00:00")


@pytest.mark.skipif(sys.platform != "linux", reason="counts memory maps")
@pytest.mark.parametrize("square", [by_executable, lifetime.jit(power, 2)])
def test_the_maps_level_off_as_shapes_keep_coming(square):
    gc.collect()
    counts = [executable_maps()]
    for size in range(2, 10):
        assert_array_equal(square(np.arange(size * 1.0)), np.arange(size) ** 2)
        counts.append(executable_maps())
    assert counts[0] < counts[2] >= counts[-1]


def test_a_kernel_in_use_stays_and_an_idle_one_goes():
    def compiles(exponent):
        with compilations() as seen:
            assert lifetime.jit(power, exponent)(np.float64(2)) == 2**exponent
        return bool(seen)

    assert [compiles(x) for x in (2, 3, 2, 4, 2, 3)] == [True, True, False, True, False, True]


def test_the_room_shrinks_as_the_maps_fill(monkeypatch):
    monkeypatch.setattr(lifetime, "_MOST", 100)
    for share, room in ((0.0, 100), (0.25, 50), (0.9, 2)):
        monkeypatch.setattr(lifetime, "_share_of_maps", lambda share=share: share)
        for key in range(200):
            lifetime.hold((share, key), object())
        assert len(lifetime._HELD) == room


@pytest.mark.parametrize("engine", ["auto", "serial"])
def test_an_engine_lets_its_kernels_go_and_gets_them_back(engine):
    model, y = jt.ARIMA((1, 0, 1)), arma_series(0, 100, [0.7], [0.3])
    before = jt.fit(model, y, engine=engine)
    kernels = [weakref.ref(future.result()) for future in lifetime._HELD.values()]
    assert len(kernels) == 2
    lifetime._HELD.clear()
    gc.collect()
    assert not any(kernel() for kernel in kernels)
    assert_array_equal(jt.fit(model, y, engine=engine).cov, before.cov)


def test_calls_on_jax_arrays_hold_their_code_here():
    client, model = jax.devices("cpu")[0].client, jt.ARIMA((1, 0, 0), trend="n")
    y, vector = jnp.arange(5.0), jnp.array([0.75, 0.0])
    assert_allclose(jt.diff(y)[1:], [1, 1, 1, 1])
    assert_allclose(model.constrain(vector).ar, [0.6])
    gc.collect()
    live = len(client.live_executables())
    lifetime._HELD.clear()
    assert len(client.live_executables()) == live - 2
