import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from tests.models.test_garch import PLAIN, Y
from tests.oracles import arma_series

AR1, CONDITIONAL = jt.ARIMA((1, 0, 0)), {"method": "conditional"}
LEVELS = 5 + arma_series(0, 120, [0.6])


def test_it_is_least_squares_on_the_later_values(tmp_path):
    model = jt.ARIMA((1, 0, 0), trend="ct")
    fit = jt.fit(model, LEVELS, hold_back=5, **CONDITIONAL)
    regression = jt.ols(LEVELS[5:], np.column_stack([LEVELS[4:-1], np.arange(115)]))
    assert fit.nobs == 115 and "Held back to start the recursion: 5 values" in " ".join(
        fit.summary().split()
    )
    assert_allclose([fit.coef["ar1"], fit.loglik], [regression.coef["x1"], regression.loglik])
    assert_allclose(fit.fitted[5:], regression.fitted, rtol=1e-6)
    assert np.isnan(fit.residuals[:5]).all()
    assert_allclose(jt.loglik(fit.model, fit.params, LEVELS, **CONDITIONAL), fit.loglik)
    assert_allclose(jt.forecast(model, fit.params, LEVELS, 3).mean, fit.forecast(3).mean)
    assert_allclose(jt.mle(model, LEVELS, hold_back=5, **CONDITIONAL).loglik, fit.loglik)
    fit.save(tmp_path / "fit.npz")
    assert jt.load(tmp_path / "fit.npz").append([5.0]).refit().nobs == 116


def test_garch_criteria_compare_in_any_units():
    models = jt.GARCH(mean=AR1), PLAIN
    fits = [jt.fit(model, [Y, Y / 100], hold_back=1) for model in models]
    assert fits[0].model == models[0]
    assert_array_equal(fits[0].nobs, fits[1].nobs)
    assert_allclose(*(fits[0].aic - fits[1].aic), atol=1e-6)
    assert_allclose(jt.loglik(PLAIN, fits[1][0].params, Y[1:]), fits[1].loglik[0])
    assert jt.likelihood_ratio(fits[1], fits[0]).df.tolist() == [1, 1]


def test_long_memory_holds_back_too():
    model = jt.ARFIMA()
    params = model.params(d=0.3, mean=5.0)
    terms = jt.loglik(model, params, LEVELS, pointwise=True, **CONDITIONAL)
    assert_allclose(
        jt.loglik(model.holding_back(7), params, LEVELS, **CONDITIONAL), terms[7:].sum()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold_back": 3}, 'is for method="conditional"'),
        ({"hold_back": 0, **CONDITIONAL}, "needs 1"),
        ({"hold_back": 2.5, **CONDITIONAL}, "whole number"),
        ({"hold_back": 10**12, **CONDITIONAL}, "too few points"),
    ],
)
def test_what_cannot_be_held_back(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.fit(AR1, LEVELS, **options)
