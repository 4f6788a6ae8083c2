import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxts as jt
from jaxts.execution import cache, compiling, scheduling
from tests.compilations import compilations
from tests.oracles import arma_series, with_gaps

X = np.random.default_rng(0).normal(size=(200, 3))
BATCH = [(arma_series(i, 200, [0.5], [0.3]) + X[:, 0]).cumsum() for i in range(4)]
IS_COMPILED = scheduling.SerialEngine.is_compiled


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


@pytest.fixture
def chosen(monkeypatch):
    """The kind of engine that each chunk runs on."""
    kinds = []
    for kind in (scheduling.SharedEngine, scheduling.SerialEngine):

        def spy(self, *arguments, call=kind.__call__):
            kinds.append(type(self))
            return call(self, *arguments)

        monkeypatch.setattr(kind, "__call__", spy)
    return kinds


def test_the_choice_follows_the_expected_cost(chosen):
    model = jt.ARIMA((1, 0, 1))
    jt.fit(model, BATCH[0])
    jt.fit(model, BATCH * 250)
    assert chosen[0] is scheduling.SharedEngine and set(chosen[1:]) == {scheduling.SerialEngine}


def test_the_choice_counts_the_restarts_that_the_data_need(chosen):
    for weights, kind in (([0.6], scheduling.SharedEngine), ([], scheduling.SerialEngine)):
        chosen.clear()
        jt.fit(jt.ARIMA((1, 0, 1)), [arma_series(i, 300, weights, weights) for i in range(110)])
        assert set(chosen) == {kind}


def test_a_models_own_kernels_are_used_if_they_are_in_memory_or_on_disk(chosen, monkeypatch):
    model = jt.ARIMA((1, 0, 1))
    monkeypatch.setattr(scheduling.SerialEngine, "is_compiled", IS_COMPILED)
    jt.fit(model, BATCH[0], engine="serial")
    jt.fit(model, BATCH[0])
    scheduling._serial.cache_clear()
    jt.fit(model, BATCH[0])
    jt.fit(jt.ARIMA((7, 0, 0)), BATCH[0])
    on_disk = scheduling.SerialEngine if cache.is_on() else scheduling.SharedEngine
    assert chosen == [*[scheduling.SerialEngine] * 2, on_disk, scheduling.SharedEngine]


@pytest.mark.parametrize(
    ("model", "exog"),
    [(jt.ARIMA((1, 1, 1)), None), (jt.ARIMA((1, 1, 0), (0, 1, 1, 4)), X)],
    ids=["plain", "seasonal"],
)
def test_small_jobs_with_few_gaps_take_the_shared_kernels(model, exog, chosen):
    batch = [with_gaps(BATCH[0], *x) for x in ([50], [1, 2, 5, 6, 198], range(60, 91))]
    fit = jt.fit(model, batch, exog)
    assert set(chosen) == {scheduling.SharedEngine}
    for own, y in zip(fit, batch, strict=True):
        assert_allclose(own.loglik, jt.loglik(model, own.params, y, exog), rtol=1e-10)
    reference = SARIMAX(
        batch[0], exog, model.order, model.seasonal or (0,) * 4, use_exact_diffuse=True
    )
    values = np.roll(model.flatten(fit[0].params)[:-1], 0 if exog is None else 3)
    assert np.abs(reference.score(np.append(values, fit[0].sigma2))).max() < 1e-3


def test_small_losses_add_up_to_a_compilation():
    verdicts = [
        compiling.worth_compiling("job", 0.25, compilation=1, patience=0.5) for _ in range(5)
    ]
    assert verdicts == [False, False, False, True, True]
    assert compiling.worth_compiling("another", 0.6, compilation=1, patience=0.5)
