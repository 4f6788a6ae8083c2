import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxts as jt
from tests.oracles import arma_series

AR1 = jt.ARIMA((1, 0, 0))
MONTHS = pd.date_range("2001", periods=126, freq="MS")
WIDE = pd.DataFrame({name: arma_series(i, 126, [0.6]) for i, name in enumerate("ab")}, MONTHS)
LONG = WIDE.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")


@pytest.fixture(scope="module")
def fit():
    return jt.fit(AR1, WIDE[:120])


def test_several_levels(fit):
    found = fit.forecast(3, level=[0.95, 0.8, 0.975])
    names = [f"{end}_{level}" for level in (80, 95, 97.5) for end in ("lower", "upper")]
    assert list(found.to_frame().columns[2:]) == ["mean", "stderr", *names]
    for level in (0.8, 0.95):
        assert found.lower[level].equals(fit.forecast(3, level=level).lower)
    assert_allclose(found.upper[0.8] - found.mean, 1.2815515655446004 * found.stderr)
    assert "80% and 95% and 97.5%" in found.summary()
    for level in ([], [0.8, 0.8], [80, 95]):
        with pytest.raises(ValueError, match="level must"):
            fit.forecast(3, level=level)


def test_until_a_time(fit):
    for until in ("2011-04", MONTHS[123], np.datetime64("2011-04-30"), MONTHS[123].date(), 201104):
        assert fit.forecast(until=until).mean.equals(fit.forecast(4).mean)
    ragged = fit.apply(LONG[MONTHS[120] > LONG.ds][:-2])
    found, whole = ragged.forecast(until=MONTHS[121]).to_frame(), ragged.forecast(4).to_frame()
    assert found.equals(whole[MONTHS[121] >= whole.ds].reset_index(drop=True)) and len(found) == 6
    with pytest.raises(ValueError, match="comes before the first time"):
        fit.forecast(until="2010-12-15")
    with pytest.raises(ValueError, match="needs data that have times"):
        fit.apply(WIDE.to_numpy().T).forecast(until="2011-04")
    with pytest.raises(TypeError, match="either steps, or until"):
        fit.forecast(3, until="2011-04")


def test_accuracy_is_matched_by_id_and_time(fit):
    forecast = fit.forecast(6, level=0.5)
    errors = (WIDE[120:] - forecast.mean).to_numpy()
    inside = (forecast.lower <= WIDE[120:]) & (WIDE[120:] <= forecast.upper)
    mae, scale = abs(errors).mean(0), WIDE[:120].diff().abs().mean()
    expected = np.sqrt((errors**2).mean(0)), mae, mae / scale, inside.mean()
    for actual in (
        WIDE[["b", "a"]][::-1],
        LONG[::-1],
        pl.from_pandas(LONG),
        WIDE[120:].to_numpy().T,
    ):
        found = forecast.accuracy(actual)
        assert_allclose([found.rmse, found.mae, found.mase, found.coverage], expected)
    assert found.to_frame().unique_id.tolist() == ["a", "b"]
    part = fit["b"].forecast(6).accuracy(WIDE[122:125], period=12)
    assert part.nobs == 3
    assert_allclose(part.mase, abs(errors[2:5, 1]).mean() / WIDE.b[:120].diff(12).abs().mean())
    shares = fit.forecast(6, level=[0.5, 0.9]).accuracy(WIDE).to_frame()
    assert_array_equal(shares.coverage_50, inside.mean())


def test_outcomes_that_do_not_match(fit):
    forecast = fit.forecast(6)
    with pytest.raises(ValueError, match="no value for any"):
        forecast.accuracy(WIDE[:120])
    with pytest.raises(ValueError, match="5 outcomes for 6 steps"):
        forecast.accuracy(WIDE[121:].to_numpy().T)
    with pytest.warns(jt.SeriesWarning, match="1 of 2 series have no outcome"):
        assert np.isnan(forecast.accuracy(WIDE[["b"]]).rmse).tolist() == [True, False]


def test_accuracy_is_differentiable(x64):
    def loss(ar):
        forecast = jt.forecast(AR1, AR1.params(ar=ar), jnp.array([1.0, 2.0]), steps=2)
        return forecast.accuracy(jnp.array([3.0, jnp.nan])).rmse

    assert_allclose(jax.value_and_grad(loss)(0.5), [2, -2])
