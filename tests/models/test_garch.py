import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import jaxts as jt
from jaxts.backend import on_numpy
from jaxts.models import shocks
from tests.oracles import assert_printed, central_differences, conditional_residuals

PLAIN, HEAVY = jt.GARCH(), jt.GARCH(shocks="t")
FULL = jt.GARCH(2, 1, mean=jt.ARIMA((1, 1, 1), trend="t"), shocks="t", leverage=True)
TRUTH = {"ar": 0.6, "ma": -0.2, "alpha": [0.05, 0.03], "gamma": [0.1, -0.02], "beta": 0.8}
TRUTH |= {"nu": 6.0, "drift": 0.1, "slopes": 2.0, "omega": 0.2}


def returns(seed, size, omega=0.05, alpha=0.1, beta=0.85, nu=None):
    random, values, variance = np.random.default_rng(seed), [], 1.0
    shocks = random.normal(size=size + 300)
    if nu:
        shocks = random.standard_t(nu, size + 300) * (1 - 2 / nu) ** 0.5
    for shock in shocks:
        values.append(variance**0.5 * shock)
        variance = omega + alpha * values[-1] ** 2 + beta * variance
    return np.array(values[300:])


Y, X = returns(0, 700, nu=6), np.random.default_rng(1).normal(size=(704, 1))
LEVELS = signal.lfilter([1, -0.2], [1, -1.6, 0.6], Y) + 2 * X[:700, 0]


def by_hand(params, steps=0):
    """FULL's shocks and their variances, with those of the next steps."""
    mean = FULL.mean.params(ar=params.ar, ma=params.ma, drift=params.drift)
    shocks = conditional_residuals(FULL.mean, mean, LEVELS - X[:700] @ params.slopes)
    start = np.mean(shocks**2)
    squares, falls, variances = [start] * 2, [start / 2] * 2, [start]
    for shock in [*shocks, *[None] * steps]:
        news = params.alpha @ squares[:-3:-1] + params.gamma @ falls[:-3:-1]
        variances.append(params.omega + news + params.beta[0] * variances[-1])
        squares.append(variances[-1] if shock is None else shock**2)
        falls.append(squares[-1] * (0.5 if shock is None else shock < 0))
    return shocks, np.array(variances[1:])


def loglik_by_hand(vector):
    params = FULL.unflatten(vector)
    shocks, variances = by_hand(params)
    scale = np.sqrt(variances * (1 - 2 / params.nu))
    return stats.t.logpdf(shocks, params.nu, scale=scale).sum()


def test_the_likelihood_and_its_gradient(x64):
    vector = FULL.flatten(FULL.params(**TRUTH))
    both = jax.jit(
        jax.value_and_grad(lambda x: jt.loglik(FULL, FULL.unflatten(x), LEVELS, X[:700]))
    )
    value, gradient = both(vector)
    assert_allclose(value, loglik_by_hand(vector), rtol=1e-11)
    assert_allclose(gradient, central_differences(loglik_by_hand, vector), rtol=1e-5, atol=1e-5)
    for change in ({"alpha": [-0.01, 0.1]}, {"gamma": [-0.06, 0]}, {"beta": -0.1}, {"nu": 2}):
        assert jt.loglik(FULL, FULL.params(**TRUTH | change), LEVELS, X[:700]) == -np.inf


def test_forecasts_carry_the_variance_and_the_tails():
    params = FULL.params(**TRUTH)
    ahead = jt.forecast(FULL, params, LEVELS, X[:700], 4, future_exog=X[700:], level=0.99)
    variances = by_hand(params, 4)[1][-4:]
    psi = signal.lfilter([1, -0.2], [1, -1.6, 0.6], [1, 0, 0, 0])
    assert_allclose(ahead.volatility**2, variances)
    assert_allclose(ahead.stderr**2, np.convolve(psi**2, variances)[:4])
    assert_allclose(ahead.upper - ahead.mean, stats.t.ppf(0.995, 6) * (4 / 6) ** 0.5 * ahead.stderr)


@pytest.mark.parametrize("probability", [1e-6, 0.025, 0.5, 0.9])
def test_students_distribution(probability):
    nu = np.array([2.01, 2.5, 4, 30, 1e3, 1e6])
    scale = np.sqrt(1 - 2 / nu)
    expected = stats.t.ppf(probability, nu) * scale
    assert_allclose(shocks.t_quantile(nu, probability), expected, rtol=1e-4, atol=1e-12)


def test_the_accepted_benchmark(book):
    y = book("dem2gbp.txt")
    fit, heavy = jt.fit(PLAIN, y), jt.fit(HEAVY, y)
    assert_printed(
        [*fit.coef.values(), fit.loglik], "0.15313 0.80597 -0.0061904 0.010761 -1106.608"
    )
    assert_allclose([*fit.stderr.values()], [0.0264, 0.0334, 0.00846, 0.00284], rtol=0.01)
    assert_printed(fit.forecast(3).volatility, "0.38340 0.38954 0.39535")
    assert_printed(
        [*heavy.coef.values(), heavy.loglik], "0.1244 0.8847 4.118 0.00225 0.00232 -989.408"
    )
    assert heavy.status == "converged" and "persistence is 1.009" in heavy.message
    assert heavy.sigma2 == np.inf


def test_arch_agrees_given_the_same_start():
    model = jt.GARCH(mean=jt.ARIMA((1, 0, 0)), shocks="t", leverage=True)
    fit = jt.fit(model, Y, cov="sandwich")
    start = np.nanmean(fit.residuals**2)
    found = arch_model(Y, mean="AR", lags=1, o=1, dist="t").fit(
        disp="off", backcast=start, tol=1e-12
    )
    ours = [fit.coef[x] for x in ("ar1", "omega", "alpha1", "gamma1", "beta1", "nu")]
    errors = [fit.stderr[x] for x in ("ar1", "omega", "alpha1", "gamma1", "beta1", "nu")]
    assert_allclose(fit.loglik, found.loglikelihood, atol=1e-3)
    assert_allclose([fit.constant, *ours], found.params, rtol=5e-3, atol=1e-3)
    assert_allclose(errors, found.std_err[1:], rtol=0.02)
    assert_allclose(fit.volatility, found.conditional_volatility, rtol=2e-3)
    assert_allclose(fit.r2, found.rsquared, atol=1e-3)
    assert fit.ljung_box(10).df == 9
    assert_allclose(jt.godfrey(fit, 8).statistic, fit.ljung_box(8).statistic, rtol=0.3)


def test_simulated_parameters_are_recovered_with_true_intervals():
    truth = HEAVY.params(alpha=[[0.12]] * 200, beta=0.8, nu=6, mean=0.05, omega=0.08)
    y = jt.simulate(HEAVY, truth, 0, 1501)
    assert y.var() == pytest.approx(1, rel=0.05) and y[:, 0].var() > 0.6
    fit = jt.fit(HEAVY, y[:, :-1])
    for (name, ends), value in zip(fit.conf_int().items(), HEAVY.flatten(truth)[0], strict=True):
        assert np.median(fit.coef[name]) == pytest.approx(value, rel=0.15)
        assert 0.89 < np.mean((ends[:, 0] < value) & (value < ends[:, 1])) < 0.995


def test_units_and_awkward_series():
    noise = np.random.default_rng(5).normal(size=(6, 700))
    halted, sticky = np.where(np.arange(700) < 600, Y, 0), np.where(np.abs(Y) < 0.7, 0, Y)
    with pytest.warns(jt.SeriesWarning, match="1 no data"):
        fit = jt.fit(HEAVY, [Y, Y / 100, [np.nan], np.ones(50), halted, sticky, *noise])
    scales = [1, 1, 1, 100, 1e4]
    assert_allclose(HEAVY.flatten(fit[1].params) * scales, HEAVY.flatten(fit[0].params), rtol=1e-6)
    assert fit.status[:4].tolist() == ["converged", "converged", "no data", "constant"]
    assert (fit[3].forecast(900).upper == 1).all()
    assert fit.status[4] == "vanishing variance" and not fit.ok[4:6].any()
    assert_array_equal(np.isfinite(fit.forecast(5).upper).all(axis=1), fit.status != "no data")
    no_news, thin = fit.coef["alpha1"][6:] < 1e-5, fit.coef["nu"][6:] > 200
    assert no_news.any() and thin.any() and set(fit.status[6:][no_news | thin]) == {"boundary"}
    assert np.isnan([*fit.stderr["beta1"][6:][no_news], *fit.stderr["nu"][6:][thin]]).all()
    for one in (fit[index] for index in range(4, 12) if fit.status[index] == "boundary"):
        lacking = [name for name, error in one.stderr.items() if np.isnan(error)]
        assert f"No stderr for {', '.join(lacking)}: " in repr(one)
    assert (fit.loglik[6:] > stats.norm.logpdf(noise.T, 0, noise.std(axis=1)).sum(0) - 0.01).all()


def test_the_search_finds_the_highest_peak_of_a_weak_effect():
    y = np.array([returns(seed, 700, 0.1, 0.03, 0.7, nu=5) for seed in range(100)])
    fit = jt.fit(PLAIN, y)
    theirs = [
        arch_model(x, rescale=False).fit(
            disp="off", starting_values=[0, 0.8 * x.var(), 0.1, 0.1], show_warning=False
        )
        for x in y
    ]
    params = PLAIN.unflatten(
        np.roll([found.params for found in theirs], -2, axis=1).clip([0, 0, -np.inf, 0])
    )
    assert (fit.loglik > jt.loglik(PLAIN, params, y) - 0.01).all()


def test_every_start_is_new():
    for model in (PLAIN, jt.GARCH(2, 2, leverage=True, shocks="t")):
        with on_numpy():
            starts = [
                model.initial_values(None, i, 30, np.ones(model.layout.dynamic_size))
                for i in range(30)
            ]
        assert len(np.unique(starts, axis=0)) == 30


def test_an_omega_of_zero_is_riskmetrics():
    y, params = Y / 100, PLAIN.params(omega=0, alpha=0.06, beta=0.94)
    squares = pd.Series([np.mean(y**2), *y**2])
    deviations = np.sqrt(squares.ewm(alpha=0.06, adjust=False).mean().to_numpy())
    assert_allclose(jt.forecast(PLAIN, params, y, 3).stderr, deviations[-1])
    assert_allclose(jt.loglik(PLAIN, params, y), stats.norm.logpdf(y, 0, deviations[:-1]).sum())


def test_the_constant_gives_the_mean():
    model = jt.GARCH(mean=jt.ARIMA((1, 0, 0)), shocks="t")
    assert model.params(ar=0.75, constant=2).mean == 8


def test_alpha_is_on_the_boundary_where_a_held_gamma_stops_it():
    shocks = np.random.default_rng(2).normal(size=701)
    calm_after_falls = shocks[1:] * np.where(shocks[:-1] < 0, 0.5, 1.5)
    fit = jt.fit(jt.GARCH(leverage=True), calm_after_falls, fixed={"gamma1": -0.9})
    assert fit.coef["alpha1"] == pytest.approx(0.9)
    assert fit.status == "boundary" and np.isnan(fit.stderr["alpha1"])


def test_a_held_gamma_and_mle_under_jit(x64):
    fit = jt.fit(PLAIN, Y)
    model = jt.GARCH(leverage=True)
    held = jax.jit(jax.vmap(lambda gamma: jt.mle(model, Y, fixed={"gamma1": gamma})))
    found = held(jnp.array([0.0, -0.5]))
    assert_allclose([found.loglik[0], found.params.omega[0]], [fit.loglik, fit.coef["omega"]])
    assert found.params.alpha[1, 0] >= 0.5 and found.loglik[1] < fit.loglik


def test_it_works_wherever_a_model_does(tmp_path):
    y = pd.Series(Y, pd.bdate_range("2020", periods=700), name="$r$")
    fit = jt.fit(HEAVY, y[:690])
    fit.save(tmp_path / "fit.npz")
    later = jt.load(tmp_path / "fit.npz").append(y[690:])
    assert later.model == HEAVY and "persistence" in later.summary()
    assert_allclose(later.volatility[690:691], fit.forecast(1).volatility, rtol=1e-6)
    assert_allclose(later.residuals / later.volatility, later.standardized_residuals)
    test = jt.backtest(HEAVY, y, origins=10, refit=None)
    assert_allclose(test.stderr[:, 0], later.volatility[690:], rtol=1e-6)
    paths, ahead = fit.simulate(5, paths=40_000), fit.forecast(5)
    assert_allclose(paths.std(axis=0), ahead.stderr, rtol=0.03)
    assert_allclose(np.quantile(paths[:, 0], 0.025), ahead.lower.iloc[0], rtol=0.04)
    ax = jt.plots.volatility(fit, 5)
    assert_allclose(ax.lines[2].get_ydata(), ahead.volatility)
    assert jt.plots.diagnostics(fit)[1].get_title() == "Quantiles of the shocks"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.fit(PLAIN, Y, method="exact"), "no exact likelihood"),
        (lambda: jt.smooth(PLAIN, PLAIN.params(), Y), "linear Gaussian"),
        (lambda: jt.simulate(PLAIN, PLAIN.params(alpha=-0.1), 0, 9), "no negative weight"),
        (lambda: jt.fit(HEAVY, Y, fixed={"nu": 2}), "nu is over 2"),
        (lambda: jt.fit(PLAIN, [Y, Y], fixed={"beta1": [0.5, -0.1]}), "beta1 is out of range"),
        (lambda: jt.fit(FULL, Y, fixed={"alpha2": 0.1, "gamma2": -0.2}), "sum with its gamma"),
        (lambda: jt.GARCH(0, 1), "p must be at least 1"),
        (lambda: jt.GARCH(shocks="student"), "shocks must be one of"),
        (lambda: jt.GARCH(mean=(1, 0, 0)), "must be an ARIMA"),
    ],
)
def test_what_cannot_be_done_says_why(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
