import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series, dense_maximum

SMALL = {"max_p": 2, "max_q": 2}
SEASONAL = {"period": 12, "max_p": 1, "max_q": 1, "max_P": 1, "max_Q": 1}
NOISE = np.random.default_rng(0).normal(size=(30, 150))


def test_white_noise_is_mostly_left_alone_and_rejections_are_explained():
    fit = jt.auto_arima(NOISE, criterion="bic", **SMALL)
    assert np.mean([model.order == (0, 0, 0) for model in fit.model]) > 0.75
    rejected = fit.candidates["reason"] == "root near unit circle"
    assert rejected.any() and np.isfinite(fit.candidates["score"][rejected]).all()
    roots = jt.implied(fit)
    assert not (np.abs(np.hstack([roots.ar_roots, roots.ma_roots])) < 1 / 0.99).any()


def test_a_fixed_seasonal_pattern():
    pattern = np.tile(5 * arma_series(4, 12), 12)
    fit = jt.auto_arima(pattern + NOISE[0, :144] + 0.2 * np.arange(144), **SEASONAL)
    assert fit.model.seasonal[1] == 1 and "root near unit circle" in fit.candidates["reason"]
    assert fit.coef["drift"] == pytest.approx(0.2, abs=0.03)
    assert_allclose(fit.forecast(12).mean, pattern[:12] + 0.2 * np.arange(144, 156), atol=2.5)


def test_units_degenerate_and_hopeless_series():
    y = 5 + arma_series(0, 150, [1.0, -0.6])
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


@pytest.mark.parametrize("y", [[1, 9, 3, 20], [0, 0, 7, 0, 1], [-3, -40, -1, -8], [2, 30, 1, 1, 9]])
def test_a_handful_of_values_of_one_sign_keep_their_mean(y):
    assert_allclose(jt.auto_arima(y).forecast(2).mean, np.mean(y))


def test_a_series_that_its_differences_use_up_has_too_few_points():
    options = SEASONAL | {"D": 1}
    with pytest.raises(ValueError, match="too few points: 10, where the model needs 13"):
        jt.auto_arima(NOISE[0, :10], **options)
    with pytest.warns(jt.SeriesWarning, match="2 of 3"):
        fit = jt.auto_arima([NOISE[0, :10], [], NOISE[0, :13]], **options)
    assert list(fit.status) == ["too few points", "no data", "fallback"]
    assert fit.forecast(1).mean[2] == pytest.approx(NOISE[0, 1])


def test_a_drift_under_a_seasonal_difference_is_the_mean_difference_over_the_period():
    y = 0.5 * np.arange(60) + NOISE[1, :60]
    fit, changes = jt.auto_arima(y, period=4, d=0, D=1, max_order=0), y[4:] - y[:-4]
    assert fit.coef["drift"] == pytest.approx(changes.mean() / 4)
    assert fit.stderr["drift"] == pytest.approx(changes.std() / np.sqrt(56) / 4)


def test_a_candidate_that_is_given_up_early_is_still_near_its_peak():
    y = np.diff(NOISE[3])
    table = jt.auto_arima(y, d=0, constant=False, **SMALL).candidates
    (row,) = np.flatnonzero((table["p"] == 0) & (table["q"] == 1))
    peak = dense_maximum(model := jt.ARIMA((0, 0, 1), trend="n"), model.params(ma=[-0.9]), y)
    assert table["reason"][row] == "root near unit circle"
    assert table["loglik"][row] == pytest.approx(peak, abs=0.01)


def test_finite_differences_find_the_scores_that_exact_gradients_do():
    y = arma_series(3, 150, [0.9, -0.3], [0.6])
    exact, rough = (jt.auto_arima(y, engine=x, d=0).candidates for x in ("auto", "serial"))
    accepted = exact["reason"] != "root near unit circle"
    assert list(rough["reason"]) == list(exact["reason"])
    assert_allclose(rough["score"][accepted], exact["score"][accepted], atol=1e-4)
