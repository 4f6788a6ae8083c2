import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series

AR1, ARMA11 = jt.ARIMA((1, 0, 0)), jt.ARIMA((1, 0, 1))
Y = pd.Series(20 + arma_series(0, 140, [0.7], [0.3]), pd.date_range("2001", periods=140, freq="MS"))


def assert_same(found, expected):
    assert found.model == expected.model and np.array_equal(found.status, expected.status)
    for name in ("coef", "stderr"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert list(ours) == list(theirs)
        assert_allclose(list(ours.values()), list(theirs.values()), rtol=1e-4)
    assert_allclose(found.aic, expected.aic)


@pytest.mark.parametrize("options", [{}, {"transform": "log", "fixed": {"mean": 3.0}}])
def test_it_equals_a_fresh_fit_with_the_same_options(options):
    old = jt.fit(ARMA11, Y[:80], **options)
    longer = old.append(Y[80:])
    new = longer.refit()
    assert_same(new, jt.fit(ARMA11, Y, **options))
    assert new.loglik > longer.loglik and longer.coef == old.coef
    assert new.forecast(1).mean.index[0] == pd.Timestamp("2012-09-01")


@pytest.mark.parametrize("method", ["yule-walker", "ols"])
def test_an_autoregression_keeps_its_estimator(method):
    assert_same(
        jt.fit_ar(Y[:60], 2, method=method).apply(Y).refit(), jt.fit_ar(Y, 2, method=method)
    )


def test_each_series_keeps_its_order_and_its_regressors():
    x = np.stack([arma_series(1, 140), np.zeros(140)])[..., None]
    y = np.stack([Y + x[0, :, 0], 5 + arma_series(7, 140)])
    with pytest.warns(jt.SeriesWarning, match="without the collinear"):
        old = jt.auto_arima(y[:, :100], x[:, :100], d=0, max_p=1, max_q=1, criterion="bic")
    new = old.append(y[:, 100:], x[:, 100:]).refit()
    assert new.model == old.model and len(set(new.model)) == 2
    assert_same(new[0], jt.fit(old[0].model, y[0], x[0]))
    assert new.aic[1] == pytest.approx(jt.fit(old[1].model, y[1]).aic)


def test_a_series_that_was_too_short_gets_another_chance():
    y = Y.to_numpy()
    with pytest.warns(jt.SeriesWarning):
        old = jt.fit(AR1, [y[:100], y[:2]])
    assert_same(old.append([y[100:], y[2:50]]).refit(), jt.fit(AR1, [y, y[:50]]))


def test_carried_estimates_are_no_maximum_until_refitted(tmp_path):
    jt.fit(AR1, Y[:60]).apply(Y).save(tmp_path / "fit.npz")
    carried = jt.load(tmp_path / "fit.npz")
    assert "on other data" in repr(carried) and "on other data" not in repr(carried.refit())
    with pytest.raises(ValueError, match="refit"):
        carried.conf_int(method="profile")
    with pytest.raises(ValueError, match="too few points"):
        carried.apply(Y[:2]).refit()
