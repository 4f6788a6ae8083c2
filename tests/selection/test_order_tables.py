import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import Dense, arma_series

NILE = jt.datasets.nile()["volume"]


def test_each_cell_gives_its_fit():
    x = arma_series(1, 100)
    table = jt.order_table(NILE, 2, 1, d=1, trend="t", exog=x, transform="log")
    for (p, q), loglik in np.ndenumerate(table.loglik):
        fit = table.fit(p, q)
        assert fit.model == jt.ARIMA((p, 1, q), trend="t")
        dense = Dense(fit.model, fit.params, np.log(NILE), x[:, None])
        assert_allclose([fit.loglik, dense.loglik()], loglik, atol=1e-5)
    fresh = jt.fit(jt.ARIMA((1, 1, 0), trend="t"), NILE, x, transform="log")
    assert_allclose(table.fit(1, 0).cov, fresh.cov, rtol=1e-4, atol=1e-12)
    assert_allclose(table.fit(1, 0).forecast(1, [0.0]).mean, fresh.forecast(1, [0.0]).mean)
    assert table.fit().aic == pytest.approx(table.aic.min())
    assert table.fit(criterion="bic").bic == pytest.approx(table.bic.min())
    assert pickle.loads(pickle.dumps(table)).fit(q=0).aic == pytest.approx(table.aic[:, 0].min())
    with pytest.raises(ValueError, match="p from 0 to 2, not 3"):
        table.fit(3, 0)


def test_each_series_of_a_batch_gets_its_best():
    frame = pd.DataFrame({7: NILE, 3: 9 + arma_series(2, 100), 5: -NILE})
    with pytest.warns(jt.SeriesWarning, match="1 not positive"):
        table = jt.order_table(frame, 1, 1, transform=0.5)
    with pytest.warns(jt.SeriesWarning, match="1 not positive"):
        fits, same = table.fit(criterion="bic"), table.fit(*table.best("bic"))
    assert fits.model == same.model and fits.ok.tolist() == [True, True, False]
    assert fits.select(3).model == jt.ARIMA((0, 0, 0)) != fits.select(7).model
    assert_allclose(fits.bic, table.bic.min(axis=(1, 2)))


def test_likelihoods_criteria_and_portfolios():
    noise = np.random.default_rng(0).normal(size=(10, 150))
    y = 5 + arma_series(0, 150, [1.0, -0.6])
    table = jt.order_table([*noise, y], 2, 2)
    assert (np.diff(table.loglik, axis=1) > -1e-6).all() and (
        np.diff(table.loglik, axis=2) > -1e-6
    ).all()
    fit = jt.fit(jt.ARIMA((1, 0, 1)), y)
    assert_allclose(
        [x[-1, 1, 1] for x in (table.loglik, table.aic, table.aicc, table.bic, table.hq)],
        [fit.loglik, fit.aic, fit.aicc, fit.bic, fit.hq],
    )
    assert [x[-1] for x in table.best("bic")] == [2, 0]
    odds = np.exp((table.aic[0] - table.aic[0].min()) / 2)
    assert set(table.portfolio("aic")[0]) == {tuple(x) for x in np.argwhere(odds < 10**0.5)}
    assert len(table.to_frame()) == 99 and "least BIC" in table.summary()
