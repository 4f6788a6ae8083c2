import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, signal

import jaxts as jt
from tests.oracles import arma_series, central_differences, with_gaps

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore:The test statistic is outside"
)
X = np.random.default_rng(0).normal(size=(120, 2))
Y = 1 + X @ [2, 0.1] + arma_series(1, 120, [0.5]) * (1 + abs(X[:, 0]))
NEW = np.array([[0.5, 1.0], [-2.0, 3.0], [0.0, 0.0]])


@pytest.mark.parametrize("cov", ["classic", "hc0", "hc1", "hc2", "hc3", "hac"])
def test_ols_equals_statsmodels(cov):
    options = {"cov_kwds": {"maxlags": 4, "use_correction": True}} if cov == "hac" else {}
    kind = "nonrobust" if cov == "classic" else cov.upper()
    expected = sm.OLS(Y, sm.add_constant(X)).fit(cov_type=kind, use_t=True, **options)
    found = jt.ols(Y, X, cov=cov)
    assert_allclose(found.cov, expected.cov_params(), rtol=1e-8)
    assert_allclose(
        [found.params, list(found.pvalues.values())], [expected.params, expected.pvalues], rtol=1e-8
    )
    assert_allclose(
        [found.r2, found.adjusted_r2, found.loglik],
        [expected.rsquared, expected.rsquared_adj, expected.llf],
    )
    for use_f in (False, True):
        test, other = (
            found.wald({"x1": 2, "x2": 0}, use_f=use_f),
            expected.wald_test("x1 = 2, x2 = 0", use_f=use_f, scalar=True),
        )
        assert_allclose([test.statistic, test.pvalue], [other.statistic, other.pvalue], rtol=1e-8)


def test_rows_with_nan_are_left_out_of_a_batch():
    series, regressors = [with_gaps(Y, 0, 7), Y[:50]], [with_gaps(X, 30), X[:50]]
    found = jt.ols(series, regressors, trend="n")
    for i, (y, x) in enumerate(zip(series, regressors, strict=True)):
        expected = sm.OLS(y, x, missing="drop").fit()
        assert_allclose(
            [*found.params[i], found.r2[i], found.nobs[i]],
            [*expected.params, expected.rsquared, expected.nobs],
        )
        assert_allclose(
            found.residuals[i][np.isfinite(found.residuals[i])], expected.resid, atol=1e-12
        )
    assert found.wald(["x1", "x2"]).pvalue.shape == (2,)


def test_collinear_columns_are_named():
    with pytest.raises(ValueError, match=r"'x2'.*collinear"):
        jt.ols(Y, np.column_stack([X[:, 0], 3 * X[:, 0] - 1]))


@pytest.mark.parametrize(("size", "level"), [(5, 0.9999), (6, 0.5), (120, 0.95), (120, 0.01)])
def test_intervals_criteria_and_predictions_equal_statsmodels(size, level):
    x = np.column_stack([np.ones(size + 3), np.arange(1, size + 4), [*X[:size], *NEW]])
    found, expected = jt.ols(Y[:size], X[:size], "ct"), sm.OLS(Y[:size], x[:size]).fit()
    assert_allclose(list(found.conf_int(level).values()), expected.conf_int(1 - level), rtol=1e-7)
    assert_allclose(found.fitted, expected.fittedvalues)
    assert_allclose([found.aic - 2, found.bic - np.log(size)], [expected.aic, expected.bic])
    ahead, wanted = found.predict(NEW, level=level), expected.get_prediction(x[size:])
    assert_allclose([ahead.mean, ahead.stderr], [wanted.predicted_mean, wanted.se_obs])
    assert_allclose([ahead.lower, ahead.upper], wanted.conf_int(True, 1 - level).T, rtol=1e-7)


def test_predictions_take_frames_and_batches():
    months, expected = pd.date_range("2000", periods=123, freq="MS"), jt.ols(Y, X).predict(NEW).mean
    x = pd.DataFrame([*X, *NEW], months, ["a", "b"])
    dated = jt.ols(pd.Series(Y, months[:120]), x[:120])
    for rows in (x[120:][["b", "a"]], NEW, {"a": NEW[:, 0], "b": NEW[:, 1]}):
        assert_allclose(dated.predict(rows).mean[months[120:]], expected)
    assert_allclose(dated.predict(NEW[0]).mean, expected[:1])
    assert_allclose(dated.predict(x[50:3:-1]).mean[months[4:51]], dated.fitted[4:51])
    with pytest.raises(ValueError, match="no row for 2010-01"):
        jt.ols(pd.Series(Y, months[:120]), x[:120], "ct").predict(x[:3])
    both = pd.concat([x.assign(unique_id=k, ds=months, y=k * np.pad(Y, (0, 3))) for k in (1, 2)])
    past, future = both[both.ds < months[120]], both[both.ds >= months[120]]
    found = jt.ols(past.reset_index(drop=True), ["a", "b"]).predict(future.reset_index(drop=True))
    assert_allclose(found.to_frame()["mean"], [*expected, *2 * expected])
    line = jt.ols([np.append(np.nan, Y), Y[:50]], trend="ct").predict(2).mean
    assert_allclose(line[1], np.polyval(np.polyfit(range(50), Y[:50], 1), [50, 51]))
    assert_allclose(line[0], np.polyval(np.polyfit(range(120), Y, 1), [120, 121]))
    for rows in (NEW[:, :1], NEW * np.nan, {"a": [1.0]}):
        with pytest.raises(ValueError, match="regressor"):
            dated.predict(rows)


@pytest.mark.parametrize("order", [np.arange(120), np.random.default_rng(0).permutation(120)])
def test_predictions_keep_the_numbers_of_their_rows(order):
    x, y = pd.DataFrame(X, columns=["a", "b"]), pd.Series(Y)
    train, test = order[:100], order[110:]
    found = jt.ols(y[train], x.loc[train])
    wanted = (
        sm.OLS(Y[train], sm.add_constant(X)[train]).fit().get_prediction(sm.add_constant(X)[test])
    )
    ahead = found.predict(x.loc[test], level=[0.8, 0.95])
    assert ahead.mean.index.tolist() == test.tolist()
    assert_allclose(ahead.upper[0.8], wanted.conf_int(True, 0.2)[:, 1])
    assert_allclose(ahead.lower[0.95], wanted.conf_int(True, 0.05)[:, 0])
    for actual in (y, y[test], Y[test]):
        assert_allclose(ahead.accuracy(actual).mae, np.abs(Y[test] - wanted.predicted_mean).mean())
    assert_allclose(found.predict(x.loc[test[0]][::-1]).mean, wanted.predicted_mean[:1])


@pytest.mark.parametrize("order", [1, 2])
def test_cochrane_orcutt_minimises_the_conditional_squares(order):
    x = sm.add_constant(X)

    def shocks(vector):
        return signal.lfilter([1, *-vector[3:]], [1], Y - x @ vector[:3])[order:]

    best = optimize.least_squares(shocks, np.zeros(3 + order), xtol=1e-14, ftol=1e-14).x
    found = jt.cochrane_orcutt(Y, X, order)
    assert_allclose([*found.params, *found.ar], best, atol=1e-6)
    expected = sm.GLSAR(Y, x, found.ar).fit()
    assert_allclose(found.cov, expected.cov_params())
    assert_allclose(found.residuals[order:], expected.wresid, atol=1e-10)
    assert_allclose([found.nobs, found.pvalues["x2"]], [120 - order, expected.pvalues[2]])
    assert "(ar1)" in str(found) and jt.ljung_box(found, 8).df == 8 - order

    model = jt.ARIMA((order, 0, 0))
    params = model.params(
        ar=found.ar, mean=found.params[0], beta=found.params[1:], sigma2=found.sigma2
    )
    known, ahead = jt.forecast(model, params, Y, X, 3, future_exog=NEW), found.predict(NEW)
    assert_allclose(ahead.mean, known.mean)
    assert np.all((known.stderr < ahead.stderr) & (ahead.stderr < 1.1 * known.stderr))


def test_cochrane_orcutt_with_gaps_and_derivatives(x64):
    found = jt.cochrane_orcutt([with_gaps(Y, 50), Y], [X, with_gaps(X, 119)])
    assert found.nobs.tolist() == [117, 118] and found.ar.shape == (2, 1)
    with pytest.warns(jt.SeriesWarning, match="1 with NaN in the last rows"):
        assert np.isnan(found.predict(NEW).mean).any(axis=1).tolist() == [False, True]
    with pytest.raises(ValueError, match="the fit is exact"):
        jt.cochrane_orcutt(X @ [1, 2], X)

    def slope(change):
        return jt.cochrane_orcutt(Y + change[0] * (np.arange(120) == 7), X).params[1]

    assert_allclose(
        jax.grad(slope)(np.zeros(1)), central_differences(slope, np.zeros(1), 1e-3), 1e-4
    )


def test_a_wald_test_that_has_no_value_says_why():
    with pytest.raises(ValueError, match="no coefficient 'x3'"):
        jt.ols(Y, X).wald("x3")
    with pytest.raises(ValueError, match="independent rows"):
        jt.ols(Y, X).wald(["x1", "x1"])
    with pytest.raises(ValueError, match="one for each of 2"):
        jt.ols(Y, X).wald(["x1", "x2"], [1, 2, 3])
