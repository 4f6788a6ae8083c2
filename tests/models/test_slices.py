"""Fits with held or absent lags search the whole admissible set, and stay in it."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import Dense, arma_series, dense_maximum, polynomials, smallest_root

PERSISTENT = arma_series(0, 300, [1.2, 0.1, -0.31])


def random_case(seed):
    """An ARMA series, and some of its true coefficients to hold."""
    random = np.random.default_rng(seed)

    def coefficients(order):
        dense = np.ones(1)
        for partial in random.uniform(-0.9, 0.9, order):
            dense = np.append(dense, 0) - partial * np.append(dense, 0)[::-1]
        return dense[1:]

    p, q = [(3, 0), (0, 3), (2, 1), (1, 2), (4, 0), (2, 2), (3, 1), (0, 4)][seed % 8]
    model, truth = jt.ARIMA((p, 0, q), trend="n"), np.append(-coefficients(p), coefficients(q))
    places = random.choice(p + q, random.integers(1, p + q), replace=False)
    fixed = {model.names()[i]: truth[i] for i in places}
    return model, arma_series(seed, 100, truth[:p], truth[p:]), fixed, truth


@pytest.fixture(scope="module")
def cases():
    found = [random_case(seed) for seed in range(16)]
    return [(jt.fit(model, y, fixed=fixed), y, fixed, truth) for model, y, fixed, truth in found]


def test_random_patterns_against_the_dense_likelihood(cases):
    for fit, y, fixed, truth in cases:
        ar, ma, _ = polynomials(fit.model, fit.params)
        assert smallest_root(ar) > 1 and smallest_root(ma) > 1 - 1e-6
        assert all(fit.coef[name] == value for name, value in fixed.items())
        assert_allclose(fit.loglik, Dense(fit.model, fit.params, y).loglik(), rtol=1e-7)
        start = fit.model.unflatten(np.append(truth, 1))
        assert fit.loglik > dense_maximum(fit.model, start, y, held=fixed) - 1e-3


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_random_patterns_against_r(cases):
    lines = []
    for fit, y, fixed, _ in cases:
        held = ",".join(str(fixed.get(name, "NA")) for name in fit.names[:-1])
        call = (
            f"arima(c({','.join(map(str, y))}), c{fit.model.order}, include.mean=FALSE, "
            f"fixed=c({held}), transform.pars=FALSE)"
        )
        lines.append(f"cat(tryCatch(coef(suppressWarnings({call})), error=function(e) NaN), '\\n')")
    script = "\n".join(lines).replace(",", ",\n")
    output = subprocess.run(["Rscript", "-"], input=script, text=True, capture_output=True).stdout
    compared = 0
    for (fit, y, _, _), line in zip(cases, output.splitlines(), strict=True):
        values = np.array(line.split(), float)
        params = np.isfinite(values).all() and fit.model.unflatten(np.append(values, fit.sigma2))
        # With anything held, R leaves the admissible region freely.
        if params and min(map(smallest_root, polynomials(fit.model, params)[:2])) > 1:
            compared += 1
            assert fit.loglik > Dense(fit.model, params, y).loglik() - 1e-3
    assert compared >= 10


def test_a_held_value_that_zeros_would_make_explosive():
    fit = jt.fit(jt.ARIMA((3, 0, 0)), PERSISTENT, fixed={"ar1": 1.35})
    assert fit.status == "converged" and jt.implied(fit).stationary
    best = dense_maximum(fit.model, fit.params, PERSISTENT, held=["ar1"])
    assert fit.loglik == pytest.approx(best, abs=1e-4)


def test_a_slice_that_is_empty_is_refused():
    with pytest.raises(ValueError, match="fixed values allow a stationary"):
        jt.fit(jt.ARIMA((2, 0, 0)), PERSISTENT, fixed={"ar1": 2.5})


def test_held_and_absent_ma_lags_come_back_invertible():
    y = np.array([arma_series(seed, 100, ma=[0, 0, -0.9]) for seed in range(8)])
    held = jt.fit(jt.ARIMA((0, 0, 3)), y, fixed={"ma1": 0, "ma2": 0})
    alone, absent = (jt.fit(jt.ARIMA((0, 0, lags)), y) for lags in ((3,), (1, 3)))
    assert_allclose(held.loglik, alone.loglik, atol=1e-4)
    assert (absent.loglik > held.loglik - 1e-4).all() and (held.status == "boundary").any()
    for fit in (held, absent):
        assert np.nanmin(np.abs(jt.implied(fit).ma_roots)) > 1 - 1e-6
