"""Each statistic has one formula, which NumPy runs for small jobs and JAX for the rest."""

import subprocess
import sys
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.execution import compiling, mapping
from tests.oracles import arma_series, with_gaps

Y = 20 + arma_series(0, 300, [0.7], [0.3])
X = 0.2 * Y + arma_series(1, 300)


def _numbers(test):
    return test.statistic, test.pvalue, test.lags, test.nobs, test.critical


def _shown(regression):
    if isinstance(regression.params, np.ndarray):
        regression.summary()
    return regression.params, regression.cov, regression.pvalues, regression.r2, regression.aic


CALLS = {
    "autocovariance": lambda y, x: jt.autocovariance(y, 5),
    "acf": lambda y, x: jt.acf(y, 30),
    "pacf": lambda y, x: jt.pacf(y, 10),
    "pacf by ols": lambda y, x: jt.pacf(y, 4, method="ols"),
    "correlogram": lambda y, x: jt.correlogram(y, 5),
    "ccf": lambda y, x: jt.ccf(x, y, 3),
    "eacf": lambda y, x: jt.eacf(y, 1, 2),
    "periodogram": lambda y, x: jt.periodogram(y),
    "gph": lambda y, x: jt.gph(y),
    "local_whittle": lambda y, x: jt.local_whittle(y),
    "ljung_box": lambda y, x: jt.ljung_box(x, 10),
    "box_pierce": lambda y, x: jt.box_pierce(x, 10),
    "godfrey": lambda y, x: jt.godfrey(x, 3, y),
    "durbin_watson": lambda y, x: jt.durbin_watson(x),
    "jarque_bera": lambda y, x: jt.jarque_bera(y),
    "describe": lambda y, x: jt.describe(x),
    "adf": lambda y, x: _numbers(jt.adf(y)),
    "phillips_perron": lambda y, x: jt.phillips_perron(y),
    "kpss": lambda y, x: jt.kpss(y),
    "diebold_mariano": lambda y, x: jt.diebold_mariano(y, x, 2),
    "giacomini_white": lambda y, x: jt.giacomini_white(y, x),
    "ols": lambda y, x: _shown(jt.ols(y, x, "ct", "hac")),
    "wald": lambda y, x: jt.ols(y, x).wald({"x1": 0.5}, use_f=True),
    "ljung_box by lag": lambda y, x: jt.ljung_box(x, [2, 5]),
    "arch_test": lambda y, x: jt.arch_test(jt.ols(y, x)),
    "godfrey of ols": lambda y, x: jt.godfrey(jt.ols(x, y, "n")),
    "engle_granger": lambda y, x: _numbers(jt.engle_granger(y, x, 2)),
    "adf's regression": lambda y, x: jt.adf(y, max_lags=0).regression.coef,
    "conf_int": lambda y, x: jt.ols(y, x).conf_int(),
    "cochrane_orcutt": lambda y, x: jt.cochrane_orcutt(y, x).predict([1.0, 2.0]),
    "ndiffs": lambda y, x: jt.ndiffs(y, period=4),
    "lag": lambda y, x: jt.lag(y, 2),
    "diff": lambda y, x: jt.diff(y, 4),
    "fractional_diff": lambda y, x: jt.fractional_diff(y, 0.3),
    "compound": lambda y, x: jt.compound(jt.returns(y), 3),
    "detrend": lambda y, x: jt.detrend(y),
    "hp_filter": lambda y, x: jt.hp_filter(y),
}


@pytest.fixture
def compilations(monkeypatch):
    """The kernels that are compiled during a test, as if none had ever been called for."""
    monkeypatch.setattr(compiling, "_LOST", OrderedDict())
    events = []

    def record(name, *_, **__):
        if name.endswith(("jaxpr_trace_duration", "backend_compile_duration")):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.mark.parametrize("name", CALLS)
def test_small_data_compile_nothing(name, compilations):
    y, x = (np.resize(values, 2000) + 0.1 * arma_series(2, 2000) for values in (Y, X))
    days = pd.date_range("2020", periods=2000)
    dated = pd.Series(y, days), pd.Series(x, days, name="x1")
    for data in ((y, x), dated, ([y, y[:200]], [x, x[:200]])):
        assert repr(CALLS[name](*data))
    assert not compilations


def test_a_fit_is_tested_and_split_with_no_compilation(compilations):
    walk = jt.fit(jt.ARIMA((1, 1, 0), trend="t"), Y.cumsum(), cov=None)
    compilations.clear()
    for method in ("yule-walker", "burg", "ols"):
        fit = jt.fit_ar(Y, method=method)
        assert jt.godfrey(fit, 4).pvalue > 0.01 < jt.ljung_box(fit, 12).pvalue
    assert np.isfinite(jt.beveridge_nelson(walk).trend).all()
    assert not compilations


def test_a_large_batch_is_compiled_and_agrees():
    batch = np.random.default_rng(0).normal(size=(1000, 100))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxts.execution.mapping.on_numpy", None)
        found = jt.acf(batch, 3)
    assert_allclose(found[-1], jt.acf(batch[-1], 3), atol=1e-14)


@pytest.mark.parametrize("name", CALLS)
def test_jax_agrees_with_numpy_in_either_precision(name, x64):
    def both(y, x):
        return CALLS[name](y, x), CALLS[name](y.astype(jnp.float32), x.astype(jnp.float32))

    expected = jax.tree.leaves(CALLS[name](Y, X))
    double, single = map(jax.tree.leaves, jax.jit(both)(Y, X))
    for wanted, fine, coarse in zip(expected, double, single, strict=True):
        wanted = np.asarray(wanted)
        size = np.nanmax(np.abs(wanted.astype(float)), initial=1e-3)
        assert fine.dtype.kind == wanted.dtype.kind
        assert coarse.dtype == np.float32 or wanted.dtype.kind != "f"
        assert_allclose(fine, wanted, rtol=1e-8, atol=1e-11 * size)
        assert_allclose(coarse, wanted, rtol=1e-3, atol=1e-4 * size)


def test_differences_and_autodiff_give_one_godfrey_test(monkeypatch):
    fit = jt.fit(jt.ARIMA((1, 0, 1)), 1e6 * (Y - Y.mean()), cov=None)
    by_differences = jt.godfrey(fit, 4).statistic
    monkeypatch.setattr(mapping, "_PATIENCE", -1)
    monkeypatch.setattr(compiling, "_LOST", OrderedDict())
    assert_allclose(by_differences, jt.godfrey(fit, 4).statistic, rtol=1e-6)


def test_scipy_is_not_imported_before_it_is_needed():
    script = "import sys, jaxts; print(*(f'scipy.{x}' in sys.modules for x in ('stats', 'signal')))"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert printed.stdout.split() == [b"False", b"False"]


def test_gradients_pass_over_gaps(x64):
    y, direction = with_gaps(Y[:60], 0, 30), X[:60]

    def statistics(y):
        tests = jt.adf(y, 1), jt.arch_test(y - 20, 2), jt.ljung_box(y)
        return jt.pacf(y, 3)[2] + sum(test.statistic for test in tests)

    expected = (statistics(y + 1e-6 * direction) - statistics(y - 1e-6 * direction)) / 2e-6
    assert_allclose(jax.jit(jax.grad(statistics))(y) @ direction, expected, rtol=1e-5)
