import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import jaxts as jt
from tests.oracles import Dense, arma_series, central_differences, with_gaps

AR1, ARMA11, DRIFT = jt.ARIMA((1, 0, 0)), jt.ARIMA((1, 0, 1)), jt.ARIMA((1, 1, 0), trend="t")
Y = 10 + arma_series(0, 120, [0.7])


@pytest.mark.parametrize("cov", ["opg", "sandwich"])
def test_robust_covariances(cov):
    fit = jt.fit(AR1, Y, cov=cov)
    scores = central_differences(
        lambda x: Dense(AR1, AR1.unflatten(x), Y).terms(), AR1.flatten(fit.params)
    )
    bread, products = jt.fit(AR1, Y).cov, scores.T @ scores
    expected = np.linalg.inv(products) if cov == "opg" else bread @ products @ bread
    assert_allclose(fit.cov, expected, rtol=1e-3, atol=1e-8)
    assert_allclose(jt.covariance(AR1, fit.params, Y, cov=cov), expected, rtol=1e-3, atol=1e-8)


def test_intervals_and_the_delta_method():
    fit = jt.fit(AR1, Y)
    phi, error = fit.coef["ar1"], fit.stderr["ar1"]
    assert_allclose(fit.conf_int(0.9)["ar1"], stats.norm.interval(0.9, phi, error))
    multiplier = fit.delta(lambda p: 1 / (1 - p.ar[0]))
    assert_allclose(
        [multiplier.estimate, multiplier.stderr], [1 / (1 - phi), error / (1 - phi) ** 2]
    )
    ends = fit.conf_int(method="profile", names=["ar1"])["ar1"]
    assert ends[0] < phi < ends[1]
    for end in ends:
        best = optimize.minimize(
            lambda x, end=end: (
                -Dense(AR1, AR1.params(ar=end, mean=x[0], sigma2=np.exp(x[1])), Y).loglik()
            ),
            [10, 0],
        )
        assert 2 * (fit.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_appending_equals_one_pass():
    y = with_gaps(Y.cumsum(), 110)
    first = fit = jt.fit(DRIFT, y[:100])
    for value in y[100:]:
        fit = fit.append(value)
    dense = Dense(DRIFT, first.params, y, steps=3)
    assert fit.coef == first.coef and (first.nobs, fit.nobs) == (99, 118)
    assert_allclose(
        [fit.loglik, *fit.forecast(3).mean], [dense.loglik(), *dense.conditional()[0][-3:]]
    )
    with pytest.raises(ValueError, match="infinite"):
        fit.append(np.inf)
    with pytest.raises(ValueError, match="was exact"):
        jt.fit(DRIFT, np.arange(20.0)).append([20, 25])


def test_appending_to_batches_and_frames():
    months, x = pd.date_range("2001", periods=120, freq="MS"), arma_series(1, 120)
    frame = pd.concat(
        [
            pd.DataFrame({"unique_id": name, "ds": months, "y": y, "x": x})
            for name, y in (("a", Y), ("b", -Y))
        ]
    )
    fit = jt.fit(AR1, frame[frame.ds < months[100]], "x")
    new = frame[(frame.ds > months[100]) & (frame.unique_id == "b")]
    longer = fit.append(new[::-1])
    assert_allclose(
        longer.loglik,
        [fit.loglik[0], Dense(AR1, fit[1].params, with_gaps(-Y, 100), x[:, None]).loglik()],
    )
    assert longer["b"].forecast(1, [0.0]).mean.index[0] == pd.Timestamp("2011-01-01")
    with pytest.raises(ValueError, match="2009-04-01 of series 'a' does not come after"):
        fit.append(frame[frame.ds == months[99]])
    plain = jt.fit(AR1, np.stack([Y[:100], -Y[:100]]))
    assert_allclose(
        plain.append([Y[100], -Y[100]]).append(np.stack([Y[101:], -Y[101:]])).loglik,
        jt.loglik(AR1, plain.params, np.stack([Y, -Y])),
    )


def test_paths_follow_the_conditional_distribution():
    fit = jt.fit(ARMA11, Y[:30])
    paths, (mean, cov) = (
        fit.simulate(3, paths=40_000),
        Dense(ARMA11, fit.params, Y[:30], steps=3).conditional(),
    )
    assert_allclose(paths.mean(axis=0), mean[30:], atol=0.03)
    assert_allclose(np.cov(paths.T), cov[30:, 30:], atol=0.04)
    assert_array_equal(paths, fit.simulate(3, paths=40_000, key=0))


def test_bootstrapped_shocks_and_parameter_uncertainty():
    fit = jt.fit(AR1, Y[:30])
    shocks = (
        fit.simulate(1, paths=2000, shocks="bootstrap")[:, 0] - fit.forecast(1).mean
    ) / fit.sigma2**0.5
    assert_allclose(
        np.unique(shocks),
        np.sort(fit.standardized_residuals - fit.standardized_residuals.mean()),
        atol=1e-9,
    )
    spread = fit.simulate(1, paths=20_000, parameter_uncertainty=True).var()
    added = fit.delta(lambda p: p.mean + p.ar[0] * (Y[29] - p.mean)).stderr ** 2
    assert spread == pytest.approx(fit.sigma2 * np.exp(1 / 30) + added, rel=0.03)


@pytest.mark.parametrize("power", [0, 0.5])
def test_box_cox_forecasts_come_back_on_the_original_scale(power):
    y = with_gaps(special.inv_boxcox(Y / 3, power), 0)
    fit, inner = jt.fit(AR1, y, transform=power), jt.fit(AR1, Y[1:] / 3).forecast(4)
    ahead = fit.forecast(4)
    assert_allclose(
        [ahead.mean, ahead.lower], special.inv_boxcox([inner.mean, inner.lower], power), rtol=1e-7
    )
    mean = (
        np.exp(inner.mean + inner.stderr**2 / 2)
        if power == 0
        else (1 + inner.mean / 2) ** 2 + inner.stderr**2 / 4
    )
    assert_allclose(fit.forecast(4, point="mean").mean, mean, rtol=1e-7)


def test_indexing():
    fit = jt.fit(AR1, [Y, Y[:50], Y[:80]])
    assert [one.nobs for one in fit] == [120, 50, 80] and fit[-1].nobs == 80
    assert (
        fit[fit.nobs > 60].nobs.tolist()
        == fit[[0, 2]].nobs.tolist()
        == fit[::2].nobs.tolist()
        == [120, 80]
    )
    assert fit.to_frame("parameter").shape == (9, 4)
    with pytest.raises(IndexError, match="3 series"):
        fit[3]
