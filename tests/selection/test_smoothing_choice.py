"""`auto_ets`, against separate fits and R."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxts as jt

RANDOM = np.random.default_rng(0)
TIME, PATTERN = np.arange(60), np.resize([1.3, 1.0, 0.6, 1.1], 60)
GROWING = (20 + 2 * TIME) * PATTERN * np.exp(0.03 * RANDOM.normal(size=60))
SEASONAL = 10 * (PATTERN - 1) + RANDOM.normal(size=60)
WALK = RANDOM.normal(size=40).cumsum()


@pytest.fixture(scope="module")
def fits():
    batch = [GROWING, SEASONAL, WALK, GROWING[:7], np.full(12, 5.0), [1.0, np.inf, 2, 3, 4]]
    with pytest.warns(jt.SeriesWarning, match="1 infinite value"):
        return jt.auto_ets(batch, period=4)


def test_each_series_gets_its_own_kind(fits):
    names = [str(model) for model in fits.model[:3]]
    assert names == ["ETS(M,A,M)[4]", "ETS(A,N,A)[4]", "ETS(A,N,N)"]
    assert [len(fit.candidates) for fit in fits][:4] == [15, 6, 6, 6]
    assert fits.status.tolist()[4:] == ["constant", "infinite value"]
    assert np.isnan(fits.coef["gamma"][2]) and np.isnan(fits.components().mean["season4"][2]).all()
    ahead = fits[:5].forecast(4)
    assert_allclose(ahead.mean[0], (140 + 2 * np.arange(4)) * PATTERN[:4], 0.03)
    assert_allclose([ahead.mean[4], ahead.stderr[4]], [[5] * 4, [0] * 4])


def test_the_choice_has_the_least_score_and_is_its_models_own_fit(fits):
    fit, table = fits[0], fits[0].candidates.to_frame()
    assert table["reason"][table["score"].idxmin()] == "chosen"
    assert_allclose(table["score"].min(), fit.aicc)
    alone = jt.fit(fit.model, GROWING)
    assert_allclose(fit.loglik, alone.loglik, atol=1e-6)
    assert_allclose(list(fit.stderr.values()), list(alone.stderr.values()), 1e-3)
    assert_allclose(jt.loglik(fit.model, fit.params, GROWING), fit.loglik)


def test_the_likelihood_and_the_intervals_are_rs_at_its_estimates(r):
    code = """m <- ets(ts(y, frequency = 4), "MAM", damped = FALSE); f <- forecast(m, 9, level = 95)
        c(m$par, mean(m$residuals^2), m$sigma2, m$loglik, f$upper - f$mean, f$mean)"""
    found, model = r(code, ["forecast"], y=GROWING), jt.ETS("mul", "add", "mul", 4)
    # R lists the seasons from the last back, and leaves out the first.
    seasons, (mean_square, sigma2, loglik) = found[5:8], found[8:11]
    vector = [*found[:5], 4 - seasons.sum(), *seasons[:0:-1]]
    own = jt.loglik(model, model.unflatten(np.append(vector, mean_square)), GROWING)
    assert_allclose(own, loglik - 30 * (np.log(2 * np.pi / 60) + 1), 1e-9)
    ahead = jt.forecast(model, model.unflatten(np.append(vector, sigma2)), GROWING, 9)
    assert_allclose([ahead.upper - ahead.mean, ahead.mean], found[11:].reshape(2, 9), 1e-4)


def test_a_backtest_chooses_at_each_origin():
    test = jt.backtest(jt.auto_ets, GROWING, steps=2, origins=2, period=4)
    assert_allclose(test.mean[0], jt.auto_ets(GROWING[:57], period=4, cov=None).forecast(2).mean)


def test_a_dask_frame_gives_the_local_choice(fits):
    frame = pd.DataFrame({"a": GROWING, "b": SEASONAL}).melt(ignore_index=False)
    frame = frame.reset_index().set_axis(["ds", "unique_id", "y"], axis=1)
    lazy = jt.auto_ets(dd.from_pandas(frame, 2), period=4).persist()
    assert_allclose(lazy.to_frame().compute().sort_values("unique_id")["loglik"], fits.loglik[:2])
    parts = lazy.components().compute().sort_values(["unique_id", "ds"])
    assert_allclose(parts["season4"], np.ravel(fits[:2].components().mean["season4"]), atol=1e-6)


def test_an_exact_pattern_is_continued():
    fit = jt.auto_ets(10 * PATTERN, period=4)
    assert (str(fit.model), fit.status) == ("ETS(A,N,A)[4]", "exact fit")
    assert_allclose(fit.forecast(4).mean, 10 * PATTERN[:4])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (GROWING, {"period": 52.18}, "period"),
        (GROWING, {"max_beta": 2}, "max_beta"),
        (GROWING, {"criterion": "mase"}, "criterion"),
        (GROWING[:3], {}, "needs 4 or more"),
    ],
)
def test_bad_calls_are_explained(y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.auto_ets(y, **options)
