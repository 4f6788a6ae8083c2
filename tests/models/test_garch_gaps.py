import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import jaxts as jt
from tests.models.test_garch import FULL, LEVELS, PLAIN, TRUTH, X, Y
from tests.oracles import central_differences, with_gaps

WALK = jt.GARCH(mean=jt.ARIMA((0, 1, 0), trend="t"))
HOLIDAYS = [5, 40, 41, 42, 300, 302, 698]


def returns_by_hand(y, mean, omega, alpha, gamma, beta):
    """Each time's variance, and the next. A missing square is its own expectation."""
    variances = [omega + (alpha + gamma / 2 + beta) * np.nanmean((y - mean) ** 2)]
    for shock in y - mean:
        news = (alpha + gamma * (shock < 0)) * shock**2
        expected = (alpha + gamma / 2) * variances[-1]
        variances.append(omega + (expected if np.isnan(shock) else news) + beta * variances[-1])
    return np.array(variances)


def walk_by_hand(vector, y):
    """A change across a gap is a sum of shocks, and says something of the last one's square."""
    alpha, beta, drift, omega = vector
    times = np.flatnonzero(~np.isnan(y))
    spans = np.diff(times)
    changes = np.diff(y[times]) - drift * spans
    variance, total = omega + (alpha + beta) * np.mean(changes**2 / spans), 0.0
    for change, span in zip(changes, spans, strict=True):
        whole = variance
        for _ in range(span - 1):
            variance = omega + (alpha + beta) * variance
            whole += variance
        total += stats.norm.logpdf(change, scale=whole**0.5)
        share = variance / whole
        variance = (
            omega + alpha * ((share * change) ** 2 + variance * (1 - share)) + beta * variance
        )
    return total


def test_a_missing_return_is_replaced_by_its_expected_square():
    model, y = jt.GARCH(leverage=True), with_gaps(Y, HOLIDAYS)
    given = {"mean": 0.1, "omega": 0.05, "alpha": 0.04, "gamma": 0.1, "beta": 0.85}
    deviations = np.sqrt(returns_by_hand(y, **given))
    expected = np.nansum(stats.norm.logpdf(y, 0.1, deviations[:-1]))
    assert_allclose(jt.loglik(model, model.params(**given), y), expected, rtol=1e-12)
    assert_allclose(jt.forecast(model, model.params(**given), y, 1).stderr, deviations[-1:])


def test_with_one_variance_it_is_the_dense_gaussian():
    model = jt.GARCH(mean=jt.ARIMA((1, 1, 1)))
    params = model.params(ar=0.6, ma=-0.2, omega=2.0)
    y = with_gaps(LEVELS[:60], [5, 20, 21, 22, 58])
    # Given the first two values and no shock before the third, the rest are linear in the shocks.
    before = signal.lfiltic([1, -0.2], [1, -1.6, 0.6], y[1::-1])
    mean = signal.lfilter([1, -0.2], [1, -1.6, 0.6], np.zeros(61), zi=before)[0]
    weights = signal.lfilter([1, -0.2], [1, -1.6, 0.6], np.eye(61), axis=0)
    cov, seen = 2 * weights @ weights.T, np.flatnonzero(~np.isnan(y[2:]))
    past, across = cov[np.ix_(seen, seen)], cov[58:, seen]
    expected = stats.multivariate_normal.logpdf(y[2:][seen], mean[seen], past)
    assert_allclose(jt.loglik(model, params, y), expected, rtol=1e-10)
    ahead = jt.forecast(model, params, y, 3)
    assert_allclose(
        ahead.mean, mean[58:] + across @ np.linalg.solve(past, y[2:][seen] - mean[seen])
    )
    assert_allclose(
        ahead.stderr**2, np.diag(cov[58:, 58:] - across @ np.linalg.solve(past, across.T))
    )


def test_the_filter_for_gaps_changes_nothing_where_there_is_none(x64):
    def results(y, gaps):
        options = {"future_exog": X[700:], "gaps": gaps}
        ahead = jt.forecast(FULL, FULL.params(**TRUTH), y, X[:700], 4, **options)
        return ahead.mean, ahead.stderr, ahead.volatility

    with_filter = jax.jit(results, static_argnums=1)(LEVELS, True)
    assert_allclose(with_filter, results(LEVELS, None), rtol=1e-9)


def test_a_gap_among_the_starting_values_costs_little():
    model = jt.GARCH(mean=jt.ARIMA((1, 1, 0), (0, 1, 0, 4)))
    params = model.params(ar=0.3, omega=0.1, alpha=0.1, beta=0.8)
    y = (
        1e4
        + signal.lfilter([1], [1, -1.3, 0.3, 0, -1, 1.3, -0.3], Y[:200])
        + [0, 5_000, 5, -9] * 50
    )
    whole, short = (jt.residuals(model, params, x, standardized=True) for x in (y, with_gaps(y, 2)))
    assert np.nanmax(np.abs(short[:12])) < 3
    assert_allclose(short[60:], whole[60:], rtol=0.01)


def test_prices_with_blank_holidays_are_fitted_and_keep_their_dates():
    days = pd.bdate_range("2020-01-01", periods=703)
    y = pd.Series(with_gaps(100 + np.cumsum(Y), HOLIDAYS), days[:700])
    fit = jt.fit(WALK, y)
    vector = WALK.flatten(fit.params)
    assert fit.status == "converged" and fit.nobs == 699 - len(HOLIDAYS)
    assert_allclose(fit.loglik, walk_by_hand(vector, y.to_numpy()), rtol=1e-10)
    slopes = central_differences(lambda x: walk_by_hand(x, y.to_numpy()), vector)
    assert np.abs(slopes * [*fit.stderr.values()]).max() < 1e-3
    assert_array_equal(fit.forecast(3).mean.index, days[700:])
    assert_array_equal(fit.volatility.isna()[1:], y.isna()[1:])
    assert f"{len(HOLIDAYS)} gaps" in fit.summary()


def test_a_gap_can_be_appended():
    fit = jt.fit(PLAIN, Y)
    later = fit.append([np.nan, np.nan, 0.0])
    assert_allclose(later.volatility[-1], fit.forecast(3).volatility[-1])


@pytest.mark.parametrize("name", ["NSEI.csv", "DCOILWTICO.csv"])
def test_real_prices_with_blank_rows(field, name):
    frame = field(name, index_col=0, parse_dates=True, na_values=".")
    prices = frame["Close"] if "Close" in frame else frame.iloc[:, 0]
    y = 100 * np.log(prices.where(prices > 0))
    assert y.isna().any()
    fit, rows = jt.fit(WALK, y), jt.fit(PLAIN, np.diff(y.dropna()))
    assert fit.ok and fit.forecast(2).mean.index[0] > y.index[-1]
    for name in ("alpha1", "beta1"):
        assert fit.coef[name] == pytest.approx(rows.coef[name], abs=rows.stderr[name])
