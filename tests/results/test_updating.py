import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.arima.model import ARIMA

import jaxts as jt
from tests.models.test_garch import PLAIN
from tests.oracles import arma_series, with_gaps

AR1 = jt.ARIMA((1, 0, 0))
Y, OTHER = 10 + arma_series(0, 120, [0.6]), 20 + arma_series(1, 120, [0.6])
MONTHS = pd.date_range("2001", periods=120, freq="MS")
WIDE = pd.DataFrame({1: Y, 0: OTHER}, MONTHS)
LONG = (
    WIDE.rename_axis("ds")
    .reset_index()
    .melt("ds", var_name="unique_id", value_name="y")
    .astype({"unique_id": int})
)


@pytest.fixture(scope="module")
def batch():
    return jt.fit(AR1, WIDE[:110])


def data_of(fit):
    return fit.smooth().mean


def test_a_row_is_appended_by_id(batch):
    for row in (pd.Series({0: 110.0, 1: 10.0}), {0: 110.0, 1: 10.0}, [10.0, 110.0]):
        last = data_of(batch.append(row)).iloc[-1]
        assert last.to_dict() == {1: 10, 0: 110} and last.name == MONTHS[110]
    assert data_of(batch.append(WIDE.iloc[112, ::-1])).iloc[-1].equals(WIDE.iloc[112])
    assert batch.append({0: [1.0, 2.0]}).nobs.tolist() == [110, 112]
    for row in (pd.Series({0: 1.0, 2: 2.0}), WIDE[110:].rename(columns={0: 2})):
        with pytest.raises(ValueError, match="no series 2"):
            batch.append(row)


def test_frames_are_appended_by_id_and_time(batch):
    expected = batch.append(WIDE[112:].to_numpy().T[:, :0]).append(WIDE[112:])
    assert expected.nobs.tolist() == [118, 118]
    later = LONG[MONTHS[112] <= LONG.ds]
    wide = pl.from_pandas(WIDE[112:].rename(columns=str).rename_axis("ds").reset_index())
    for new in (WIDE[[0, 1]][112:][::-1], later[::-1], pl.from_pandas(later), wide):
        assert_array_equal(batch.append(new).loglik, expected.loglik)
    with pytest.raises(ValueError, match="2010-02-01 of series 1 does not come after the last"):
        batch.append(WIDE[109:])
    with pytest.raises(ValueError, match="no series 0"):
        batch.select(1).append(later[later.unique_id == 0])


def test_absent_rows_stay_zero_in_appended_data():
    fit = jt.fit(AR1, LONG[MONTHS[110] > LONG.ds], absent="zero").append(LONG.iloc[[112]])
    assert data_of(fit)["mean"].to_numpy().reshape(2, -1)[:, -3:].tolist() == [
        [0, 0, 0],
        [0, 0, Y[112]],
    ]


def test_apply_is_statsmodels(batch):
    one, other = batch[0], with_gaps(OTHER[:90], 40)
    expected = ARIMA(other, order=(1, 0, 0)).filter(
        [one.coef[x] for x in ("mean", "ar1", "sigma2")]
    )
    found = one.apply(other)
    assert found.coef == one.coef and found.stderr == one.stderr and found.nobs == 89
    assert_allclose(found.loglik, expected.llf)
    assert_allclose(found.forecast(3).mean, expected.forecast(3))
    assert_allclose(one.apply([Y, other]).loglik[1], expected.llf)


def test_a_batch_is_applied_by_id(batch):
    expected = batch.append(WIDE[110:]).loglik
    assert_allclose(batch.apply(WIDE[[0, 1]]).loglik, expected[::-1])
    assert_allclose(
        batch.apply(LONG.rename(columns={"y": "z"}), target_col="z").loglik, expected[::-1]
    )
    assert_allclose(batch.apply(WIDE[0]).loglik, expected[1])
    assert_allclose(batch.apply([Y, OTHER]).loglik, expected)
    with pytest.raises(ValueError, match="given for 3 series, but the fit has 2"):
        batch.apply([Y, Y, Y])


def test_applied_data_are_checked_as_appended_data_are():
    fit = jt.fit(AR1, Y, transform="log")
    with pytest.raises(ValueError, match="positive"):
        fit.apply(np.append(Y, 0))
    with pytest.warns(jt.SeriesWarning, match="2 of 3 series failed"):
        assert fit.apply([Y, -Y, []]).status.tolist() == ["converged", "not positive", "no data"]


def test_categorical_regressors_in_new_data():
    frame = pd.DataFrame(
        {"ds": MONTHS, "y": Y, "promo": pd.Categorical(np.arange(120) // 4 % 2 * 5)}
    )
    fit = jt.fit(AR1, frame[:110], "promo")
    appended = fit.append(frame[110:112].astype({"promo": int})).append(frame[112:])
    assert_allclose(appended.loglik, fit.apply(frame).loglik)
    assert_allclose(appended.loglik, jt.loglik(AR1, fit.params, Y, np.arange(120) // 4 % 2))
    with pytest.raises(ValueError, match="level '7'"):
        fit.append(frame[110:].assign(promo=7))


def test_selecting_by_id(batch):
    assert batch.select(0).loglik == batch[1].loglik != batch[0].loglik
    assert batch.select([0, 1]).ids.tolist() == [0, 1]
    with pytest.raises(KeyError, match="no series 5"):
        batch.select(5)
    pairs = jt.fit(AR1, LONG.assign(shop="a"), id_col=["shop", "unique_id"])
    assert pairs["a", 1].loglik == pairs.select([("a", 1)]).loglik[0] == pairs.loglik[1]
    assert list(pairs.to_frame().columns[:2]) == ["shop", "unique_id"]


def test_summaries_show_how_the_times_were_read(batch):
    def flat(fit):
        return " ".join(fit.summary().split())

    gappy = batch.apply(WIDE.drop(MONTHS[[5, 6]]))
    assert "Times: every month, from 2001-01-01 to 2010-12-01; 2 gaps." in flat(gappy[0])
    assert "Series 1: Times: every month" in flat(gappy) and "Series 0:" in flat(gappy)
    assert f"{gappy.coef['ar1'][1]:.4f}" in flat(gappy)
    hours = pd.date_range("2021-01-04 09:00", periods=120, freq="bh")
    mixed = [WIDE[0]] * 11 + [WIDE[0].set_axis(hours).drop(hours[3])]
    assert (
        "Times: every month (11 series), every slot (40 in every 7 days) (1 series), "
        "from 2001-01-01 to 2021-01-22 16:00:00; 1 gap in 1 series."
    ) in flat(batch[0].apply(mixed))


def test_append_keeps_to_the_limit_on_points(monkeypatch):
    monkeypatch.setattr("jaxts.inputs.reading.MAX_LENGTH", 50)
    fit = jt.fit(jt.ARIMA((1, 0, 0)), arma_series(0, 49)).append(0.5)
    with pytest.raises(ValueError, match="51 points, past the limit of 50"):
        fit.append(0.5)


def assert_same_fit(found, expected, rtol=1e-9):
    assert_array_equal(found.nobs, expected.nobs)
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.loglik, expected.loglik, rtol)
    ahead, wanted = found.forecast(3), expected.forecast(3)
    assert_allclose(ahead.mean, wanted.mean, rtol)
    assert_allclose(ahead.upper, wanted.upper, rtol)


def test_append_filters_each_value_once(monkeypatch):
    model = jt.ARIMA((1, 0, 0), (0, 1, 0, 4), "t")
    data = np.stack([Y, with_gaps(OTHER, 111, 112), with_gaps(Y + OTHER, 7, 119)])
    first = jt.fit(model, data[:, :110], transform="log")
    before, fit = first.forecast(3).mean, first
    for time in range(110, 115):
        fit = fit.append(data[:, time])
    with monkeypatch.context() as patch:
        patch.delattr("jaxts.results.streaming.make_sample")
        patch.delattr("jaxts.estimation.likelihood.make_sample")
        fit = fit.append(data[:, 115:])
        assert np.isfinite(fit.forecast(3).mean).all()
        assert first.append(data[:, 110]).nobs.tolist() == [107, 107, 106]
    assert_same_fit(fit, first.apply(data))
    assert_array_equal(first.forecast(3).mean, before)


def test_append_streams_beside_series_that_cannot():
    data = np.stack([Y, np.ones(120), OTHER, np.full(120, np.nan)])
    with pytest.warns(jt.SeriesWarning):
        fit = jt.fit(AR1, data[:, :118])
    data[2, 118] = np.inf
    with pytest.warns(jt.SeriesWarning, match="1 of 4 series failed: 1 infinite value"):
        found = fit.append(data[:, 118]).append(data[:, 119])
    with pytest.warns(jt.SeriesWarning):
        assert_same_fit(found, fit.apply(data))


def test_append_moves_the_start_of_garch_however_far():
    y = jt.simulate(PLAIN, PLAIN.params(alpha=0.15, beta=0.8), 0, 300)
    fit = jt.fit(PLAIN, y)
    for new in ([9.0, -20.0], [1e4, 1.0]):
        assert_same_fit(fit.append(new[:1]).append(new[1:]), fit.apply([*y, *new]), 1e-7)


def test_a_long_history_allows_a_long_gap():
    days = pd.date_range("1900", periods=20_200)
    fit = jt.fit(AR1, pd.Series(Y, days[:120]))
    assert fit.append(pd.Series(1.0, days[-1:])).nobs == 121


def test_dated_rows_are_appended_beside_a_series_with_no_values():
    with pytest.warns(jt.SeriesWarning, match="no data"):
        fit = jt.fit(AR1, WIDE[:110].reindex(columns=[1, 5, 0]))
    assert fit.append(LONG.iloc[[110]]).nobs.tolist() == [111, 0, 110]
