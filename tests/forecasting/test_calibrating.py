import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from jaxts.forecasting.calibration import error_scales
from jaxts.forecasting.past_origins import Origins, replay
from jaxts.inputs.reading import read
from tests.oracles import arma_series, with_gaps

MEAN, AR1, WALK = jt.ARIMA((0, 0, 0)), jt.ARIMA((1, 0, 0)), jt.ARIMA((0, 1, 0))
Y = 20 + arma_series(0, 60, [0.6])


def test_errors_come_from_estimates_made_before_their_origins():
    y = with_gaps(Y[:30], 26)
    origins = Origins.of(np.array([30]), 6, 2)
    copies = read([y, y], None, {})
    errors, stderr = replay(copies, origins, 3, lambda windows, _: jt.fit(MEAN, windows)._state)
    for i, stop in enumerate(origins.stops[0]):
        fitted_at = origins.fitted_at[0, i // 3]
        assert fitted_at <= stop
        expected = np.append(y, [np.nan] * 3)[stop : stop + 3] - np.nanmean(y[:fitted_at])
        assert_allclose(errors[0, i], expected, atol=1e-7)
        assert_allclose(stderr[0, i], np.nanstd(y[:fitted_at]) + 0 * expected, rtol=1e-6)


def test_scales_of_normal_errors():
    scores = np.random.default_rng(0).normal(size=(2, 2000, 2)) * [[[1]], [[3]]]
    back = np.tile(2 * np.arange(1, 2001), (2, 1))
    assert_allclose(error_scales(scores, back, np.full(2, 8000)), [[1, 1], [3, 3]], rtol=0.06)
    assert_allclose(error_scales(np.nan * scores, back, np.full(2, 8000)), 1)


def test_one_jump_after_a_calm_spell_is_not_counted_twice():
    y = np.append(1e-6 * Y[:-1], 1)
    ahead = jt.fit(WALK, y).calibrate(3, origins=8).forecast(1)
    # The walk's own variance is that of one unit step in 59.
    assert_allclose(ahead.stderr, 10 / np.sqrt(59), rtol=1e-3)


def test_a_wrong_model_gets_the_right_spread_at_each_horizon():
    # A random walk's errors on white noise have variance 2 at any horizon, where it expects 2h.
    fit = jt.fit(WALK, arma_series(1, 300))
    before, after = fit.forecast(12), fit.calibrate(12).forecast(12)
    assert_allclose(after.mean, before.mean)
    assert before.stderr[-1] > 4
    # The model's own spread keeps a little weight.
    assert_allclose(after.stderr[[0, 5, 11]], np.sqrt(2), rtol=0.35)
    assert_allclose(after.upper - after.mean, stats.t.ppf(0.975, 51) * after.stderr)


def test_it_goes_with_the_fit(tmp_path):
    fit = jt.fit(AR1, [Y, Y[:40] ** 2], transform="auto")
    calibrated = fit.calibrate(3, origins=8)
    expected = calibrated.forecast(5).upper
    assert not np.allclose(expected, fit.forecast(5).upper)
    alone = jt.fit(AR1, Y, transform="auto").calibrate(3, origins=8)
    assert_allclose(alone.forecast(5).upper, expected[0], rtol=1e-6)
    assert_allclose(alone.predict(60, 64).upper, expected[0], rtol=1e-6)
    assert_allclose(calibrated.calibrate(3, origins=8).forecast(5).upper, expected)
    calibrated.save(tmp_path / "fit.npz")
    assert_allclose(jt.load(tmp_path / "fit.npz").forecast(5).upper, expected)
    plain = jt.fit(AR1, Y)
    calibrated = plain.calibrate(3, origins=8)
    ratio = calibrated.forecast(5).stderr / plain.forecast(5).stderr
    assert_allclose(
        calibrated.append(21).forecast(5).stderr, ratio * plain.append(21).forecast(5).stderr
    )
    assert_allclose(calibrated.predict(9, 9).stderr, ratio[0] * plain.predict(9, 9).stderr)


def test_a_series_with_no_past_origin():
    with pytest.raises(ValueError, match="no past origin"):
        jt.fit(AR1, Y[:3]).calibrate()
    fit = jt.fit(AR1, [Y, Y[:3]])
    with pytest.warns(jt.SeriesWarning, match="1 of 2 series keep their own"):
        assert_allclose(fit.calibrate(origins=4).forecast(2).stderr[1], fit.forecast(2).stderr[1])


def test_a_dummy_that_fires_only_at_the_end_costs_no_origin():
    step = 1.0 * (np.arange(60) >= 59)
    fit = jt.fit(AR1, Y + 50 * step, step)
    rest = jt.fit(AR1, Y + (50 - fit.coef["x1"]) * step)
    found = fit.calibrate(3, origins=8).forecast(3, np.ones(3))
    assert_allclose(found.stderr, rest.calibrate(3, origins=8).forecast(3).stderr, rtol=1e-4)
