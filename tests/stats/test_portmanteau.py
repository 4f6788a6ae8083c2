import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats import diagnostic

import jaxts as jt
from tests.oracles import arma_series

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore:The test statistic is outside"
)
Y = 3 + arma_series(1, 100, [0.5], [0.4])


def test_portmanteau_tests():
    expected = diagnostic.acorr_ljungbox(Y, [8], boxpierce=True, model_df=2).iloc[0]
    found = jt.ljung_box(Y, 8, 2), jt.box_pierce(Y, 8, 2)
    assert_allclose(
        [x for test in found for x in (test.statistic, test.pvalue)], expected, rtol=1e-8
    )
    fit = jt.fit(jt.ARIMA((1, 0, 1)), Y)
    assert fit.ljung_box(12).df == jt.ljung_box(fit, 12).df == 10
    assert np.isnan(fit.ljung_box(2).pvalue) and np.isfinite(fit.ljung_box(2).statistic)


def test_a_few_series_are_listed_and_many_are_summed_up():
    y = np.random.default_rng(0).normal(size=(30, 50))
    few, many = jt.ljung_box(y[:3], 5), jt.ljung_box(y, 5)
    assert all(f"{value:.4f}" in str(few) for value in few.statistic)
    assert f"{np.median(many.statistic):.4f}" in str(many) and len(str(many).splitlines()) < 15


def test_a_list_of_lags():
    expected = diagnostic.acorr_ljungbox(Y, [5, 12], boxpierce=True, model_df=1)
    found = jt.ljung_box(Y, [5, 12], 1), jt.box_pierce(Y, np.array([5, 12]), 1)
    assert_allclose([x for test in found for x in (test.statistic, test.pvalue)], expected.T, 1e-8)
    table = jt.ljung_box(pd.DataFrame({"a": Y, "b": Y**2}), (5, 12), 1).to_frame()
    assert table[["lags", "df"]].to_numpy().tolist() == [[5, 4], [12, 11]] * 2
    assert_allclose(table.statistic[:2], expected.lb_stat)
    assert f"{expected.lb_stat[12]:.2f}"[:-1] in str(found[0])
    for lags in ([], [5, 0], [2.5]):
        with pytest.raises((TypeError, ValueError), match="lags"):
            jt.ljung_box(Y, lags)


def test_each_series_gets_its_own_default_lags():
    found = jt.ljung_box([Y, Y[:32]])
    assert found.lags.tolist() == [10, 6]
    assert_allclose(
        found.statistic, [diagnostic.acorr_ljungbox(y).lb_stat.iloc[-1] for y in (Y, Y[:32])]
    )
    fit = jt.fit_ar(Y, 9)
    assert fit.ljung_box().df == 3 and fit.ljung_box([10, 12]).df.tolist() == [1, 3]
