"""Nearby numbers of lags share a kernel, and get what an exact computation gives."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.execution import mapping
from jaxts.execution.padding import coarse_bound, fine_bound
from jaxts.results import implied
from tests.compilations import compilations
from tests.oracles import arma_series, with_gaps

# All have gaps, and so one shape. The short ones are enough for some of the lags only.
BATCH = [with_gaps(9 + arma_series(n, n, [0.6]), 2) for n in (150, 90, 20, 10, 9, 4)]
OTHERS = [arma_series(1, len(y)) for y in BATCH]
CALLS = {
    "autocovariance": lambda k: jt.autocovariance(BATCH, k),
    "acf": lambda k: jt.acf(BATCH, 5 * k),
    "pacf": lambda k: jt.pacf(BATCH, k),
    "pacf by ols": lambda k: jt.pacf(BATCH, k, method="ols"),
    "ccf": lambda k: jt.ccf(BATCH, OTHERS, k),
    "correlogram": lambda k: jt.correlogram(BATCH, k),
    "ljung_box": lambda k: jt.ljung_box(BATCH, k),
    "box_pierce by lag": lambda k: jt.box_pierce(BATCH, range(2, k + 1)),
    "arch_test": lambda k: jt.arch_test(BATCH, k),
    "godfrey": lambda k: jt.godfrey(BATCH, k),
    "godfrey of a fit": lambda k: jt.godfrey(jt.fit_ar(BATCH[:2], 0), k),
    "adf": lambda k: jt.adf(BATCH, k),
    "adf up to": lambda k: jt.adf(BATCH, max_lags=k),
    "kpss": lambda k: jt.kpss(BATCH, k),
    "phillips_perron": lambda k: jt.phillips_perron(BATCH, k),
    "hac": lambda k: jt.ols(BATCH, OTHERS, cov="hac", lags=k).cov,
    "diebold_mariano": lambda k: jt.diebold_mariano(BATCH, OTHERS, k),
    "giacomini_white": lambda k: jt.giacomini_white(BATCH, OTHERS, k),
    "lag": lambda k: jt.lag(BATCH[:2], 40 * (k - 8)),
    "diff": lambda k: jt.diff(BATCH, k, 2),
    "compound": lambda k: jt.compound(OTHERS, k),
}


def _with_warnings(call, lags):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return jax.tree.leaves(call(lags)), [str(x.message) for x in caught]


@pytest.mark.parametrize("name", CALLS)
def test_a_shared_kernel_agrees_with_numpy(name, monkeypatch):
    expected = {lags: _with_warnings(CALLS[name], lags) for lags in (13, 15, 16)}
    monkeypatch.setattr(mapping, "_worth_compiling", lambda *_: True)
    _with_warnings(CALLS[name], 14)
    for lags, (leaves, messages) in expected.items():
        with compilations() as seen:
            found, warned = _with_warnings(CALLS[name], lags)
        assert not seen
        assert warned == messages
        usable = np.isfinite(leaves[0]).reshape(len(leaves[0]), -1).any(axis=1)
        for ours, theirs in zip(found, leaves, strict=True):
            # A series with no value has no meaningful counts.
            rows = usable if theirs.dtype.kind == "i" else ...
            assert_allclose(ours[rows], theirs[rows], rtol=1e-7, atol=1e-10, strict=True)


@pytest.mark.parametrize("name", ["acf", "pacf", "psi", "pi"])
def test_implied_values_share_a_kernel(name, monkeypatch):
    model = jt.ARIMA((1, 0, 0))
    call = getattr(jt.implied(model, model.params(ar=[0.9])), name)
    monkeypatch.setattr(implied, "worth_compiling", lambda *_, **__: True)
    call(33)
    with compilations() as seen:
        for lags in (34, 37, 40):
            expected = 0.9 ** np.arange(lags + 1)
            expected[2:] *= name in ("acf", "psi")
            assert_allclose(call(lags), expected, atol=1e-12)
    assert not seen


def test_the_sizes_are_few_and_hold_their_lags():
    lags = np.arange(1, 401)
    coarse, fine = (np.array([bound(int(k)) for k in lags]) for bound in (coarse_bound, fine_bound))
    assert (coarse >= lags).all() and len(set(coarse)) <= 8
    assert ((lags <= fine) & (fine <= 1.25 * lags)).all() and len(set(fine)) <= 28
