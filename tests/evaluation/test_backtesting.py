import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from jaxts.inputs.panel import Panel
from tests.oracles import arma_series, with_gaps

AR1 = jt.ARIMA((1, 0, 0))
X = arma_series(1, 100)
Y = 3 * X + arma_series(0, 100, [0.6])


@pytest.mark.parametrize(("window", "refit"), [(None, 1), (40, 1), (40, 2), (None, None)])
def test_equals_a_loop_over_the_origins(window, refit):
    found = jt.backtest(AR1, Y, X, steps=3, origins=5, stride=2, window=window, refit=refit)
    assert found.origins.tolist() == [89, 91, 93, 95, 97]
    for i, origin in enumerate(found.origins):
        if i % (refit or 5) == 0:
            rows = slice(origin - window if window else 0, origin)
            fit = jt.fit(AR1, Y[rows], X[rows], cov=None)
        else:
            fit = fit.append(Y[origin - 2 : origin], X[origin - 2 : origin])
        expected = fit.forecast(3, X[origin : origin + 3])
        assert_allclose(
            [found.mean[i], found.upper[i], found.actual[i]],
            [expected.mean, expected.upper, Y[origin : origin + 3]],
        )
    assert_allclose(found.fits.coef["x1"], 3, atol=0.4)


def test_measures():
    found = jt.backtest(AR1, [Y, Y[:70]], steps=5, origins=8, period=4, level=0.5)
    origins, errors = np.arange(58, 66), found.errors[1]
    scale = np.array([np.abs(Y[4:end] - Y[: end - 4]).mean() for end in origins])
    assert_allclose(found.naive[1], Y[origins[:, None] + [-4, -3, -2, -1, -4]])
    assert_allclose(
        [found.rmse[1], found.mae[1]], [np.sqrt((errors**2).mean(0)), abs(errors).mean(0)]
    )
    assert_allclose(found.mase[1], (abs(errors) / scale[:, None]).mean(0))
    assert_allclose(found.coverage[1], (abs(errors) < 0.6744897501960817 * found.stderr[1]).mean(0))
    assert "naive_rmse" in found.summary()


@pytest.mark.parametrize(("model", "options"), [(AR1, {}), ("auto", {"max_p": 1, "max_q": 0})])
def test_no_look_ahead(model, options):
    changed = np.append(Y[:93], 50 + 9 * Y[93:])
    found = jt.backtest(model, [Y, changed], X, steps=2, origins=9, fit_options=options)
    before = found.origins[0] <= 93
    for table in (found.mean, found.upper, found.naive, found.scale):
        assert_array_equal(table[0, before], table[1, before])
        assert (table[0, ~before] != table[1, ~before]).all()


@pytest.mark.parametrize("window", [None, 40])
@pytest.mark.parametrize("refit", [1, 2, 4, None])
def test_no_origin_sees_its_own_future(refit, window, monkeypatch):
    monkeypatch.setattr("jaxts.forecasting.past_origins._FEW_POINTS", 0)
    # Each series departs from the first at a later time, and has a gap just before an origin.
    y, cuts = with_gaps(Y, 91), np.arange(88, 99)
    batch = [y, *(np.append(y[:cut], 50 + 9 * y[cut:]) for cut in cuts)]
    found = jt.backtest(AR1, batch, X, steps=2, origins=6, stride=2, refit=refit, window=window)
    unseen = found.origins[0] <= cuts[:, None]
    for table in (found.mean, found.stderr, found.upper, found.naive, found.scale[..., None]):
        assert (table[1:] == table[0]).all(axis=-1)[unseen].all()
    assert (
        (found.mean[1:] != found.mean[0]).all(axis=-1)[found.origins[0] > cuts[:, None] + 1].all()
    )


def test_a_transform():
    y = np.exp(Y / 9)
    found, logs = jt.backtest(AR1, y, transform="log"), jt.backtest(AR1, np.log(y))
    assert_allclose([found.mean, found.upper], np.exp([logs.mean, logs.upper]))
    assert_allclose(found.mae, np.abs(y[90:] - found.mean[:, 0]).mean())


def test_later_values_are_checked_as_append_checks_them():
    y = np.where(np.arange(100) == 95, 0, np.exp(Y / 9))
    with pytest.raises(ValueError, match=r"positive.*position 95"):
        jt.backtest(AR1, y, transform="log", refit=None)
    with pytest.warns(jt.SeriesWarning, match="1 of 2 series.*4 of 20 origins: 1 not positive"):
        found = jt.backtest(AR1, [y, y + 1], transform="log", refit=None)
    assert np.isnan(found.mean[..., 0]).sum(axis=1).tolist() == [4, 0]
    assert found.fits.status[6:10].tolist() == ["not positive"] * 4


def test_one_outage_does_not_pad_the_other_series():
    outage = np.concatenate([Y[:99], np.full(1000, np.nan), Y[:1]])
    peaks = []
    for last in (outage, Y, outage):
        tracemalloc.start()
        found = jt.backtest(AR1, [Y] * 499 + [last], origins=2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One table of every origin by the outage's length would take 8 MB.
    assert peaks[2] < peaks[1] + 8e6
    assert_allclose(found.mean[-1, :, 0], found.fits.coef["mean"][-2:])


def test_a_gap_at_the_origin_does_not_shift_the_steps():
    series = pd.Series(with_gaps(Y, 96, 97), pd.date_range("2000", periods=100, freq="MS"))
    found = jt.backtest(AR1, series, steps=1, origins=4)
    assert_allclose(found.mean[:3, 0], jt.fit(AR1, Y[:96], cov=None).forecast(3).mean)
    assert found.to_frame().ds.tolist() == series.index[96:].tolist()
    assert_allclose(found.mae, np.abs(found.errors[2:]).mean())


def test_too_many_origins():
    with pytest.raises(ValueError, match="fewer origins"):
        jt.backtest(AR1, Y, origins=100)


RETURNS = arma_series(2, 100) * np.where(np.arange(100) > 85, 3, 1)
# With so long a memory, the variance at an origin still depends on how it started.
SLOW = {"fixed": {"alpha1": 0.01, "beta1": 0.98, "omega": 0.02, "mean": 0.0}}


@pytest.mark.parametrize(
    ("model", "y", "exog", "options", "window"),
    [
        (AR1, with_gaps(Y, 83, 84, 96), X, {}, None),
        (jt.ARIMA((0, 1, 1), trend="t"), np.exp(Y / 9), X, {"transform": "auto"}, 40),
        (jt.GARCH(), with_gaps(RETURNS, 50, 92), None, SLOW, None),
        (jt.ARFIMA(), with_gaps(Y, 92), None, {"fixed": {"d": 0.3}}, None),
    ],
)
def test_one_pass_equals_the_first_fit_applied_to_each_past(
    model, y, exog, options, window, monkeypatch
):
    monkeypatch.setattr("jaxts.forecasting.past_origins._FEW_POINTS", 0)
    found = jt.backtest(
        model, y, exog, steps=3, origins=18, refit=None, window=window, fit_options=options
    )
    start = found.origins[0] - (window or found.origins[0])
    for i, origin in enumerate(found.origins):
        last = np.flatnonzero(~np.isnan(y[:origin]))[-1] + 1
        past, future = (None, None) if exog is None else (X[start:last], X[last : origin + 3])
        ahead = found.fits[0].apply(y[start:last], past).forecast(origin - last + 3, future)
        assert_allclose([found.mean[i], found.upper[i]], [ahead.mean[-3:], ahead.upper[-3:]], 1e-9)


def test_memory_and_passes_do_not_grow_with_the_origins(monkeypatch):
    y, points, block = arma_series(3, 5000, [0.6]), [], Panel.block

    def counting(panel, indices, *shape):
        points.append(panel.lengths[indices].sum())
        return block(panel, indices, *shape)

    monkeypatch.setattr(Panel, "block", counting)
    jt.backtest(AR1, y, origins=2000, steps=6, refit=None)
    assert sum(points) == 3000 - 5 + 5000 - 6
    tracemalloc.start()
    found = jt.backtest(AR1, y, origins=2000, steps=6, refit=None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A copy of each origin's past would take 64 MB.
    assert peak < 8e6
    ar, mean = (found.fits.coef[name][0] for name in ("ar1", "mean"))
    assert_allclose(found.mean, mean + np.outer(y[found.origins - 1] - mean, ar ** np.arange(1, 7)))


@pytest.mark.parametrize(
    "held", [[0.1, 0.9], {"b": 0.9, "a": 0.1}, pd.Series({"b": 0.9, "a": 0.1})]
)
def test_each_series_holds_its_own_value(held):
    frame = pd.DataFrame({"a": Y, "b": X})
    found = jt.backtest(AR1, frame, origins=2, fit_options={"fixed": {"ar1": held, "mean": 0}})
    assert_allclose(found.mean[..., 0], [0.1 * Y[97:99], 0.9 * X[97:99]])


def test_each_series_has_its_own_start():
    expected = jt.backtest(AR1, [Y, X], origins=3).mean
    for init in (AR1.params(ar=[[0.1], [0.9]]), AR1.params(ar=[0.5]), {"ar1": [0.1, 0.9]}):
        found = jt.backtest(AR1, [Y, X], origins=3, fit_options={"init": init})
        assert_allclose(found.mean, expected, atol=1e-4)
    with pytest.raises(ValueError, match="one for each series"):
        jt.backtest(AR1, [Y, X], origins=3, fit_options={"init": {"ar1": [0.1] * 6}})


@pytest.mark.parametrize("levels", ["ab", "ba"])
def test_windows_do_without_a_level_that_comes_later(levels):
    late = np.arange(100) >= 94
    frame = pd.DataFrame({"y": Y + 5 * late, "kind": pd.Categorical([levels[x] for x in 1 * late])})
    with pytest.warns(jt.SeriesWarning, match=r"5 of 10 origins were fitted without.*kind") as seen:
        found = jt.backtest(AR1, frame.y, frame[["kind"]])
    assert len(seen) == 1 and "from 10 origins with" in found.summary()
    assert np.isnan(found.fits.coef["kind[b]"]).tolist() == [True] * 5 + [False] * 5
    assert_allclose(found.mean[:5], jt.backtest(AR1, frame.y).mean[:5], atol=1e-5)
    assert_allclose(found.mean[5:], jt.backtest(AR1, frame.y, frame[["kind"]], origins=5).mean)


def test_a_regressor_that_is_always_idle_is_refused():
    with pytest.raises(ValueError, match="A regressor is zero"):
        jt.backtest(AR1, Y, np.ones(100))


def test_the_summary_counts_what_was_scored():
    assert "from 8 origins (of 10)" in jt.backtest(AR1, with_gaps(Y, 93, 94)).summary()
    with pytest.warns(jt.SeriesWarning):
        text = jt.backtest(AR1, [Y, Y[:10], np.nan * Y]).summary()
    assert "from 7 to 10 origins (of 10)" in text and "over 2 series (of 3)" in text


def test_several_levels_equal_a_backtest_for_each():
    options = {"steps": 3, "origins": 5, "stride": 2}
    found = jt.backtest(AR1, Y, X, level=[0.95, 0.5], **options)
    assert found.level == (0.5, 0.95)
    for level in found.level:
        alone = jt.backtest(AR1, Y, X, level=level, **options)
        assert_allclose([found.lower[level], found.upper[level]], [alone.lower, alone.upper])
        assert_array_equal(found.coverage[level], alone.coverage)
        assert_allclose(found.to_frame()[f"lower_{100 * level:g}"], alone.lower.ravel())
        for test in (jt.kupiec, jt.christoffersen):
            assert test(found, level=level).statistic == test(alone).statistic
    assert "coverage_50" in str(found.summary()) and "50% and 95%" in str(found.summary())
    assert jt.plots.backtest(found, "coverage").get_legend_handles_labels()[1] == ["50%", "95%"]
    with pytest.raises(ValueError, match=r"pass level=0.5 or level=0.95"):
        jt.kupiec(found)
