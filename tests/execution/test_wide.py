import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.backend.platforms import accelerator_path
from jaxts.estimation.problem import Given, Plan
from jaxts.execution import compiling, devices, mapping, scheduling, wide
from jaxts.inputs.reading import read
from tests.oracles import arma_series, with_gaps

ARMA11 = jt.ARIMA((1, 0, 1))


def a_whole_job_on_four_devices():
    kernels = set()

    def recorded(function, static, arguments, **options):
        kernel = compiling.executable(function, static, arguments, **options)
        (shardings, _), name = kernel.compiled.input_shardings, function.__name__
        kernels.add((kernel, name, frozenset(jax.tree.leaves(shardings)[0].device_set)))
        return kernel

    def used():
        names = sorted((name, len(where)) for _, name, where in kernels)
        kernels.clear()
        return names

    batch = [arma_series(i, 40 + i % 9, [0.7], [0.3]) for i in range(40)]
    batch += [np.diff(arma_series(0, 49)), np.ones(48), [1.0]]
    with pytest.warns(jt.SeriesWarning):
        expected = jt.fit(ARMA11, batch)
    ahead = expected.forecast(3)

    # The clock is not to decide a test.
    devices._SLOWEST = np.inf
    # Two chunks, each with twice as many series as the batch's width.
    devices._MEMORY_IF_UNKNOWN = 16 * wide.bytes_per_series(Plan(ARMA11), 64)
    wide._BUSY_POINTS, mapping.MIN_BATCH_SIZE, mapping._PATIENCE = 4 * 64, 8, 0
    wide.executable = mapping.executable = recorded
    with pytest.warns(jt.SeriesWarning):
        found = jt.fit(ARMA11, batch, engine="wide")
    assert used() == [("_finish", 4), ("_prepare", 4), ("_search", 4)]
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.loglik, expected.loglik, rtol=1e-9)
    assert_allclose(found.cov, expected.cov, rtol=1e-4, atol=1e-8)

    with accelerator_path():
        assert_allclose(expected.forecast(3).upper, ahead.upper, rtol=1e-10)
        assert used() == [("_by_row", 4)]
        with jax.default_device(jax.devices()[2]):
            found = jt.acf(batch[:40], 2)
    assert [where for *_, where in kernels] == [{jax.devices()[2]}]
    assert_allclose(found[7], jt.acf(batch[7], 2))


def test_a_whole_job_on_four_devices():
    script = "from tests.execution.test_wide import *; a_whole_job_on_four_devices()"
    subprocess.run(
        [sys.executable, "-c", script],
        check=True,
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
    )


@pytest.mark.parametrize(
    ("count", "y", "chosen"),
    [
        (300, np.ones(100), False),
        (4300, np.ones(1000), False),
        (10_000, np.ones(1000), True),
        (20, np.ones(10**6), True),
        (20, with_gaps(np.ones(10**6), 5), True),
    ],
)
def test_auto_gives_an_accelerator_only_large_jobs(monkeypatch, count, y, chosen):
    monkeypatch.setattr(scheduling, "is_usable", lambda *_, **__: True)

    def is_wide(count):
        panel = read(y, None, {}).take(np.zeros(count, int))
        chunks = scheduling._chunks(0, scheduling.Task(Plan(ARMA11), panel, Given(None)), "auto")
        return isinstance(next(chunks).engine, wide.WideEngine)

    assert not is_wide(count)
    with accelerator_path():
        assert is_wide(count) == chosen
        # Neither a large job nor many small ones send the next small one there.
        assert not any(is_wide(1) for _ in range(3))
