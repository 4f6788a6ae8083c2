"""Each of XLA's tricks is made to fail. The numbers stay right, and one warning says the cost."""

import subprocess
import sys
import warnings
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import xla_metadata
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.backend import compiler, lifetime
from jaxts.execution import compiling
from jaxts.fast import fusion, paths
from jaxts.models.gaussian import gaussian_loglik
from jaxts.models.sample import make_sample
from tests.backend.reductions import DISORDERS, backwards
from tests.compilations import compilations
from tests.oracles import Dense, arma_series

MA1, Y = jt.ARIMA((0, 0, 1), trend="n"), arma_series(0, 100, [], [0.6])
MARK = xla_metadata.set_xla_metadata


@pytest.fixture(autouse=True)
def new_process(monkeypatch, tmp_path, x64):
    """Nothing is known, held or said, in memory or on disk."""
    monkeypatch.setenv("JAXTS_CACHE_DIR", str(tmp_path / "kernels"))
    monkeypatch.setattr(compiler, "_ANSWERS", {})
    monkeypatch.setattr(compiler, "_SAID", {})
    monkeypatch.setattr(lifetime, "_HELD", OrderedDict())


def dense(ma, sigma2=1.0):
    return Dense(MA1, MA1.params(ma=[ma], sigma2=sigma2), Y).loglik()


def dropped(outputs, **_):
    return outputs


def unknown(outputs, **_):
    return MARK(outputs, xla_cpu_small_call_of_old="true", inlineable="false")


def refused(outputs, **_):
    raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: unknown attribute")


def doubled(x):
    return jax.lax.while_loop(lambda x: x[0] < 5, lambda x: 2 * x, x)


def test_a_future_release_keeps_its_fast_paths_in_silence(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "99.0.0")
    monkeypatch.setattr(jax, "__version_info__", (99, 0, 0))
    with warnings.catch_warnings(action="error"):
        assert compiler.abilities() == (True, True)
    sources = Path(jt.__file__).parent.rglob("*.py")
    assert not [path for path in sources if "version_info" in path.read_text("utf-8")]


@pytest.mark.parametrize("mark", [dropped, unknown, refused])
def test_without_fusion_the_ordinary_way_runs(monkeypatch, mark):
    monkeypatch.setattr(xla_metadata, "set_xla_metadata", mark)
    x = np.array([1.0, 3.0])
    with pytest.warns(RuntimeWarning, match="12 times as long") as said:
        assert jax.jit(lambda x: fusion.fused(pytest.fail, doubled, x))(x).tolist() == [8, 24]
        assert compiling.executable(doubled, (), (x,), fuse=True)(x).tolist() == [8, 24]
    assert [warning.filename for warning in said] == [__file__]


@pytest.mark.parametrize("reduce", DISORDERS)
def test_the_probe_sees_a_reduction_out_of_order(monkeypatch, reduce):
    monkeypatch.setattr(jax.lax, "reduce", reduce)
    with pytest.warns(RuntimeWarning, match="twice as long") as said:
        assert compiler.abilities() == compiler.abilities() == (True, False)
    assert len(said) == 1


def test_the_plain_filter_then_takes_over(monkeypatch):
    monkeypatch.setattr(jax.lax, "reduce", backwards)
    monkeypatch.delattr(paths.two_pass, "residual_totals")

    def loglik(ma):
        sample, _ = make_sample(MA1, jnp.asarray(Y), None, False)
        return gaussian_loglik(
            paths.residual_totals(MA1, MA1.layout.dynamics(ma), sample, "exact", None, True, 1)[0],
            1,
        )

    with pytest.warns(RuntimeWarning, match="plain filter"):
        assert_allclose(jax.jit(loglik)(np.array([0.4])), dense(0.4))


def test_a_fit_is_right_even_if_the_probe_missed_the_disorder(monkeypatch):
    assert compiler.abilities().reduces_in_order
    monkeypatch.setattr(jax.lax, "reduce", backwards)
    fit = jt.fit(MA1, Y, cov=None, engine="serial")
    at = partial(dense, sigma2=fit.sigma2)
    (ma,) = fit.params.ma
    assert fit.status == "converged"
    assert_allclose(fit.loglik, at(ma))
    assert at(ma - 1e-3) < fit.loglik > at(ma + 1e-3)


def test_an_option_that_is_refused_is_left_out(monkeypatch):
    level = "xla_backend_optimization_level"
    monkeypatch.setattr(compiler, "_FUSED_OPTIONS", (("xla_removed_option", True), (level, 1)))
    assert compiler.options(fused=True) == {level: 1}


@pytest.mark.parametrize("on_disk", [True, False])
def test_probes_run_once_from_threads_and_traces(monkeypatch, on_disk):
    if not on_disk:
        monkeypatch.setenv("JAXTS_CACHE_DIR", "")

    def traced(_):
        return jax.eval_shape(jax.vmap(lambda x: x[: sum(compiler.abilities())]), np.eye(3)).shape

    with compilations() as seen, ThreadPoolExecutor(4) as pool:
        assert set(pool.map(traced, range(8))) == {(3, 2)}
        assert len(seen) == 2
        compiler._ANSWERS.clear()
        assert all(compiler.abilities())
        assert len(seen) == (2 if on_disk else 4)


def test_a_probes_error_is_not_remembered_on_disk(monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        patch.setattr(jax.lax, "rev", lambda *_: 1 / 0)
        assert not compiler.abilities().fuses
    compiler._ANSWERS.clear()
    assert compiler.abilities().fuses


def test_an_answer_on_disk_is_not_taken_for_a_function_that_has_gone(monkeypatch):
    assert compiler.abilities().fuses
    compiler._ANSWERS.clear()
    monkeypatch.delattr(xla_metadata, "set_xla_metadata")
    with pytest.warns(RuntimeWarning, match="has moved"):
        assert compiler.abilities() == (False, True)


MOVED = """
import builtins, importlib, sys, warnings
import jax, jax.numpy as jnp, numpy as np
from tests.compilations import compilations

MOVED = "jax._src", "jax.experimental", "jax.interpreters", "jax.extend"

def hiding(original):
    def load(name, *arguments, **keywords):
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if caller.startswith("jaxts") and name.startswith(MOVED):
            raise ModuleNotFoundError(name)
        return original(name, *arguments, **keywords)
    return load

builtins.__import__, importlib.import_module = map(hiding, (__import__, importlib.import_module))
with compilations() as seen:
    import jaxts as jt
assert not seen

from jaxts.backend.platforms import accelerator_path

model, y = jt.ARIMA((0, 0, 0)), np.random.default_rng(0).normal(size=30)
with warnings.catch_warnings(record=True, action="always") as said, jax.enable_x64(True):
    fit = jt.fit(model, y, cov=None, engine="serial")
    np.testing.assert_allclose([fit.params.mean, fit.sigma2], [y.mean(), y.var()])
    with accelerator_path():
        value = jt.loglik(model, fit.params, jnp.asarray(y))
    np.testing.assert_allclose(value, -15 * (np.log(2 * np.pi * y.var()) + 1))
print(*(warning.message for warning in said), sep="\\n")
"""


def test_a_jax_that_moves_its_unstable_modules():
    done = subprocess.run([sys.executable, "-c", MOVED], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    fusion, cache, accelerator = done.stdout.splitlines()
    assert "12 times" in fusion and "on disk" in cache and "accelerator" in accelerator
