"""The volatility models' fast paths against their definitions."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from jaxts.estimation.objective import Objective
from jaxts.estimation.problem import Given, Plan, Solver, prepare
from jaxts.fast import paths, variances
from jaxts.models.sample import make_sample

pytestmark = pytest.mark.usefixtures("x64")

RANDOM = np.random.default_rng(0)
Y, EXOG = np.append(RANDOM.standard_t(5, 90), [np.nan] * 50), RANDOM.random((140, 2))
WITH_GAPS = np.where(np.isin(np.arange(140), [1, 30, 31]), np.nan, Y)


def vector_of(model):
    return model.flatten(model.constrain(-0.4 + 0.3 * np.cos(np.arange(len(model.names(2))))))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (jt.GARCH(2, 0, mean=jt.ARIMA((1, 1, 1))), Y),
        (jt.EGARCH(variance_exog="x2"), WITH_GAPS),
        (jt.APARCH(shocks="skewt", leverage=False), WITH_GAPS),
    ],
    ids=["GARCH", "EGARCH", "APARCH"],
)
def test_registers_give_the_value_the_derivatives_and_the_scores_products(model, y):
    model, gaps = model.for_regressors(2), y is WITH_GAPS
    plan = Plan(model, 2, "conditional", gaps)

    def results(plan):
        @jax.jit
        def run(y, position):
            given = Given(np.full(plan.parameters, np.nan))
            objective = Objective(plan, prepare(plan, y, jax.numpy.asarray(EXOG), given))
            derivatives = objective.gradient_and_hessian(position)
            return objective.value(position), *derivatives, objective.score_products(position)

        return run(y, 0.4 + 0.2 * np.cos(np.arange(plan.positions)))

    assert paths.choose(paths.Job("scores", "serial", model, "conditional", gaps, plan.columns))
    quick = results(replace(plan, solver=Solver(serial=True)))
    for found, wanted in zip(quick, results(plan), strict=True):
        assert np.isfinite(wanted).all()
        assert_allclose(found, wanted, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        jt.GARCH(1, 0, mean=jt.ARIMA((0, 1, 1)), variance_exog="x1"),
        jt.APARCH(1, 2, shocks="t", variance_exog="x2"),
    ],
    ids=str,
)
def test_the_parallel_form_gives_the_value_and_the_gradient(model):
    model = model.for_regressors(2)

    def both(vector):
        whole = make_sample(model, jax.numpy.asarray(Y), jax.numpy.asarray(EXOG), False)[0]
        arguments = model.unflatten(vector), whole.residual(vector[model.layout.regression])
        quick, accurate = variances.in_parallel(model, *arguments)
        values = jax.numpy.stack([quick.sum(), model.log_terms(*arguments, "conditional").sum()])
        return values, (values, accurate)

    gradients, (values, accurate) = jax.jit(jax.jacrev(both, has_aux=True))(vector_of(model))
    assert accurate and np.isfinite(gradients).all()
    assert_allclose(*np.column_stack([values, gradients]), rtol=1e-9)
