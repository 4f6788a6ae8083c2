import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from tests.compilations import compilations
from tests.oracles import arma_series

AR1, WALK = jt.ARIMA((1, 0, 0)), jt.ARIMA((0, 1, 0))
Y = np.exp(arma_series(0, 60, [0.6]) / 2)
FRAME = pd.DataFrame({"a": Y, "b": 3 * Y[::-1]}, pd.date_range("2020", periods=60))


def test_intervals_are_the_quantiles_of_the_mixture():
    levels = [0.8, 0.95]
    plain = jt.fit(WALK, Y).forecast(3, level=levels)
    logged = jt.fit(AR1, Y, transform="log").forecast(3, level=levels)
    on_logs = jt.fit(AR1, np.log(Y)).forecast(3)
    with compilations() as seen:
        mixed = jt.combine([plain, logged], [1, 3])
    assert not seen
    first = stats.norm(plain.mean, plain.stderr)
    second = stats.lognorm(on_logs.stderr, scale=np.exp(on_logs.mean))
    for level in levels:
        for ends, side in [(mixed.lower, -1), (mixed.upper, 1)]:
            chance = (first.cdf(ends[level]) + 3 * second.cdf(ends[level])) / 4
            assert_allclose(chance, (1 + side * level) / 2, atol=1e-9)
    assert_allclose(mixed.mean, (plain.mean + 3 * logged.mean) / 4)
    within = (plain.stderr**2 + 3 * logged.stderr**2) / 4
    assert_allclose(mixed.stderr**2, within + 3 / 16 * (plain.mean - logged.mean) ** 2)
    nested = jt.combine([jt.combine([plain, logged]), logged])
    assert_allclose(nested.upper[0.95], mixed.upper[0.95])


def test_under_jit_vmap_and_grad(x64):
    def upper(shift):
        centres = jnp.zeros(1), shift + jnp.zeros(1)
        members = [jt.Forecast(x, 1 + 0 * x, x - 1.959964, x + 1.959964, 0.95) for x in centres]
        return jt.combine(members).upper[0]

    shifts = jnp.array([0.0, 1.0, 4.0])
    ends, slopes = jax.jit(jax.vmap(jax.value_and_grad(upper)))(shifts)
    assert_allclose((stats.norm.cdf(ends) + stats.norm.cdf(ends - shifts)) / 2, 0.975, atol=1e-7)
    near, far = stats.norm.pdf(ends - shifts), stats.norm.pdf(ends)
    assert_allclose(slopes, near / (near + far), rtol=1e-5)


def test_series_meet_by_id_and_time():
    first, second = jt.fit(AR1, FRAME).forecast(2), jt.fit(WALK, FRAME).forecast(2)
    swapped = jt.fit(WALK, FRAME[["b", "a"]]).forecast(2)
    mixed = jt.combine([first, swapped], [[1, 1], [1, 0]])
    assert_allclose(mixed.mean.a, (first.mean.a + second.mean.a) / 2)
    assert_allclose(mixed.upper.b, first.upper.b)
    for other, cause in [
        (jt.fit(WALK, FRAME[:-1]).forecast(2), "different times"),
        (jt.fit(WALK, FRAME.rename(columns={"b": "c"})).forecast(2), "series 'b'"),
        (jt.fit(WALK, FRAME).forecast(3), "series or steps"),
        (jt.fit(WALK, FRAME).forecast(2, level=0.5), "levels differ"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jt.combine([first, other])
    for weights in ([1], [1, -1], [0, 0], [1, np.nan]):
        with pytest.raises(ValueError, match="weights must"):
            jt.combine([first, second], weights)


def test_weights_and_later_members_meet_by_id():
    first, second = jt.fit(AR1, FRAME).forecast(2), jt.fit(WALK, FRAME).forecast(2)
    weights = pd.DataFrame({"b": [1, 0], "a": [0, 1]})
    for given in (weights, [weights.loc[0], weights.loc[1]]):
        mixed = jt.combine([first, second], given).mean
        assert_allclose([mixed.a, mixed.b], [second.mean.a, first.mean.b])
    with pytest.raises(ValueError, match="none for the series 'a'"):
        jt.combine([first, second], weights[["b"]])
    bare = jt.fit(WALK, FRAME.to_numpy().T).forecast(2)
    swapped = jt.fit(WALK, FRAME[["b", "a"]]).forecast(2)
    mixed = jt.combine([bare, second, swapped], [1e308] * 3)
    assert_allclose(mixed.mean, FRAME.to_numpy()[[-1, -1]].T)


def test_a_failed_member_leaves_the_others():
    plain = jt.fit(AR1, [Y, -Y]).forecast(2)
    with pytest.warns(jt.SeriesWarning):
        logged = jt.fit(AR1, [Y, -Y], transform="log").forecast(2)
    with pytest.warns(jt.SeriesWarning, match="1 of 2 series were combined from the others"):
        assert_allclose(jt.combine([logged, plain]).lower[1], plain.lower[1])


def test_the_portfolio_is_weighted_by_its_odds():
    table = jt.order_table(Y, 1, 1)
    cells = table.portfolio(ratio=20)
    assert 1 < len(cells) < 4
    odds = [np.exp(-table.aic[cell] / 2) for cell in cells]
    members = [jt.fit(jt.ARIMA((p, 0, q)), Y).forecast(2) for p, q in cells]
    found = table.forecast(2, ratio=20)
    chances = [stats.norm.cdf(found.upper, x.mean, x.stderr) for x in members]
    assert_allclose(np.average(chances, 0, odds), 0.975, atol=1e-5)
    batch = jt.order_table([Y, np.ones(60)], 1, 1).forecast(2, ratio=20)
    assert_allclose(batch.upper, [found.upper, [1, 1]], rtol=1e-5)
