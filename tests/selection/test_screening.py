import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.compilations import compilations
from tests.oracles import arma_series

SMALL = {"max_p": 2, "max_q": 2}
NOISE = np.random.default_rng(0).normal(size=(3, 150))


def test_a_regressor_of_zeros_is_refused_alone_and_left_out_in_a_batch(tmp_path):
    x = np.stack([NOISE[1:3].T, NOISE[1:3].T * [1, 0]])
    y = 5 + arma_series(0, 150, [1.0, -0.6]) + 2 * NOISE[1]
    with compilations() as seen, pytest.raises(ValueError, match="'x2' is collinear"):
        jt.auto_arima(y, x[1], **SMALL)
    assert not seen
    with pytest.warns(jt.SeriesWarning, match="1 fitted without the collinear regressor 'x2'"):
        jt.auto_arima([y, y], x, **SMALL).save(tmp_path / "fit.npz")
    fit, without = jt.load(tmp_path / "fit.npz"), jt.auto_arima(y, x[1, :, :1], **SMALL)
    assert np.isnan(fit.coef["x2"]).tolist() == [False, True] and np.isnan(fit[1].stderr["x2"])
    assert_allclose([fit.aicc[1], fit.coef["x1"][1]], [without.aicc, without.coef["x1"]])
    assert_allclose(fit.forecast(2, x[0, :2]).mean[1], without.forecast(2, x[0, :2, :1]).mean)


def test_a_regressor_that_the_chosen_differences_remove_names_them():
    y = NOISE[0].cumsum().cumsum().cumsum()
    with pytest.raises(ValueError, match=r"'x1' is collinear.*d=2 and D=0"):
        jt.auto_arima(y, np.arange(150.0))
