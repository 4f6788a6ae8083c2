import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.execution import compiling, scheduling
from tests.compilations import compilations
from tests.oracles import arma_series

X = np.random.default_rng(0).normal(size=(200, 3))
BATCH = [(arma_series(i, 200, [0.5], [0.3]) + X[:, 0]).cumsum() for i in range(4)]


@pytest.mark.parametrize(
    "model, options",
    [
        (jt.ARIMA((1, 0, 1)), {}),
        (jt.ARIMA((1, 1, 0), (0, 0, 1, 12), "t"), {"exog": X, "cov": "sandwich"}),
        (jt.ARIMA((3, 1, 1)), {"exog": X, "fixed": {"ar2": 0.1, "x2": 0.0}}),
        (jt.ARIMA((2, 1, 1)), {"method": "conditional"}),
    ],
)
@pytest.mark.filterwarnings("error:This JAX release refused")
def test_shared_and_specialised_kernels_give_the_same_fit(model, options):
    shared, own = (jt.fit(model, BATCH, engine=engine, **options) for engine in ("auto", "serial"))
    assert_array_equal(shared.status, own.status)
    assert_allclose(shared.loglik, own.loglik, rtol=0, atol=1e-6)
    assert_allclose(model.flatten(shared.params), model.flatten(own.params), rtol=1e-4, atol=1e-4)
    assert_allclose(shared.cov, own.cov, rtol=1e-3, atol=1e-6)


def test_new_orders_seasons_lengths_and_regressors_compile_nothing():
    y = arma_series(0, 1500, [0.5], [0.3])
    for period in (4, 52):
        jt.fit(jt.ARIMA((0, 0, 0), (1, 0, 0, period)), y[:99])
    with compilations() as seen:
        for order, seasonal, length, count in [
            ((5, 1, 0), None, 1500, 0),
            ((0, 1, 2), (0, 1, 1, 7), 171, 3),
            ((1, 0, 1), (2, 0, 0, 12), 88, 1),
            ((0, 0, 1), (1, 0, 0, 52), 200, 0),
        ]:
            past, future = (X[:length, :count], X[:5, :count]) if count else (None, None)
            fit = jt.fit(jt.ARIMA(order, seasonal), y[:length], past)
            assert "Ljung-Box" in str(fit.summary())
            assert np.isfinite(fit.forecast(5, future).upper).all()
        assert jt.auto_arima(y[:130], period=12).ok
    assert not seen


def test_the_choice_follows_the_expected_cost(monkeypatch):
    model, chosen = jt.ARIMA((1, 0, 1)), []
    for kind in (scheduling.SharedEngine, scheduling.SerialEngine):

        def spy(self, *arguments, call=kind.__call__):
            chosen.append(type(self))
            return call(self, *arguments)

        monkeypatch.setattr(kind, "__call__", spy)
    jt.fit(model, BATCH[0])
    jt.fit(model, BATCH * 250)
    assert chosen[0] is scheduling.SharedEngine and set(chosen[1:]) == {scheduling.SerialEngine}


def test_small_losses_add_up_to_a_compilation():
    verdicts = [
        compiling.worth_compiling("job", 0.25, compilation=1, patience=0.5) for _ in range(5)
    ]
    assert verdicts == [False, False, False, True, True]
    assert compiling.worth_compiling("another", 0.6, compilation=1, patience=0.5)
