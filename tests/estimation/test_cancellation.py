import numpy as np
import pytest

import jaxts as jt
from tests.oracles import Dense

MODEL = jt.ARIMA((1, 0, 1), trend="n")
NOISE = np.random.default_rng(0).normal(size=100)


@pytest.mark.parametrize("held, free", [("ar1", "ma1"), ("ma1", "ar1")])
def test_a_polynomial_that_is_held_identifies_the_one_that_cancels_it(held, free):
    fit = jt.fit(MODEL, NOISE, fixed={held: 0.5, "sigma2": 1.0})
    assert abs(fit.coef["ar1"] + fit.coef["ma1"]) < 0.15 and fit.status == "converged"
    steps = np.outer([-1e-3, 0, 1e-3], [name == free for name in fit.names])
    nearby = MODEL.flatten(fit.params) + steps
    logliks = [Dense(MODEL, MODEL.unflatten(vector), NOISE).loglik() for vector in nearby]
    curvature = -np.diff(logliks, 2)[0] / 1e-6
    assert fit.stderr[free] == pytest.approx(curvature**-0.5, rel=1e-3)
