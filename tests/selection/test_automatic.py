import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from tests.oracles import Dense, arma_series, with_gaps

SMALL = {"max_p": 2, "max_q": 2}
BATCH = [
    5 + arma_series(0, 150, [1.0, -0.6]),
    (0.5 + arma_series(1, 120, ma=[0.6])).cumsum(),
    arma_series(2, 90).cumsum().cumsum(),
    (0.5 + arma_series(7, 140, [-0.6])).cumsum(),
]


@pytest.fixture(scope="module")
def mixed():
    return jt.auto_arima(BATCH, criterion="bic", stepwise=False, **SMALL)


def test_each_series_gets_its_own_model(mixed):
    assert mixed.model[:3] == (
        jt.ARIMA((2, 0, 0)),
        jt.ARIMA((0, 1, 1), trend="t"),
        jt.ARIMA((0, 2, 0)),
    )
    for one, y in zip(mixed, BATCH, strict=True):
        assert_allclose(one.loglik, Dense(one.model, one.params, y).loglik(), rtol=1e-7)
        assert one.bic == pytest.approx(
            one.candidates["score"][one.candidates["reason"] == "chosen"][0]
        )
        assert jt.auto_arima(y, criterion="bic", stepwise=False, **SMALL).coef == one.coef
    assert_allclose(
        mixed[3].cov, jt.fit(jt.ARIMA((1, 1, 0), trend="t"), BATCH[3]).cov, rtol=2e-3, atol=1e-6
    )


def test_functions_of_a_fit_take_mixed_orders(mixed):
    ahead, errors, test = mixed.forecast(3), mixed.residuals, mixed.ljung_box(8)
    longer, implied = mixed.append([1.0, 2.0, 3.0, 4.0]), jt.implied(mixed)
    for i, (model, params, y) in enumerate(zip(mixed.model, mixed.params, BATCH, strict=True)):
        dense = Dense(model, params, y, steps=3)
        mean, cov = dense.conditional()
        assert_allclose(
            [ahead.mean[i], ahead.stderr[i] ** 2], [mean[-3:], np.diag(cov)[-3:]], rtol=1e-5
        )
        assert_allclose(errors[i][dense.used], dense.innovations(), atol=1e-5)
        assert_allclose(
            longer.loglik[i], Dense(model, params, np.append(y, i + 1)).loglik(), rtol=1e-6
        )
        assert test.df[i] == 8 - model.order[0] - model.order[2]
    assert_allclose(
        implied.psi(1)[:, 1],
        [mixed.coef["ar1"][0], 1 + mixed.coef["ma1"][1], 2, 1 + mixed.coef["ar1"][3]],
    )
    assert np.isfinite(implied.ar_roots).sum(axis=1).tolist() == [2, 0, 0, 1]
    assert_allclose(mixed.delta(lambda p: p.sigma2).stderr, mixed.stderr["sigma2"])
    assert_array_equal(np.isnan(mixed.conf_int()["ma1"][:, 0]), [True, False, True, True])
    assert mixed.simulate(3, paths=5).shape == (4, 5, 3) and "4 models" in mixed.summary()
    assert mixed.to_frame().model.tolist() == list(map(str, mixed.model))
    with pytest.warns(jt.SeriesWarning, match="2 of 4"):
        assert np.isfinite(jt.beveridge_nelson(mixed).multiplier).tolist() == [
            False,
            True,
            False,
            True,
        ]


def test_the_full_grid_is_at_least_as_good(mixed):
    stepwise = jt.auto_arima(BATCH, criterion="bic", **SMALL)
    assert len(mixed[0].candidates) == 18 > len(stepwise[0].candidates)
    assert (mixed.bic <= stepwise.bic + 1e-4).all()


def test_regressors_and_gaps():
    x = arma_series(5, 150).cumsum()
    y = 3 * x + arma_series(6, 150, [0.5])
    fit = jt.auto_arima([y, with_gaps(y, 20, 21, 90)], x, max_p=1, max_q=0, cov=None)
    assert [model.order for model in fit.model] == [(1, 0, 0)] * 2
    assert_allclose(fit.coef["x1"], 3, atol=0.1)
    assert_allclose(
        fit.loglik[1],
        Dense(fit.model[1], fit.params[1], with_gaps(y, 20, 21, 90), x[:, None]).loglik(),
    )


@pytest.mark.parametrize("option", ["root_limit", "max_P", "max_q"])
def test_an_option_that_is_no_number_is_named(option):
    with pytest.raises((TypeError, ValueError), match=f"{option} must be"):
        jt.auto_arima(BATCH[0], period=4, **{option: None})
