import re

import jax
import numpy as np
import pytest
from jax import lax
from jax.experimental.serialize_executable import serialize

import jaxts as jt
from jaxts.batching import compiling, scheduling
from jaxts.estimation.plan import Plan


def halvings(x):
    return lax.while_loop(lambda x: x.sum() > 1, lambda x: x / 2 + 0 * x.max(), x)


def native_functions(kernel):
    """How many functions XLA's runtime has to dispatch to."""
    return len(set(re.findall(rb"([\w.]{12})_kernel_module", serialize(kernel.compiled)[0])))


def test_a_fit_runs_as_one_native_function():
    model = jt.ARIMA((1, 0, 1))
    jt.fit(model, np.random.default_rng(0).normal(size=100), engine="serial")
    for kernel in scheduling._serial(Plan(model), 384, True).kernels:
        assert native_functions(kernel) == 1


def test_a_refused_fusion_falls_back_with_the_same_results(monkeypatch):
    monkeypatch.setitem(compiling._FUSED_OPTIONS, "xla_option_that_a_release_removed", True)
    x = np.array([6.0, 10.0])
    with pytest.warns(RuntimeWarning, match="refused a fused kernel"), jax.enable_x64(True):
        assert compiling.executable(halvings, (), (x,), fuse=True)(x).tolist() == [0.375, 0.625]
