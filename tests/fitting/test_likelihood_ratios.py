import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series

AR1, ARMA11 = jt.ARIMA((1, 0, 0)), jt.ARIMA((1, 0, 1))
NILE = jt.datasets.nile()["volume"]
X = np.column_stack([arma_series(1, 100), arma_series(2, 100)])


def fit(order, x=None, y=NILE, seasonal=None, trend=None, **options):
    return jt.fit(jt.ARIMA(order, seasonal, trend), y, x, **options)


def test_against_r():
    full = jt.fit(ARMA11, NILE)
    for restricted in (jt.fit(AR1, NILE), jt.fit(ARMA11, NILE, fixed={"ma1": 0})):
        test = jt.likelihood_ratio(restricted, full)
        assert_allclose([test.statistic, test.pvalue, test.df], [5.826748, 0.0157843, 1], rtol=1e-5)


def test_regressions_nest_by_their_values_and_not_their_names():
    total = X.sum(axis=1)
    small, large = (sm.OLS(NILE, sm.add_constant(x)).fit() for x in (total, X))
    test = jt.likelihood_ratio(jt.ols(NILE, total), jt.ols(NILE, X))
    assert_allclose([test.statistic, test.pvalue, test.df], large.compare_lr_test(small))
    seasons = jt.seasonal_dummies(100, 4, drop_first=False)
    assert jt.likelihood_ratio(fit((1, 0, 0)), fit((1, 0, 0), seasons, trend="n")).df == 3
    assert jt.likelihood_ratio(jt.ols(NILE, X), fit((1, 0, 0), X)).df == 1


def test_batches_meet_by_id():
    frame = pd.DataFrame({"a": NILE, "b": arma_series(0, 100, [0.5], [0.6]), "c": np.nan})
    with pytest.warns(jt.SeriesWarning):
        small, large = jt.fit(AR1, frame), jt.fit(ARMA11, frame[["c", "a", "b"]])
    with pytest.warns(jt.SeriesWarning, match="1 of 3"):
        table = jt.likelihood_ratio(small, large).to_frame().set_index("unique_id")
    expected = [2 * (large[name].loglik - small[name].loglik) for name in "abc"]
    assert_allclose(table["statistic"][["a", "b", "c"]], expected)


@pytest.mark.parametrize(
    ("restricted", "message"),
    [
        (lambda: fit((1, 0, 0), y=NILE[::-1]), "data differ"),
        (lambda: fit((1, 0, 0), y=NILE[1:]), "data differ"),
        (lambda: fit((1, 0, 0), y=[NILE, NILE]), "data differ"),
        (lambda: fit((1, 1, 0)), "differences differ"),
        (lambda: fit((1, 0, 0), transform="log"), "transforms differ"),
        (lambda: jt.fit_ar(NILE, 1), "yule-walker"),
        (lambda: fit((1, 0, 0), y=NILE[:50]).apply(NILE), "refit"),
        (lambda: fit((2, 0, 0)), "not a special case"),
        (lambda: fit((0, 0, 0), X[:, 0] ** 2), "not a special case"),
        (lambda: fit((0, 0, 0), trend="ct"), "not a special case"),
        (lambda: fit((2, 0, 1), X), "more parameters"),
        (lambda: NILE, "two fits"),
    ],
)
def test_fits_that_do_not_compare(restricted, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.likelihood_ratio(restricted(), fit((1, 0, 1), X))


def test_conditional_fits_need_the_same_start_up():
    small, large = (fit((p, 0, 0), method="conditional") for p in (1, 2))
    with pytest.raises(ValueError, match="fixed="):
        jt.likelihood_ratio(small, large)
    with pytest.raises(ValueError, match="methods differ"):
        jt.likelihood_ratio(fit((1, 0, 0)), large)


def test_seasons_of_other_periods_and_lesser_peaks_are_refused():
    with pytest.raises(ValueError, match="not a special case"):
        jt.likelihood_ratio(*(fit((p, 0, 0), seasonal=(1, 0, 0, s)) for p, s in ((0, 4), (1, 12))))
    with pytest.warns(jt.SeriesWarning):
        stuck = fit((1, 0, 1), y=NILE.cumsum(), max_steps=1, starts=1, init={"ar1": -0.9})
    with pytest.raises(ValueError, match="not at its maximum"):
        jt.likelihood_ratio(fit((1, 0, 0), y=NILE.cumsum()), stuck)
