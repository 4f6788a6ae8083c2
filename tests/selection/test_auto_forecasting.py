from concurrent.futures import ThreadPoolExecutor

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxts as jt
from jaxts.execution.compiling import worth_compiling
from jaxts.execution.shared import SharedEngine
from jaxts.inputs.future import read_with_future
from jaxts.selection import ensemble, members
from tests.compilations import compilations
from tests.oracles import arma_series

TIME = np.arange(28)
SEASONAL = 50 + TIME + np.resize([6, -2, 0, -4], 28) + arma_series(0, 28) / 2
X = arma_series(1, 22)
DRIVEN = 4 * X + arma_series(2, 22) / 10


def test_a_season_that_is_never_observed_is_named_in_the_warning():
    with pytest.warns(UserWarning, match="never observed, whose forecasts are a guess.$"):
        ahead = jt.auto_forecast(np.where(TIME % 4 == 1, np.nan, SEASONAL), 4, period=4)
    assert ahead.ok and ((ahead.mean > 60) & (ahead.mean < 100)).all()


def test_a_trend_and_a_season_continue():
    ahead = jt.auto_forecast(SEASONAL[:24], 4, period=4, level=[0.8, 0.95])
    assert_allclose(ahead.mean, SEASONAL[24:], atol=2)
    ends = [ahead.lower[0.95], ahead.lower[0.8], ahead.mean, ahead.upper[0.8], ahead.upper[0.95]]
    assert (np.diff(ends, axis=0) > 0).all() and (ends[-1] - ends[0] < 10).all()
    assert ahead.status == "converged" and len(ahead.models) > 3
    assert sum(ahead.models.values()) == pytest.approx(1)
    assert "seasonally adjusted" in str(ahead.summary().html)


def test_nothing_depends_on_a_held_out_value(monkeypatch):
    """Values after an origin change no forecast or standard error that was made from it."""
    replays, replay = [], members.replay

    def recorded(copies, origins, steps, fit):
        errors, stderr = replay(copies, origins, steps, fit)
        replays.append([origins.outcomes(copies, steps) - errors, stderr])
        return errors, stderr

    monkeypatch.setattr(members, "replay", recorded)
    seasons = members.Seasons.of((4,), 28)
    fixed = [x._replace(power=0.5) for x in members.members_for(seasons) if x.model]
    monkeypatch.setattr(members, "members_for", lambda _: fixed)
    # The last value is seen from no origin.
    changed = np.append(SEASONAL[:-1], SEASONAL[-1] + 1.5)
    jt.auto_forecast([SEASONAL, changed], 3, period=4)
    made = np.array(replays)
    assert np.isfinite(made).mean() > 0.5
    assert_allclose(made[:, :, 0], made[:, :, 1], rtol=1e-9)


def test_neither_batch_mates_nor_their_later_values_matter():
    alone = jt.auto_forecast(SEASONAL[:14], 2)
    with ThreadPoolExecutor(1) as executor:
        batch = jt.auto_forecast([SEASONAL[:16], SEASONAL[:14]], 2, executor=executor)
    assert_allclose([batch.lower[1], batch.mean[1]], [alone.lower, alone.mean], rtol=1e-6)


def test_every_usable_series_gets_a_forecast():
    counts = np.array([0, 2, 0, 0, 1, 0, 3, 0, 0, 1.0])
    series = [[7.0], [1, 2, np.inf], np.full(8, 3.0), np.arange(8.0) - 3, counts, [np.nan]]
    with pytest.warns(jt.SeriesWarning, match="2 of 6") as caught:
        ahead = jt.auto_forecast(series, 2)
    assert len(caught) == 1
    statuses = ["fallback", "fallback", "constant", "exact fit", "converged", "no data"]
    assert ahead.status.tolist() == statuses
    assert_allclose(ahead.mean[:4], [[7, 7], [2, 2], [3, 3], [5, 6]])
    assert np.isfinite([ahead.lower, ahead.upper])[:, :5].all() and np.isnan(ahead.mean[5]).all()
    assert (ahead.lower[4] == 0).all() and ahead.models[0] == {"last value": 1}


def test_a_late_jump_does_not_explode_the_intervals():
    ahead = jt.auto_forecast(np.append(np.ones(15), 2), 2)
    assert (ahead.lower > -20).all() and (ahead.upper < 100).all()
    assert (ahead.upper - ahead.lower > 1).all()


def test_the_floor_at_zero_holds_in_any_units():
    counts = np.array([0, 2, 0, 0, 1, 0, 3, 0, 0, 1.0])
    ahead = jt.auto_forecast([counts, 1e-9 * counts], 2)
    assert (ahead.lower == 0).all()
    assert_allclose(ahead.upper[1], 1e-9 * ahead.upper[0], rtol=0.05)


def test_every_way_to_give_future_regressors():
    days = pd.date_range("2020", periods=22)
    frame = pd.DataFrame({"ds": days, "y": np.where(np.arange(22) < 20, DRIVEN, np.nan), "x": X})
    for y, exog, future in [
        (DRIVEN[:20], X, None),
        (DRIVEN[:20], X[:20], X[20:]),
        (DRIVEN[:20], {"x": X}, None),
        ([DRIVEN[:20]], [X[:, None]], None),
        (frame.y.to_numpy()[:21], np.append(X, 9), None),
        (frame, "x", None),
        (frame[["ds", "y"]][:20], frame[["ds", "x"]][::-1], None),
    ]:
        assert_allclose(read_with_future(y, exog, future, 2, {})[1].exog.ravel(), X[20:])
    with pytest.raises(ValueError, match="no value for future step 1"):
        jt.auto_forecast(DRIVEN, 2, X)


def test_regressors_and_dask():
    y = np.where(np.arange(22) < 20, DRIVEN, np.nan)
    frame = pd.DataFrame({"unique_id": 1, "ds": pd.date_range("2020", periods=22), "y": y, "x": X})
    # A regressor that never varies is left out of that series.
    frame = pd.concat([frame, frame.assign(unique_id=2, x=0.0)], ignore_index=True)
    local = jt.auto_forecast(frame, 2, "x")
    assert_allclose(local.mean["mean"][:2], DRIVEN[20:], atol=0.4)
    assert len(local.models[1]) > 2
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        lazy = jt.auto_forecast(dd.from_pandas(frame, 3), 2, "x").compute()
    lazy = lazy.sort_values(["unique_id", "ds"], ignore_index=True)
    assert_frame_equal(lazy, local.to_frame(), check_dtype=False)


def test_a_second_forecast_of_one_series_needs_no_shared_kernel_and_no_compilation(monkeypatch):
    monkeypatch.setattr(SharedEngine, "__call__", None)
    first = jt.auto_forecast(SEASONAL[:24], 4, period=4)
    with compilations() as seen:
        again = jt.auto_forecast(1e3 * SEASONAL[:24], 4, period=4)
    assert not seen
    assert_allclose(again.mean, 1e3 * first.mean, 1e-6)


def test_a_forecast_is_the_same_in_any_part_of_a_batch(monkeypatch):
    batch = [SEASONAL + arma_series(seed, 28) for seed in range(5)]
    whole = jt.auto_forecast(batch, 4, period=4)
    monkeypatch.setattr(ensemble, "_PART_SIZE", 2)
    assert_allclose(jt.auto_forecast(batch, 4, period=4).mean, whole.mean, 1e-9)


@pytest.mark.parametrize(("longest", "is_compiled"), [(300, True), (900, False)])
def test_a_small_saving_earns_a_kernel_unless_lengths_need_many(monkeypatch, longest, is_compiled):
    choices = []

    def estimate(options, seasons, panel, estimates, before):
        choices.append(worth_compiling("job", loss=0.01, compilation=2, patience=0.5))
        return estimates

    monkeypatch.setattr(ensemble, "_estimate_alike", estimate)
    panel = ensemble.as_panel([np.arange(float(length)) for length in (50, longest)])
    ensemble.estimate_ensemble(ensemble.Options((), None, 3), panel)
    assert choices == [is_compiled]
