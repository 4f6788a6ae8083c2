import subprocess
import sys

import pytest

from jaxts import precision

SCRIPT = """
import multiprocessing

import jaxts as jt

Y = [1.0, 3.0, 2.0, 5.0, 4.0, 4.5, 2.0, 1.0]


def fit(_):
    return float(jt.fit(jt.ARIMA((0, 0, 0)), [Y] * 5000, cov=None).sigma2[0])


def in_a_fork(function, argument):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function, [argument]).get(timeout=120)
        except RuntimeError as error:
            return error


def zeros(size):
    return jt.ARIMA((0, 0, 0)).constrain([0.0] * size).sigma2


print(in_a_fork(zeros, 2))
fit(None)
print(in_a_fork(fit, None))
print(in_a_fork(jt.acf, Y)[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_fork_after_a_fit_is_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    before, after, on_numpy = done.stdout.splitlines()
    assert before == on_numpy == "1.0" and 'get_context("spawn")' in after


@pytest.mark.parametrize("used", [False, True])
def test_without_jaxs_private_module_only_our_own_use_counts(monkeypatch, used):
    monkeypatch.delitem(sys.modules, "jax._src.xla_bridge")
    monkeypatch.setattr(precision, "_used_jax", False)
    monkeypatch.setattr(precision, "_inherited_jax", False)
    if used:
        precision.check_not_forked()
    precision._note_fork()
    assert precision._inherited_jax == used
