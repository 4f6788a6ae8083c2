import re

import jax
import numpy as np
import pytest
from jax import lax

import jaxts as jt
from jaxts.backend import compiler
from jaxts.estimation.problem import Plan
from jaxts.execution import compiling, scheduling


def halvings(x):
    return lax.while_loop(lambda x: x.sum() > 1, lambda x: x / 2 + 0 * x.max(), x)


def native_functions(kernel):
    """How many functions XLA's runtime has to dispatch to."""
    # A kernel that was loaded cannot show its code, and its entry on disk can.
    _, (code, *_) = compiling._read(compiling._key_of(kernel._spec))
    return len(set(re.findall(rb"([\w.]{12})_kernel_module", code)))


@pytest.mark.parametrize(
    ("model", "size"),
    [(jt.ARIMA((1, 0, 1)), 384), (jt.ARIMA((0, 1, 1), (0, 1, 1, 12)), 196_608)],
    ids=["short", "long"],
)
def test_a_fit_runs_as_one_native_function(model, size):
    jt.fit(model, np.random.default_rng(0).normal(size=size), engine="serial")
    kernels = scheduling._serial(Plan(model), size, True).kernels
    assert len(kernels) == 2
    for kernel in kernels:
        assert native_functions(kernel) == 1


def test_a_refused_fusion_falls_back_with_the_same_results(monkeypatch):
    # The probes pass, and only this kernel is refused.
    monkeypatch.setattr(compiler, "options", lambda fused: {"xla_refused": True} if fused else {})
    monkeypatch.setattr(compiler, "_SAID", {})
    x = np.array([6.0, 10.0])
    with pytest.warns(RuntimeWarning, match="refused a fused kernel"), jax.enable_x64(True):
        assert compiling.executable(halvings, (), (x,), fuse=True)(x).tolist() == [0.375, 0.625]
