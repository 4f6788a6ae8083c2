import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxts.inputs.reading import read
from jaxts.selection.periods import calendar_periods, find_periods, read_periods
from jaxts.stats.harmonics import harmonic_pattern

TIME = np.arange(700)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def periods(y, given=None):
    return find_periods(read(y, None, {}), given)


@pytest.mark.parametrize(
    ("freq", "expected"),
    [
        ("h", (24, 168, 8766)),
        ("30min", (48, 336, 17532)),
        ("D", (7, 365.25)),
        ("B", (5,)),
        ("W", (52.18,)),
        ("MS", (12,)),
        ("QE", (4,)),
        ("YS", ()),
    ],
)
def test_the_calendar_proposes(freq, expected):
    y = pd.Series(noise(60), pd.date_range("2001", periods=60, freq=freq))
    assert calendar_periods(read(y, None, {}), 0) == expected


def test_the_data_decide_among_the_calendars_periods():
    day, week = np.sin(2 * np.pi * TIME / 24), 1.0 * (TIME % 168 < 120)
    columns = {"none": 0, "day": day, "both": day + week}
    hours = pd.date_range("2020", periods=700, freq="h")
    frame = pd.DataFrame({k: x + noise(700) / 5 for k, x in columns.items()}, hours)
    assert periods(frame) == [(), (24,), (24, 168)]


@pytest.mark.parametrize("period", [4, 7, 10, 12, 17, 24, 100])
def test_an_undated_season_is_found(period):
    y = noise(period, seed=period)[TIME % period] + TIME / 50 + noise(700) / 3
    assert periods([y]) == [(period,)]


def test_a_season_off_the_calendar_and_one_that_drifts():
    wave = np.sin(2 * np.pi * TIME / 23) + noise(700) / 100
    assert periods(pd.Series(wave, pd.date_range("2020", periods=700, freq="MS"))) == [(23,)]
    assert periods([wave], (24,)) == [(24,)]


def test_the_tests_keep_their_levels():
    series = np.vstack([noise(150, 96), noise(150, 96, seed=1).cumsum(axis=1)])
    assert np.mean([bool(x) for x in periods(series, (12,))]) < 0.14
    assert np.mean([bool(x) for x in periods(series)]) < 0.02


def test_intermittent_demand_gets_no_season():
    random = np.random.default_rng(0)
    demand = (random.random((100, 48)) < 0.25) * random.poisson(6.0, (100, 48))
    assert sum(map(bool, periods(demand, (12,)))) <= 1


@given(st.floats(1e-100, 1e100), st.integers(0, 119))
def test_neither_units_nor_a_spike_hide_a_season(unit, place):
    y = 20 + noise(12)[TIME[:120] % 12] + noise(120) / 5
    y[place] = 1e5
    assert periods([unit * y]) == [(12,)]


def test_a_pattern_of_a_period_that_is_not_whole():
    season = np.sin(2 * np.pi * TIME / 52.18) + np.cos(6 * np.pi * TIME / 52.18) / 2
    found = harmonic_pattern((season + TIME / 100 + noise(700) / 20)[:600], 52.18, TIME)
    assert np.abs(found - season).max() < 0.1


def test_the_option():
    assert [read_periods(x) for x in (None, "auto", 1, 12.0)] == [None, None, (), (12,)]
    assert read_periods(np.array([168, 24])) == (24, 168)
    for wrong in (0, 1.5, np.nan, [], "monthly", 10**7):
        with pytest.raises(ValueError, match="period must be"):
            read_periods(wrong)
    with pytest.raises(TypeError, match="period must be"):
        read_periods(True)
