import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from jaxts.fitting.inference import interval_ends
from tests.oracles import arma_series, dense_maximum

CUT = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize(
    "model, y",
    [
        (jt.ARIMA((3, 0, 0)), arma_series(0, 300, [1.2, 0.1, -0.31])),
        (jt.ARIMA((0, 0, 3), trend="n"), arma_series(1, 120, ma=[1.0, 0.6, 0.2])),
        (jt.ARIMA((2, 0, 1), trend="n"), arma_series(2, 120, [1.4, -0.7], [0.4])),
    ],
    ids=["AR(3)", "MA(3)", "ARMA(2,1)"],
)
def test_the_dense_likelihood_has_fallen_by_the_right_amount_at_both_ends(model, y):
    fit = jt.fit(model, y)
    for name, ends in fit.conf_int(method="profile", names=fit.names[:3]).items():
        assert ends[0] < fit.coef[name] < ends[1]
        for end in ends:
            start = jt.fit(model, y, fixed={name: end}, cov=None).params
            fall = fit.loglik - dense_maximum(model, start, y, held=[name])
            assert 2 * fall == pytest.approx(CUT, abs=2e-3)


def test_ends_of_known_profiles():
    estimate, step = np.zeros(2), np.array([-0.1, 0.1])

    def ends(fall):
        return interval_ends(lambda x, _: fall(x), estimate, step, 2.0)

    assert_allclose(ends(lambda x: np.exp(x) - 1 - x), [-2.947531, 1.505241], rtol=1e-4)
    assert_allclose(ends(lambda x: np.where(x < 0.5, x**2 / 2, np.nan)), [-2, 0.5], rtol=1e-4)
    assert_allclose(ends(lambda x: np.where(x < 0, x**2 / 2, 0)), [-2, np.inf], rtol=1e-4)
