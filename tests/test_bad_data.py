"""Every public function that takes data, against each kind of bad series."""

import inspect
import warnings

import numpy as np
import pytest

import jaxts as jt
from tests.oracles import arma_series, with_gaps
from tests.quick_forecasts import quick_auto_forecast

GOOD = 20 + arma_series(0, 80, [0.6])
BAD = {
    "empty": np.full(80, np.nan),
    "gap": with_gaps(GOOD, 40),
    "infinite": np.where(np.arange(80) == 40, np.inf, GOOD),
    "constant": np.full(80, 0.1),
    "short": GOOD[:1],
}
CAUSES = {
    "empty": "empty|NaN|no (data|values|numbers|observations)",
    "gap": "gaps",
    "infinite": "infinite",
    "constant": "constant",
    "short": "points|short|too few|earlier ones",
}
AR1, WALK = jt.ARIMA((1, 0, 0)), jt.ARIMA((1, 1, 0))
PARAMS = AR1.params(ar=[0.6], mean=20.0)


def other(y):
    """A good second series, or batch, of the same lengths."""
    if isinstance(y, list):
        return [other(each) for each in y]
    return arma_series(1, y.size)


def forecast_anyway(y):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*forecast without their infinite values")
        return quick_auto_forecast(y, 2).mean


# The call, and the kinds of series for which it has a true answer.
CALLS = {
    "acf": (lambda y: jt.acf(y, 5), "gap"),
    "adf": (lambda y: jt.adf(y).pvalue, "gap"),
    "arch_test": (lambda y: jt.arch_test(y).pvalue, "gap"),
    "autocovariance": (lambda y: jt.autocovariance(y, 5), "gap constant"),
    "box_pierce": (lambda y: jt.box_pierce(y).pvalue, "gap"),
    "ccf": (lambda y: jt.ccf(y, other(y), 3), "gap"),
    "cochrane_orcutt": (lambda y: jt.cochrane_orcutt(y, other(y)).params, "gap"),
    "compound": (lambda y: jt.compound(y, 2), "gap constant"),
    "correlogram": (lambda y: jt.correlogram(y, 5).q, "gap"),
    "describe": (lambda y: jt.describe(y).skewness, "gap"),
    "detrend": (jt.detrend, "gap constant"),
    "diebold_mariano": (lambda y: jt.diebold_mariano(y, other(y)).pvalue, "gap constant"),
    "diff": (jt.diff, "gap constant"),
    "durbin_watson": (lambda y: jt.durbin_watson(y).pvalue, "gap"),
    "eacf": (lambda y: jt.eacf(y, 2, 2).values, "gap"),
    "engle_granger": (lambda y: jt.engle_granger(y, other(y)).pvalue, "gap"),
    "fit_ar": (lambda y: jt.fit_ar(y, 1).sigma2, "gap"),
    "fractional_diff": (lambda y: jt.fractional_diff(y, 0.3), "constant short"),
    "giacomini_white": (lambda y: jt.giacomini_white(y, other(y)).pvalue, "gap constant"),
    "godfrey": (lambda y: jt.godfrey(y, 2).pvalue, "gap"),
    "gph": (lambda y: jt.gph(y).d, ""),
    "hp_filter": (lambda y: jt.hp_filter(y).trend, "gap constant"),
    "jarque_bera": (lambda y: jt.jarque_bera(y).pvalue, "gap"),
    "kpss": (lambda y: jt.kpss(y).statistic, "gap"),
    "lag": (jt.lag, "gap constant"),
    "lag_matrix": (lambda y: jt.lag_matrix(y, 2), "gap constant"),
    "ljung_box": (lambda y: jt.ljung_box(y).pvalue, "gap"),
    "local_whittle": (lambda y: jt.local_whittle(y).d, ""),
    "ndiffs": (lambda y: counted(jt.ndiffs(y)), "gap constant"),
    "nsdiffs": (lambda y: counted(jt.nsdiffs(y, 4)), "gap constant"),
    "ols": (lambda y: jt.ols(y, other(y)).params, "gap"),
    "pacf": (lambda y: jt.pacf(y, 5), "gap"),
    "periodogram": (lambda y: jt.periodogram(y).power, "constant"),
    "phillips_perron": (lambda y: jt.phillips_perron(y).pvalue, "gap"),
    "returns": (jt.returns, "gap constant"),
    "beveridge_nelson": (
        lambda y: jt.beveridge_nelson(WALK, WALK.params(ar=[0.5]), y).trend,
        "gap constant",
    ),
    "loglik": (lambda y: jt.loglik(AR1, PARAMS, y), "gap constant short"),
    "residuals": (lambda y: jt.residuals(AR1, PARAMS, y), "gap constant short"),
    "forecast": (lambda y: jt.forecast(AR1, PARAMS, y, steps=2).mean, "gap constant short"),
    "risk": (lambda y: jt.risk(AR1, PARAMS, y).var, "gap constant short"),
    "smooth": (lambda y: jt.smooth(AR1, PARAMS, y).mean, "gap constant short"),
    "impute": (lambda y: jt.impute(AR1, PARAMS, 0, y), "gap constant short"),
    "filter_state": (lambda y: jt.filter_state(AR1, PARAMS, y).loglik, "empty gap constant short"),
    "covariance": (lambda y: jt.covariance(AR1, PARAMS, y), "gap"),
    "fit": (lambda y: jt.fit(AR1, y).sigma2, "gap constant"),
    "mle": (lambda y: jt.mle(AR1, y).params.sigma2, "gap constant"),
    "auto_arima": (lambda y: jt.auto_arima(y, max_p=1, max_q=0, d=0).sigma2, "gap constant"),
    "auto_ets": (lambda y: jt.auto_ets(y, cov=None).sigma2, "gap constant"),
    "auto_forecast": (forecast_anyway, "gap constant short infinite"),
    "order_table": (lambda y: counted(jt.order_table(y, 1, 0).best()[0]), "gap constant"),
    "backtest": (lambda y: jt.backtest(AR1, y).mean, "gap constant"),
}


# Parameters that are far from these series' estimates have no covariance, which is NaN.
UNDEFINED = {("covariance", "constant"), ("covariance", "short")}


def counted(differences):
    return np.where(differences < 0, np.nan, differences)


def test_the_table_has_every_function_that_takes_data():
    functions = {name: x for name in jt.__all__ if inspect.isfunction(x := getattr(jt, name))}
    data = {"y", "errors", "prices", "simple_returns"}
    assert set(CALLS) == {
        name for name, x in functions.items() if data & set(inspect.signature(x).parameters)
    }


@pytest.mark.parametrize("kind", BAD)
@pytest.mark.parametrize("name", CALLS)
def test_a_bad_series_gets_a_true_answer_or_the_cause(name, kind):
    call, answered = CALLS[name]
    batch = [GOOD, BAD[kind]]
    if (name, kind) in UNDEFINED:
        assert np.isnan(call(BAD[kind])).all()
        return
    if kind in answered.split():
        alone = np.asarray(call(BAD[kind]))
        assert np.isfinite(alone).any() and not np.isinf(alone).any()
        if kind == "gap":
            # One value in 80 cannot move an answer far.
            whole = np.asarray(call(GOOD))
            assert np.nanmedian(np.abs(alone - whole)) <= 0.2 * np.nanmax(np.abs(whole)) + 0.05
        return
    with pytest.raises(ValueError, match=CAUSES[kind]):
        call(BAD[kind])
    with pytest.warns(jt.SeriesWarning, match="1 of 2") as caught:
        good, bad = call(batch)
    assert len(caught) == 1 and np.isfinite(good).any() and np.isnan(bad).all()
