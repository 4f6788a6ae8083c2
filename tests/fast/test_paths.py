"""Every fast path against the definition, which is what runs when the table is empty."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.backend import on_numpy, xp
from jaxts.backend.platforms import accelerator_path
from jaxts.estimation import likelihood
from jaxts.fast import paths
from jaxts.fast.impulses import with_impulses
from jaxts.fast.padded import PaddedARMA, Sizes
from jaxts.models import arima
from jaxts.models.gaussian import gaussian_loglik
from jaxts.models.sample import make_sample
from tests.oracles import Dense, arma_series

ARMA, SEASONAL = jt.ARIMA((1, 0, 1)), jt.ARIMA((1, 1, 0), (0, 0, 1, 4), "t")
PADDED = PaddedARMA(8, Sizes(*map(np.int32, (4, 1, 0, 23))))
# For each row of the table: the model, the length, and whether there are gaps.
CASES = {
    ("fused kernel", "compile", "serial"): (ARMA, 200, False),
    ("two passes", "search", "serial"): (ARMA, 200, False),
    ("registers", "scores", "serial"): (jt.GARCH(shocks="t"), 70, True),
    ("early stopping", "steps", "serial"): (jt.GARCH(), 60, True),
    ("parallel in time", "terms", "accelerator"): (jt.GARCH(2, 1, mean=ARMA), 60, False),
    ("envelope", "search", "serial"): (jt.ARIMA((0, 0, (4,)), trend="ct"), 60, False),
    ("registers", "totals", "serial"): (jt.ARIMA((2, 1, 1), trend="t"), 60, True),
    ("impulses", "totals", "serial"): (SEASONAL, 60, True),
    ("FFT", "totals", "serial"): (jt.ARFIMA(1, 0), 1_030, False),
    ("used columns", "totals", "serial"): (PADDED, 60, False),
    ("early stopping", "totals", "serial"): (SEASONAL, 300, False),
    ("early stopping", "sum", "serial"): (jt.GARCH(mean=ARMA, shocks="t"), 60, True),
    ("reduced form", "sum", "serial"): (jt.Structural(slope=True, seasons=4), 60, False),
    ("adjoint", "sum", "serial"): (jt.ETS("add", "damped", "add", 3), 60, True),
    ("segments", "sum", "accelerator"): (jt.Structural(seasons=3, cycle=True), 40, True),
    ("checkpoints", "totals", "traced"): (SEASONAL, 60, False),
    ("blocked scan", "terms", "traced"): (jt.ARIMA((0, 0, (64,))), 100, False),
    ("blocked scan", "terms", "accelerator"): (ARMA, 40, False),
    ("parallel in time", "totals", "accelerator"): (SEASONAL, 60, False),
    ("segments", "totals", "accelerator"): (ARMA, 40, True),
    ("Levinson in blocks", "filter", "traced"): (jt.ARFIMA(), 1_030, False),
    ("steady state", "filter", "numpy"): (SEASONAL, 300, False),
    ("lagged products", "lags", "numpy"): (ARMA, 3_100, False),
}


def series(length, gaps):
    y = arma_series(0, length, [0.5])
    y[-5:], y[7:9] = np.nan, np.nan if gaps else 0.5
    return y


def result_by(path, model, method, y, gaps, vector):
    """The log-likelihood or the statistic, asked for in the way that gives the path its job."""
    if path.task == "lags":
        return jt.adf(y[:-5], 7).statistic
    params, serial = model.unflatten(vector), path.setting == "serial"
    if path.task == "compile":
        return likelihood.loglik(model, params, y, None, method=method, gaps=gaps)
    whole, _ = make_sample(model, y, None, gaps)
    if path.name == "impulses":
        whole = with_impulses(whole, model.differences, model.period)
    regression = vector[model.layout.regression]
    if path.task == "search":
        wanted = (regression, serial, 2) if path.name == "two passes" else (None, serial, 1)
        sums, _ = paths.residual_totals(model, params, whole, method, *wanted)
        return gaussian_loglik(sums, params.sigma2)
    if path.task == "steps":
        recursion = model.recursion(params, whole.residual(regression), method)
        last, steps = paths.filtered(model, method, recursion, serial)
        return model.terms_of(params, steps).sum() + last.predict().variance
    if path.task in ("terms", "filter"):
        return paths.log_terms(model, params, whole.residual(regression), method).sum()
    return paths.log_likelihood(model, params, whole, method, serial, regression)


def runs():
    """Each path, with each likelihood that it serves."""
    for path in paths.PATHS:
        model, length, gaps = CASES[path[:3]]
        columns = len(model.layout.trend_names) + 1
        for method in filter(model.takes_gaps if gaps else None, model.methods):
            job = paths.Job(*path[1:3], model, method, gaps, columns, length, few_gaps=gaps)
            if path.applies(job):
                yield pytest.param(path, method, id="-".join([*path[:3], method]))


def test_every_path_has_a_run():
    assert {run.values[0] for run in runs()} == set(paths.PATHS)


@pytest.mark.parametrize(("path", "method"), list(runs()))
def test_each_path_gives_the_definitions_value_and_derivative(path, method, x64, monkeypatch):
    model, length, gaps = CASES[path[:3]]
    y, size = series(length, gaps), len(model.names())
    free = 0.4 * np.cos(np.arange(size)) * (np.arange(size) % 16 < 3)
    vector, direction = model.flatten(model.constrain(free)), 1.0 * (free != 0)
    chosen = []
    choose = paths.choose
    monkeypatch.setattr(paths, "choose", lambda job: chosen.append(choose(job)) or chosen[-1])

    def function(vector, y):
        return result_by(path, model, method, xp.asarray(y), gaps, vector)

    def run():
        if path.setting == "numpy":
            with on_numpy():
                return function(vector, y)
        if path.setting == "serial":
            return jax.jit(lambda x, y: jax.jvp(partial(function, y=y), (x,), (direction,)))(
                vector, y
            )
        # A new function each time, since JAX would reuse the trace of the same one.
        return np.append(*jax.jit(jax.value_and_grad(partial(function)))(vector, y))

    with accelerator_path() if path.setting == "accelerator" else nullcontext():
        found = run()
    assert path in chosen
    monkeypatch.setattr(paths, "PATHS", ())
    assert_allclose(found, run(), rtol=1e-8)


@pytest.mark.parametrize("model", [ARMA, SEASONAL], ids=str)
def test_the_definition_is_the_dense_gaussian_and_runs_when_no_path_applies(model, monkeypatch):
    y, params = series(40, False), model.constrain(np.full(len(model.names()), 0.4))
    calls, terms = [], arima.log_likelihood_terms
    monkeypatch.setattr(arima, "log_likelihood_terms", lambda *x: calls.append(x) or terms(*x))
    monkeypatch.setattr(paths, "PATHS", ())
    assert_allclose(jt.loglik(model, params, y), Dense(model, params, y[:-5]).loglik())
    assert calls


def test_a_fit_needs_no_path(monkeypatch):
    model, y = jt.ARIMA((0, 0, 1), trend="t"), arma_series(0, 60, [], [0.5])
    expected = jt.fit(model, y)
    monkeypatch.setattr(paths, "PATHS", ())
    found = jt.fit(model, y, engine="serial")
    assert_allclose(
        [found.loglik, *found.cov.ravel()], [expected.loglik, *expected.cov.ravel()], 1e-5
    )


def test_the_manual_lists_every_path():
    page = (Path(__file__).parents[2] / "docs/speed.md").read_text().lower()
    assert all(f"\n| {path.name.lower()} |" in page for path in paths.PATHS)
