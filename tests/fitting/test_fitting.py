import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxts as jt
from tests.oracles import Dense, arma_series, central_differences, conditional_residuals, with_gaps

ARMA11, AR1 = jt.ARIMA((1, 0, 1)), jt.ARIMA((1, 0, 0))
AIRLINE, DRIFT = jt.ARIMA((0, 1, 1), (0, 1, 1, 12)), jt.ARIMA((1, 1, 0), trend="t")
Y = 2 + arma_series(0, 200, [0.6], [0.3])
X = np.random.default_rng(1).normal(size=(200, 2))


def assert_dense_maximum(fit, y, exog=None):
    def value(vector):
        return Dense(fit.model, fit.model.unflatten(vector), y, exog).loglik()

    vector = fit.model.flatten(fit.params)
    assert_allclose(fit.loglik, value(vector), rtol=1e-10)
    assert_allclose(central_differences(value, vector), 0, atol=1e-5)
    hessian = central_differences(lambda x: central_differences(value, x, 1e-4), vector, 1e-4)
    assert_allclose(np.linalg.inv(fit.cov), -hessian, rtol=1e-3, atol=1e-3)


def test_regression_with_arma_errors_is_the_dense_maximum():
    y = (Y + X @ [3, -1])[:80]
    fit = jt.fit(ARMA11, y, X[:80])
    assert_dense_maximum(fit, y, X[:80])
    assert (fit.status, fit.ok, fit.nobs) == ("converged", True, 80)
    assert list(fit.coef) == ["ar1", "ma1", "mean", "x1", "x2", "sigma2"]
    criteria = np.array([fit.aic, fit.aicc, fit.bic, fit.hq]) + 2 * fit.loglik
    assert_allclose(criteria, [12, 12 + 84 / 73, 6 * np.log(80), 12 * np.log(np.log(80))])
    assert_allclose(fit.fitted + fit.residuals, y)


def test_a_gap_costs_one_observation():
    y = with_gaps(Y[:80].cumsum(), 1, 40)
    fit = jt.fit(DRIFT, y)
    assert_dense_maximum(fit, y)
    assert fit.nobs == 77
    assert_allclose(fit.smooth().mean, Dense(DRIFT, fit.params, y).conditional()[0])


def test_conditional_fit_minimises_the_sum_of_squares():
    fit = jt.fit(ARMA11, Y, method="conditional")
    best = optimize.least_squares(
        lambda x: conditional_residuals(ARMA11, ARMA11.unflatten(np.append(x, 1)), Y),
        [0.5, 0, 0],
        xtol=1e-14,
        ftol=1e-14,
    )
    assert_allclose(ARMA11.flatten(fit.params), [*best.x, 2 * best.cost / 199], atol=1e-6)
    assert fit.nobs == 199
    with pytest.raises(ValueError, match="has gaps"):
        jt.fit(ARMA11, with_gaps(Y, 9), method="conditional")


def test_fixed_values_leave_the_hessian_and_the_count():
    fit = jt.fit(
        ARMA11, [Y, Y], X, fixed={"ma1": [0.1, 0.5], "x2": 0.2, "sigma2": 1.5}, init={"ar1": -0.5}
    )[1]

    def value(x):
        return Dense(
            ARMA11, ARMA11.params(ar=x[0], ma=0.5, mean=x[1], beta=[x[2], 0.2], sigma2=1.5), Y, X
        ).loglik()

    free = np.array([fit.coef[name] for name in ("ar1", "mean", "x1")])
    assert_allclose(central_differences(value, free), 0, atol=1e-5)
    assert_allclose([fit.loglik, fit.aic], [value(free), 6 - 2 * value(free)])
    assert [fit.coef[name] for name in ("ma1", "x2", "sigma2")] == [0.5, 0.2, 1.5]
    assert not fit.cov[[1, 4, 5]].any()
    assert "fixed" in fit.summary()


def test_every_window_of_a_random_walk_is_finite_or_failed():
    windows = np.lib.stride_tricks.sliding_window_view(arma_series(2, 400).cumsum(), 30)
    fit = jt.fit(jt.ARIMA((5, 0, 0)), windows)
    assert fit.ok.all() and np.isfinite(fit.loglik).all()


def test_the_ma_boundary_is_flagged_and_still_forecasts():
    noise = np.random.default_rng(0).normal(size=(40, 201))
    fit = jt.fit(jt.ARIMA((0, 0, 1), trend="n"), np.diff(noise))
    grid = [
        jt.loglik(fit.model, fit.params.replace(ma=[ma]), np.diff(noise))
        for ma in np.linspace(-1, -0.9, 21)
    ]
    assert (fit.loglik > np.max(grid, axis=0) - 1e-8).all()
    pinned = fit.coef["ma1"] < -0.999
    assert pinned.any() and (fit.coef["ma1"] >= -1).all() and (fit.coef["ma1"] < -0.9).all()
    assert (fit.status[pinned] == "boundary").all() and np.isnan(fit.stderr["ma1"][pinned]).all()
    assert fit.ok.all() and np.isfinite(fit.forecast(3).upper).all()
    lower, upper = fit[int(np.argmax(pinned))].conf_int(method="profile", names="ma1")["ma1"]
    assert lower == pytest.approx(-1, abs=1e-5) and -1 < upper < -0.85


def test_cancelling_roots_have_no_standard_errors():
    fit = jt.fit(ARMA11, np.random.default_rng(3).normal(size=(40, 300)))
    flagged = fit.status == "cancelling roots"
    assert flagged.any() and (flagged | (fit.status == "boundary")).mean() > 0.9
    assert (
        np.isnan(fit.stderr["ar1"][flagged]).all()
        and np.isfinite(fit.stderr["mean"][flagged]).all()
    )


def test_awkward_short_series_score_no_lower_than_nested_models():
    rising = np.cumsum(np.random.default_rng(4).uniform(0.5, 1.5, (12, 33)), axis=1)
    for data, order, trend in ((rising, (4, 1), "c"), (np.diff(rising)[:, :18], (0, 5), "c")):
        fit = jt.fit(jt.ARIMA((order[0], 0, order[1]), trend=trend), data, cov=None)
        nested = jt.order_table(data, *order).loglik.reshape(12, -1)[:, :-1]
        assert (fit.loglik > nested.max(axis=1) - 1e-3).all()


def test_degenerate_series():
    constant = jt.fit(ARMA11, [7] * 20)
    assert (constant.status, constant.ok) == ("constant", True)
    assert_allclose([constant.forecast(2).mean, constant.forecast(2).upper], 7)
    line = jt.fit(DRIFT, np.arange(1, 11))
    assert line.status == "exact fit" and "exact fit" in line.summary()
    assert_allclose(line.forecast(3).mean, [11, 12, 13])
    assert jt.fit(DRIFT, 1e6 + 0.1 * np.arange(50)).status == "exact fit"
    spike = jt.fit(ARMA11, np.eye(1, 141, 70)[0])
    assert np.isfinite([*spike.forecast(3).upper, spike.loglik]).all()


def test_units_change_nothing():
    y = Y + X @ [3, -1]
    fit = jt.fit(ARMA11, [y, 1e8 * y, 1e-8 * y, y + 1e6, y], [X, X, X, X, X * [1e6, 1]])
    for name in ("ar1", "ma1", "x1"):
        ratios = fit.coef[name] / fit.stderr[name]
        assert_allclose(ratios, ratios[0], rtol=1e-6)
    assert_allclose(fit.coef["ar1"], fit.coef["ar1"][0], rtol=1e-8)


def test_standard_errors_match_the_asymptotic_formula():
    fit = jt.fit(jt.ARIMA((2, 0, 0)), arma_series(5, 2000, [0.5, -0.3]))
    assert_array_equal(fit.cov, fit.cov.T)
    assert np.linalg.eigvalsh(fit.cov).min() > 0
    assert_allclose([fit.stderr["ar1"], fit.stderr["ar2"]], 0.0213, atol=5e-4)


def test_mean_constant_and_drift():
    y = 50 + arma_series(6, 300, [0.9])
    fit = jt.fit(AR1, y)
    assert fit.coef["mean"] == pytest.approx(50, abs=2)
    assert fit.constant == pytest.approx(fit.coef["mean"] * (1 - fit.coef["ar1"]))
    summed = jt.fit(DRIFT, np.append(0, y.cumsum()))
    assert_allclose(
        [*summed.coef.values(), summed.loglik], [*fit.coef.values(), fit.loglik], rtol=1e-8
    )


def test_start_up_residuals_are_nan():
    errors = jt.fit(AIRLINE, 1e6 + Y.cumsum()).residuals
    assert np.isnan(errors[:13]).all() and np.abs(errors[13:]).max() < 20


@pytest.mark.parametrize(
    ("model", "column", "message"),
    [
        (ARMA11, X[:, 0], "'x2' is collinear"),
        (ARMA11, np.full(200, 3.0), "'x2' is collinear"),
        (ARMA11, with_gaps(X[:, 1], 17), "'x2' is nan in row 17"),
        (jt.ARIMA((0, 1, 0)), np.full(200, 0.1), "'x2' is collinear.*removed by differencing"),
    ],
)
def test_a_bad_regressor_is_named(model, column, message):
    with pytest.raises(ValueError, match=message):
        jt.fit(model, Y, np.column_stack([X[:, 0], column]))


def test_future_regressors():
    fit = jt.fit(ARMA11, Y, X)
    assert_allclose(fit.forecast(1, [0.5, 1.0]).mean, fit.forecast(1, {"x2": 1.0, "x1": 0.5}).mean)
    for exog, message in (
        (None, "needs exog with 3 future rows"),
        (X[:2], r"\(2, 2\).*3 future rows"),
        (with_gaps(X[:3], 1), "'x1' is not finite in row 1"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.forecast(3, exog)


def test_one_bad_series_fails_alone():
    batch = [Y, [1.0], [np.nan] * 9, np.append(Y, np.inf), ["a", "b"], Y[:90]]
    with pytest.warns(jt.SeriesWarning, match="4 of 6 series") as caught:
        fit = jt.fit(ARMA11, batch)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert list(fit.status) == [
        "converged",
        "too few points",
        "no data",
        "infinite value",
        "not numeric",
        "converged",
    ]
    assert_array_equal(np.isfinite(fit.forecast(2).mean).all(axis=1), fit.ok)
    for i in (0, 5):
        assert fit[i].coef == jt.fit(ARMA11, batch[i]).coef


def test_batch_mates_and_padding_change_nothing():
    random = np.random.default_rng(7)
    batch = [
        10 ** random.uniform(-3, 9) * arma_series(i, random.integers(30, 200), [0.3])
        for i in range(40)
    ]
    together, order = jt.fit(ARMA11, batch), random.permutation(40)
    assert_array_equal(jt.fit(ARMA11, [batch[i] for i in order]).cov, together.cov[order])
    assert_array_equal([jt.fit(ARMA11, y).loglik for y in batch], together.loglik)
    padded, plain = jt.fit(ARMA11, np.pad(Y, (3, 200), constant_values=np.nan)), jt.fit(ARMA11, Y)
    assert (
        padded.coef == plain.coef
        and padded.ljung_box(12).statistic == plain.ljung_box(12).statistic
    )
    assert_array_equal(padded.forecast(2).mean, plain.forecast(2).mean)
    assert_array_equal(padded.residuals[3:203], plain.residuals)


def test_more_starts_never_do_worse():
    noise = np.random.default_rng(8).normal(size=(60, 250))
    one, many = (jt.fit(ARMA11, noise, starts=n, cov=None).loglik for n in (1, 20))
    default = jt.fit(ARMA11, noise).loglik
    assert (
        (many > default - 1e-5).all()
        and (default > one - 1e-5).all()
        and (default > one + 0.01).any()
    )


def test_a_search_that_runs_out_says_so():
    with pytest.warns(jt.SeriesWarning, match="not converged"):
        fit = jt.fit(ARMA11, Y, starts=1, max_steps=1, cov=None)
    assert fit.status == "not converged" and fit.ok


def test_a_seasonal_difference_costs_no_state():
    y = np.tile(arma_series(9, 365), 3)[:800] + arma_series(10, 800, [0.7], [0.2])
    fit = jt.fit(jt.ARIMA((1, 0, 1), (0, 1, 0, 365)), y, cov=None)
    assert_allclose(
        fit.loglik, Dense(jt.ARIMA((1, 0, 1), trend="n"), fit.params, y[365:] - y[:-365]).loglik()
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_a_long_season_fits_in_under_a_gigabyte():
    script = """
import pathlib, jaxts as jt
model = jt.ARIMA((1, 0, 1), (0, 1, 1, 168))
fit = jt.fit(model, jt.simulate(model, model.params(ar=0.6, ma=0.2, sma=-0.5), 0, 2000))
print(fit.coef["sma1"], pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
    sma, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    assert sma == pytest.approx(-0.5, abs=0.06) and kilobytes < 1e9 / 1024


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones((500, 1)), {}, "last axis"),
        (np.ones((500, 3)), {}, "last axis"),
        (np.ones((2, 3, 50)), {}, r"shape \(2, 3, 50\)"),
        (np.ones((0, 50)), {}, "no series"),
        ([1.0, 2.0], {}, "too few points: 2.*needs 4"),
        ([], {}, "no values"),
        ([1.0, "2", 3.0], {}, "text at position 1"),
        (Y + 1j, {}, "real numbers"),
        ("sales.csv", {}, "not a str"),
        (np.append(Y, np.inf), {}, "infinite value.*position 200"),
        (Y * 1e200, {}, "overflow"),
        (np.broadcast_to(1.0, 10**7 + 1), {}, "limit of 10,000,000"),
        (Y, {"exogenous": X}, "unexpected keyword argument 'exogenous'.*exog="),
        (Y, {"exog": X[:50]}, r"needs \(200, k\)"),
        (Y, {"fixed": {"ar2": 0}}, "names 'ar2'"),
        (Y, {"fixed": {"ar1": np.nan}}, "must be finite"),
        (Y, {"cov": "robust"}, "cov must be one of"),
        (Y, {"starts": 0}, "starts must be at least 1"),
        (Y, {"transform": "log"}, "positive.*position"),
    ],
)
def test_bad_input_names_the_cause(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.fit(ARMA11, y, **options)


@pytest.mark.parametrize("enabled", [False, True])
def test_inputs_and_settings_are_untouched(enabled):
    y = Y.copy()
    with jax.enable_x64(enabled):
        before = dict(jax.config.values)
        fit = jt.fit(ARMA11, y)
        first = fit.forecast(2).mean
        assert jax.config.values == before
        assert jt.fit(ARMA11, jnp.asarray(Y, "float32")).cov.dtype == first.dtype == np.float64
    assert_array_equal(y, Y)
    y[-1] = fit.params.ar[0] = 99
    assert_array_equal(fit.forecast(2).mean, first)


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxts
assert (dict(jax.config.values), dict(os.environ)) == before
print([name for name in ("pandas", "matplotlib", "dask", "optax") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("seasonal", [None, (0, 1, 0, 4)])
def test_a_constant_after_two_differences(seasonal, tmp_path):
    lag = 4 if seasonal else 1
    y = 0.05 * np.arange(90) ** 2 + arma_series(4, 90, [0.5]).cumsum().cumsum()
    model = jt.ARIMA((1, 1 if seasonal else 2, 0), seasonal, "q")
    fit, plain = jt.fit(model, y), jt.fit(jt.ARIMA((1, 0, 0)), np.diff(y[lag:] - y[:-lag]))
    assert_allclose(
        [lag * fit.coef["drift"], fit.constant, fit.constant_stderr, fit.loglik],
        [plain.coef["mean"], plain.constant, plain.constant_stderr, plain.loglik],
        rtol=1e-5,
    )
    dense = Dense(model, fit.params, y, steps=4)
    assert_allclose(fit.loglik, dense.loglik())
    fit.save(tmp_path / "fit.npz")
    assert_allclose(jt.load(tmp_path / "fit.npz").forecast(4).mean, dense.conditional()[0][-4:])
    y[40] = np.nan
    assert_allclose(fit.apply(y).loglik, Dense(model, fit.params, y).loglik())
    assert "drift t^2/2" in fit.summary()
