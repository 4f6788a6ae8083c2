import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from tests.compilations import compilations
from tests.oracles import Dense, arma_series, with_gaps

SMALL = {"max_p": 2, "max_q": 2}
SEASONAL = {"period": 12, "max_p": 1, "max_q": 1, "max_P": 1, "max_Q": 1}
NOISE = np.random.default_rng(0).normal(size=(30, 150))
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


def test_white_noise_is_mostly_left_alone_and_rejections_are_explained():
    fit = jt.auto_arima(NOISE, criterion="bic", **SMALL)
    assert np.mean([model.order == (0, 0, 0) for model in fit.model]) > 0.75
    rejected = fit.candidates["reason"] == "root near unit circle"
    assert rejected.any() and np.isfinite(fit.candidates["score"][rejected]).all()
    roots = jt.implied(fit)
    assert not (np.abs(np.hstack([roots.ar_roots, roots.ma_roots])) < 1 / 0.99).any()


def test_the_full_grid_is_at_least_as_good(mixed):
    stepwise = jt.auto_arima(BATCH, criterion="bic", **SMALL)
    assert len(mixed[0].candidates) == 18 > len(stepwise[0].candidates)
    assert (mixed.bic <= stepwise.bic + 1e-4).all()


def test_a_fixed_seasonal_pattern():
    pattern = np.tile(5 * arma_series(4, 12), 12)
    fit = jt.auto_arima(pattern + NOISE[0, :144] + 0.2 * np.arange(144), **SEASONAL)
    assert fit.model.seasonal[1] == 1 and "root near unit circle" in fit.candidates["reason"]
    assert fit.coef["drift"] == pytest.approx(0.2, abs=0.03)
    assert_allclose(fit.forecast(12).mean, pattern[:12] + 0.2 * np.arange(144, 156), atol=2.5)


def test_units_degenerate_and_hopeless_series():
    y = BATCH[0]
    batch = [
        y,
        1e8 * y,
        1e-8 * y,
        y + 1e6,
        [7.0] * 20,
        0.1 * np.arange(1, 31),
        np.eye(1, 141, 70)[0],
        [1.0, 4.0, 2.5],
        [np.nan],
        np.append(y, np.inf),
    ]
    with pytest.warns(jt.SeriesWarning, match="2 of 10"):
        fit = jt.auto_arima(batch, **SMALL)
    assert len(set(fit.model[:4])) == 1
    assert list(fit.status[4:]) == [
        "constant",
        "exact fit",
        "converged",
        "fallback",
        "no data",
        "infinite value",
    ]
    assert_allclose(fit.forecast(3).mean[[4, 5, 7], 0], [7, 3.1, 2.5])
    assert np.isfinite(fit.loglik[6]) and np.isfinite(fit.forecast(3).upper[fit.ok]).all()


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


def test_a_regressor_of_zeros_is_refused_alone_and_left_out_in_a_batch(tmp_path):
    x = np.stack([NOISE[1:3].T, NOISE[1:3].T * [1, 0]])
    y = BATCH[0] + 2 * NOISE[1]
    with compilations() as seen, pytest.raises(ValueError, match="'x2' is collinear"):
        jt.auto_arima(y, x[1], **SMALL)
    assert not seen
    with pytest.warns(jt.SeriesWarning, match="1 fitted without the collinear regressor 'x2'"):
        jt.auto_arima([y, y], x, **SMALL).save(tmp_path / "fit.npz")
    fit, without = jt.load(tmp_path / "fit.npz"), jt.auto_arima(y, x[1, :, :1], **SMALL)
    assert np.isnan(fit.coef["x2"]).tolist() == [False, True] and np.isnan(fit[1].stderr["x2"])
    assert_allclose([fit.aicc[1], fit.coef["x1"][1]], [without.aicc, without.coef["x1"]])
    assert_allclose(fit.forecast(2, x[0, :2]).mean[1], without.forecast(2, x[0, :2, :1]).mean)


@pytest.mark.parametrize("y", [[1, 9, 3, 20], [0, 0, 7, 0, 1], [-3, -40, -1, -8], [2, 30, 1, 1, 9]])
def test_a_handful_of_values_of_one_sign_keep_their_mean(y):
    assert_allclose(jt.auto_arima(y).forecast(2).mean, np.mean(y))


def test_order_table():
    table = jt.order_table([*NOISE[:10], BATCH[0]], 2, 2)
    assert (np.diff(table.loglik, axis=1) > -1e-6).all() and (
        np.diff(table.loglik, axis=2) > -1e-6
    ).all()
    fit = jt.fit(jt.ARIMA((1, 0, 1)), BATCH[0])
    assert_allclose(
        [x[-1, 1, 1] for x in (table.loglik, table.aic, table.aicc, table.bic, table.hq)],
        [fit.loglik, fit.aic, fit.aicc, fit.bic, fit.hq],
    )
    assert [x[-1] for x in table.best("bic")] == [2, 0]
    odds = np.exp((table.aic[0] - table.aic[0].min()) / 2)
    assert set(table.portfolio("aic")[0]) == {tuple(x) for x in np.argwhere(odds < 10**0.5)}
    assert len(table.to_frame()) == 99 and "least BIC" in table.summary()
