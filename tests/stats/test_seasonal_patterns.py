import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxts.backend import on_numpy
from jaxts.stats.seasonality import seasonal_pattern
from tests.oracles import arma_series, with_gaps


@pytest.mark.parametrize("effects", [[3, -1, 0, -2], [1, 1, -2]])
def test_a_pattern_on_a_line_is_recovered(effects):
    y = np.resize(effects, 30) + 0.7 * np.arange(30)
    with on_numpy():
        assert_allclose(seasonal_pattern(with_gaps(y, 11), len(effects)), effects, atol=1e-9)


def test_noise_is_shrunk_away():
    noise = arma_series(0, 120)
    with on_numpy():
        found = seasonal_pattern(noise, 12)
    assert found.std() < 0.5 * noise.reshape(-1, 12).mean(axis=0).std()


def test_a_season_that_is_never_observed_leaves_the_others_their_effects():
    effects = np.array([0, 1, 2, 3, 4, 8, np.nan])
    y = 50 + np.tile(effects, 20) + np.random.default_rng(0).normal(size=140) / 10
    with on_numpy():
        assert_allclose(seasonal_pattern(y, 7), np.nan_to_num(effects - 3), atol=0.1)
