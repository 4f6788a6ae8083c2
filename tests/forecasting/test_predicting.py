import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.arima.model import ARIMA

import jaxts as jt
from tests.oracles import arma_series, with_gaps

AR1 = jt.ARIMA((1, 0, 0))
MONTHS = pd.date_range("2001", periods=130, freq="MS")
X = pd.DataFrame({"x": arma_series(1, 130)}, MONTHS)
Y = 10 + 3 * X.x[:120] + arma_series(0, 120, [0.6])
GAPPY = Y * with_gaps(np.ones(120), 50, 51, 90)


@pytest.fixture(scope="module")
def fit():
    return jt.fit(AR1, Y, X).apply(GAPPY, X)


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize(("start", "end"), [(1, 119), (51, 60), (100, 124), (122, 124), (119, 120)])
def test_predictions_are_statsmodels(fit, start, end, dynamic):
    values = [fit.coef[name] for name in ("mean", "x", "ar1", "sigma2")]
    future = X[120 : end + 1] if end >= 120 else None
    oracle = ARIMA(GAPPY, X[:120], order=(1, 0, 0)).filter(values)
    expected = oracle.get_prediction(start, end, dynamic and start < 120, exog=future)
    for span in ((start, end), (MONTHS[start], str(MONTHS[end].date()))):
        found = fit.predict(*span, future, dynamic=dynamic, level=0.8)
        assert found.mean.index.equals(MONTHS[start : end + 1])
        assert_allclose(found.mean, expected.predicted_mean)
        assert_allclose(np.column_stack([found.lower, found.upper]), expected.conf_int(alpha=0.2))


@pytest.mark.parametrize("dynamic", [0, 1, 7, "2005-06-01", MONTHS[53]])
def test_a_later_switch_to_forecasts_is_statsmodels(fit, dynamic):
    values = [fit.coef[name] for name in ("mean", "x", "ar1", "sigma2")]
    expected = ARIMA(GAPPY, X[:120], order=(1, 0, 0)).filter(values).get_prediction(45, 60, dynamic)
    found = fit.predict(45, 60, dynamic=dynamic)
    assert_allclose([found.mean, found.stderr], [expected.predicted_mean, expected.se_mean])


def test_nan_at_the_end_is_predicted_from_the_regressors_that_came_with_it(fit):
    values, y = [fit.coef[name] for name in ("mean", "x", "ar1", "sigma2")], Y.reindex(MONTHS)
    expected = ARIMA(y, X, order=(1, 0, 0)).filter(values).predict(115, 129)
    blanked = fit.apply(y, X)
    assert_allclose(blanked.predict(115, 129).mean, expected)
    assert_allclose(blanked.forecast(4).mean, expected[MONTHS[120:124]])
    with pytest.raises(ValueError, match="needs exog with 11 future rows"):
        blanked.forecast(11)


def test_by_default_the_span_is_the_data(fit):
    found = fit.predict().mean
    assert_allclose(found[GAPPY.notna()], fit.fitted.dropna())
    assert_allclose(fit.predict(-3).mean, found[-3:])
    assert fit.predict("2005-01-15", 200503).mean.index.equals(MONTHS[49:51])


def test_each_series_of_a_batch_is_predicted_over_the_same_times():
    one = jt.fit(AR1, Y + 9, transform="log")
    wide = pd.DataFrame({"a": Y + 9, "b": Y[20:110] + 12})
    long = wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id").dropna()
    span = MONTHS[105], MONTHS[121]
    expected = [one.apply(wide[name].dropna()).predict(*span).upper for name in "ab"]
    assert_allclose(one.apply(wide).predict(*span).upper.T, expected)
    assert_allclose(one.apply(long).predict(*span).to_frame().upper, np.ravel(expected))
    assert_allclose(one.predict(120, 121).upper, one.forecast(2).upper)


@pytest.mark.parametrize(
    ("span", "options", "message"),
    [
        ((9, 3), {}, "no time from start=9 to end=3"),
        ((0, 3), {"dynamic": True}, "start at position 1 or later"),
        ((5, 9), {"dynamic": 5}, "after the span's end"),
        ((100, 121), {}, "needs exog with 2 future rows"),
        (("soon", None), {}, "start='soon' is not a date"),
    ],
)
def test_bad_spans(fit, span, options, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(*span, **options)
