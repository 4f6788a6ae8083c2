from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxts.execution.devices import Sharder, chosen_devices
from jaxts.execution.padding import tight_size

Y = np.arange(100.0)[:, None]


def devices(*free):
    reports = [{"bytes_limit": 10**6 + room, "bytes_in_use": 10**6} for room in free]
    return tuple(SimpleNamespace(memory_stats=report.copy) for report in reports)


def test_a_share_fits_the_fullest_device_and_the_job():
    assert Sharder(devices(2**20, 2**30), 10**6, 2**10).rows == 2 * 512
    assert Sharder(devices(2**20, 2**30), 100, 2**10).rows == 2 * 64
    assert Sharder(devices(2**20), 100, 2**30).rows == 1
    assert Sharder(devices(-1), 100, 1).rows == 1


def test_every_device_gets_an_equal_share():
    def work(y):
        assert_array_equal(np.isfinite(y).reshape(3, -1).sum(axis=1), [34, 33, 33])
        return y

    assert_array_equal(Sharder(devices(*[2**30] * 3), 100, 1)(work, Y), Y)


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_chunk_and_goes_on(kind):
    widths = []

    def work(y, extra):
        widths.append(len(y))
        if len(y) > 32:
            raise kind("RESOURCE_EXHAUSTED: Out of memory")
        return y + extra

    assert_array_equal(Sharder(devices(2**30), 100, 1)(work, Y, 2 * Y), 3 * Y)
    assert widths == [64, 32, 32, 32, 32]


@pytest.mark.parametrize(("message", "tries"), [("RESOURCE_EXHAUSTED", 7), ("INTERNAL", 1)])
def test_what_halving_cannot_mend_is_raised(message, tries):
    widths = []

    def work(y):
        widths.append(len(y))
        raise jax.errors.JaxRuntimeError(message)

    with pytest.raises(jax.errors.JaxRuntimeError, match=message):
        Sharder(devices(2**30), 100, 1)(work, Y)
    assert len(widths) == tries


def test_shapes_are_few_and_waste_little():
    lengths = np.arange(64, 4097)
    sizes = np.array([tight_size(np.array([1, length]), 0) for length in lengths])
    assert (lengths <= sizes).all() and (sizes < 1.5 * lengths).all() and len(set(sizes)) == 13
    counts = np.arange(9, 10**5, 7)
    rows = np.array([Sharder(devices(2**30), int(count), 1).rows for count in counts])
    assert (counts <= 2 * rows).all() and (rows < 2 * counts).all() and len(set(rows)) == 7


def test_a_platform_may_be_the_default_device():
    with jax.default_device("cpu"):
        assert chosen_devices() == tuple(jax.local_devices(backend="cpu"))
