import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.forecasting import simulation
from jaxts.forecasting.joint_bootstrap import common_dates
from jaxts.inputs.reading import read
from jaxts.results.state import residual_panel
from tests.oracles import arma_series

AR1 = jt.ARIMA((1, 0, 0))
Y = arma_series(0, 100, [0.6])
PAIR = np.stack([Y, Y + 0.5 * arma_series(1, 100, [0.6])])
DAYS = pd.date_range("2024-01-01", periods=100)


def fixed_fit(y):
    """With the same parameters, equal data have equal residuals."""
    return jt.fit(AR1, y, fixed={"ar1": 0.0, "mean": 0.0, "sigma2": 1.0})


def joint(fit, **options):
    return fit.simulate(4, paths=500, shocks="joint", **options)


def test_a_sum_has_the_spread_of_the_summed_residuals():
    fit = jt.fit(AR1, PAIR)
    total = joint(fit).sum(axis=0) - fit.forecast(4).mean.sum(axis=0)
    errors = residual_panel(fit._state, "raw").dense()[0].sum(axis=0)
    assert_allclose(total[:, 0].std(), errors.std(), rtol=0.08)
    assert_allclose(total.mean(axis=0), 0, atol=0.15 * errors.std())
    assert not np.array_equal(joint(fit), joint(fit, key=1))


def test_series_meet_by_time_whatever_their_starts_gaps_and_ends():
    frame = pd.DataFrame({"whole": Y, "late": Y, "early": Y, "empty": np.nan}, DAYS)
    frame.iloc[[*range(10), 50], 1] = frame.iloc[-2:, 2] = np.nan
    long = frame.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    long = long[long["y"].notna() | (long["unique_id"] == "empty")]
    for y, order in [
        (frame, [0, 1, 2, 3]),
        (frame.to_numpy().T, [0, 1, 2, 3]),
        (long, [3, 2, 0, 1]),
    ]:
        with pytest.warns(jt.SeriesWarning):
            fit = fixed_fit(y)
        whole, late, early, empty = joint(fit)[order]
        assert_allclose(late, whole, atol=1e-12)
        assert_allclose(early[:, 2:], whole[:, :2], atol=1e-12)
        assert np.isnan(empty).all()
        common = frame.iloc[:, :3].dropna()["whole"]
        assert_allclose(np.unique(whole), np.sort(common - common.mean()), atol=1e-12)


def test_parts_of_a_batch_draw_the_same_dates():
    state = jt.fit(AR1, [PAIR[0], PAIR[1, 20:]])._state
    dates = common_dates(residual_panel(state))
    assert_array_equal(dates, np.arange(-80, 0))
    whole = simulation.simulate(state, 4, None, 500, 3, "joint", False)
    for index in range(2):
        part = state.take(np.array([index]))
        assert_allclose(
            simulation.simulate(part, 4, None, 500, 3, "joint", False, dates)[0], whole[index]
        )
    with pytest.raises(ValueError, match="lack some of the dates"):
        simulation.simulate(state, 4, None, 500, 3, "joint", False, np.arange(-90, 0))


def test_too_few_common_dates():
    with pytest.raises(ValueError, match=r"only 12 dates\. Series 2, with 12"):
        common_dates(read([Y, Y, Y[:12]], None, {}))
    with pytest.warns(jt.SeriesWarning, match="only 30 dates"):
        common_dates(read([Y, Y[:30]], None, {}))
