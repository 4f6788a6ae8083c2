"""The nightly job: an ensemble is saved, given new values and asked again."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxts as jt
from jaxts.selection import members
from tests.quick_forecasts import few_members, quick_auto_forecast

RANDOM, HERE = np.random.default_rng(1), Path(__file__).parent
MONTHS = pd.date_range("2010", periods=132, freq="MS")
SHOCKS = RANDOM.normal(size=(132, 1)) + RANDOM.normal(size=(132, 3)) / 4
SEASON = 10 * np.sin(2 * np.pi * np.arange(132) / 12)[:, None] * [1, 0, 1]
SALES = pd.DataFrame(200 + SEASON + SHOCKS.cumsum(axis=0), MONTHS, ["a", "b", "c"])
SALES.iloc[[20, 50], 2] = np.nan, 900


@pytest.fixture(scope="module")
def first():
    return quick_auto_forecast(SALES[:120], 6, level=[0.8, 0.95])


@pytest.fixture
def no_estimates(monkeypatch):
    monkeypatch.setattr(members, "estimate", lambda *_: pytest.fail("A model was fitted."))


def test_it_is_saved_whole(first, tmp_path, no_estimates):
    first.ensemble.save(tmp_path / "ensemble.npz")
    for ensemble in jt.load(tmp_path / "ensemble.npz"), pickle.loads(pickle.dumps(first)).ensemble:
        assert_frame_equal(ensemble.forecast(6, level=[0.8, 0.95]).to_frame(), first.to_frame())
        assert_frame_equal(ensemble.outliers.to_frame(), first.outliers.to_frame())
        assert ensemble.periods == [(12,), (), (12,)] and ensemble.models == first.models


def test_a_file_of_format_1_opens():
    ensemble = jt.load(HERE / "ensemble_1.npz")
    expected = json.loads((HERE / "ensemble_1.json").read_text())
    ahead = ensemble.forecast(4)
    assert_allclose([ahead.mean, ahead.upper], expected["forecast"], rtol=1e-6)
    assert ensemble.models == expected["models"]
    assert ensemble.outliers["position"].tolist() == expected["outliers"]


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("weights", lambda x: -x),
        ("member_model", lambda x: x + 50),
        ("times_adjusted", lambda x: x + 500),
        ("values_counts", lambda x: x + 1),
        ("scale", lambda x: x[:, 1:]),
    ],
)
def test_a_damaged_file_is_refused(name, change, tmp_path):
    arrays = dict(np.load(HERE / "ensemble_1.npz"))
    np.savez(tmp_path / "damaged.npz", **arrays | {name: change(arrays[name])})
    with pytest.raises(ValueError, match="is damaged"):
        jt.load(tmp_path / "damaged.npz")


def test_new_values_need_no_estimates(first, no_estimates):
    ensemble = first.ensemble
    for month in range(120, 126):
        ensemble = ensemble.append(SALES[month : month + 1])
    ahead = ensemble.forecast(6)
    assert_frame_equal(ahead.mean, first.ensemble.append(SALES[120:126]).forecast(6).mean)
    assert (ahead.mean.index == MONTHS[126:]).all() and ahead.models == first.models
    # With no season, each member is a random walk or nearly so.
    assert_allclose(ahead.mean["b"], SALES["b"].iloc[125], atol=1)


def test_a_new_bad_value_is_doubted_until_later_ones_decide(first, no_estimates):
    one, new = first.ensemble.select("a"), SALES["a"][120:126]
    with pytest.warns(jt.SeriesWarning, match="outlier at the end"):
        doubted = one.append(new[:1] + 100).forecast(1)
    assert doubted.mean.iloc[0] == pytest.approx(new.iloc[1], abs=4)
    usual = one.append(new).forecast(2).mean
    for later, kind in [(0, "additive"), (100, "level shift")]:
        ensemble = doubted.ensemble
        for month in range(1, 6):
            ensemble = ensemble.append(new[month : month + 1] + later)
        assert ensemble.outliers["kind"].tolist() == [kind]
        assert_allclose(ensemble.forecast(2).mean, usual + later, atol=3)
    assert_allclose(one.append(new.mask(new.index == MONTHS[122])).forecast(2).mean, usual, atol=1)


def test_a_constant_series_that_moves_is_estimated_again():
    with few_members():
        ensemble = jt.auto_forecast([np.full(20, 5.0)] * 2, 2).ensemble
        ahead = ensemble.append([[5.0, 5.0, 5.0, 5.0], [5.0, 6.0, 4.0, 5.5]]).forecast(1)
    assert ahead.status.tolist() == ["constant", "converged"]
    assert ahead.stderr[0] == 0 < ahead.stderr[1]


def test_a_series_that_was_short_learns_from_what_is_appended():
    with few_members():
        ensemble = jt.auto_forecast([5.0, 6.0, 5.5, 6.5, 6.0, 7.0], 1).ensemble
        ahead = ensemble.append(np.arange(8.0, 36) + RANDOM.normal(size=28) / 5).forecast(1)
    assert ahead.mean == pytest.approx(36, abs=1.5)


@pytest.mark.parametrize(("before", "after"), [(0, 70), (70, 0), (70, 35)])
def test_a_change_in_one_weekday_is_learned(before, after):
    week = np.resize([100.0, 90, 95, 100, 120, 140, np.nan], 140)
    y = np.where(np.isnan(week), np.where(np.arange(140) < 98, before, after), week)
    y *= 1 + np.random.default_rng(0).normal(size=140) / 50
    with few_members():
        ensemble = jt.auto_forecast(y[:98], 7, period=7).ensemble
        for day in range(98, 140, 7):
            ensemble = ensemble.append(y[day : day + 7])
        assert not (ensemble.outliers["position"] > 125).any()
        sunday = ensemble.forecast(7).mean[-1]
    assert min(before, after) <= sunday < max(before, after) and sunday != pytest.approx(
        before, abs=5
    )


def test_a_first_negative_value_leaves_every_path_finite():
    y = 5 + np.random.default_rng(0).normal(size=40).cumsum() / 10 + RANDOM.normal(size=40)
    with few_members():
        ensemble = jt.auto_forecast(np.abs(y), 2).ensemble.append([2.0, 0.5, -0.2])
    assert np.isfinite(ensemble.simulate(2, paths=50)).all()


def test_values_after_a_long_gap_make_no_outliers_of_the_old():
    y = 100 + 5 * np.random.default_rng(3).normal(size=64)
    y[10:55], y[62] = np.nan, np.nan
    assert not len(quick_auto_forecast(y[:60], 1).ensemble.append(y[60:]).outliers)


def test_a_new_value_with_no_regressor_is_a_gap():
    x = 1e9 + RANDOM.normal(size=44)
    y = 50 + 10 * (x - 1e9) + RANDOM.normal(size=44) / 10
    ensemble = quick_auto_forecast(y[:40], 2, x[:42]).ensemble.append(y[40:42], [np.nan, x[41]])
    with pytest.warns(jt.SeriesWarning, match="incomplete regressors"):
        assert_allclose(ensemble.forecast(2, x[42:]).mean, y[42:], atol=0.5)


def test_a_refit_is_a_new_call_with_the_same_choices(first):
    with few_members():
        again = first.ensemble[:2].append(SALES[["a", "b"]][120:]).refit().forecast(6)
        assert_frame_equal(again.to_frame(), jt.auto_forecast(SALES[["a", "b"]], 6).to_frame())


def test_selection(first):
    assert_allclose(first.ensemble.select("c").forecast(6).mean, first.mean["c"])
    assert first.ensemble[[2, 0]].ids.tolist() == ["c", "a"] and len(first.ensemble) == 3
    with pytest.raises(KeyError, match="The ensemble has no series 'd'"):
        first.ensemble.select("d")


def test_paths_have_the_intervals_and_joint_ones_can_be_summed(first):
    apart, joint = (first.ensemble.simulate(6, paths=2000, shocks=x) for x in ("model", "joint"))
    inside = (first.lower[0.8].to_numpy().T[:, None] < apart) & (
        apart < first.upper[0.8].to_numpy().T[:, None]
    )
    assert_allclose(inside.mean(axis=1), 0.8, atol=0.04)
    # The shocks have a correlation of 16/17, so the deviations nearly add up.
    added = joint[..., 0].std(axis=1).sum()
    assert joint[..., 0].sum(axis=0).std() > 0.85 * added > 1.3 * apart[..., 0].sum(axis=0).std()


def test_a_backtest_is_the_job_itself(first):
    options = {"steps": 6, "origins": 2, "stride": 6, "refit": None, "level": [0.8, 0.95]}
    with few_members():
        test = jt.backtest(jt.auto_forecast, SALES, **options)
    later = first.ensemble.append(SALES[120:126]).forecast(6)
    assert_allclose(test.mean, np.stack([first.mean.T, later.mean.T], axis=1))
    assert_allclose(test.upper[0.8][:, 0], first.upper[0.8].T)
    assert_allclose(test.naive[:, 0], SALES[108:114].T)
    with pytest.raises(TypeError, match="not 'transform'"):
        jt.backtest(jt.auto_forecast, SALES, transform="log")
