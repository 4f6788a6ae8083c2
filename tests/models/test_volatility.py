"""Variances and shocks in combination, against arch, quadrature and simulation."""

import pickle

import jax
import numpy as np
import pytest
from arch import univariate
from arch.data import sp500
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxts as jt
from jaxts.backend import on_numpy
from jaxts.models.shocks import SHOCKS, Shocks
from jaxts.precision import host_float64
from tests.oracles import central_differences, with_gaps

PRICES = sp500.load()["Adj Close"]
Y = 100 * np.diff(np.log(PRICES.to_numpy()))[1800:2800]
X = np.random.default_rng(0).exponential(size=Y.size + 3)
TAILS = {"nu": 6.0, "skew": -0.3}
# Each variance's parameters in arch's order, and its own class.
VARIANCES = {
    jt.GARCH: {"omega": 0.03, "alpha": [0.02, 0.01], "gamma": [0.1, 0.04], "beta": [0.85]},
    jt.EGARCH: {"omega": 0.01, "alpha": [0.1, 0.05], "gamma": [-0.1, -0.03], "beta": [0.96]},
    jt.APARCH: {"omega": 0.03, "alpha": [0.05, 0.03], "gamma": [0.7, -0.2], "beta": [0.9]},
}
VARIANCES[jt.APARCH]["delta"] = 1.3
DENSITIES = {"normal": univariate.Normal, "t": univariate.StudentsT}
DENSITIES["skewt"] = univariate.SkewStudent
SKEWED = jt.EGARCH(shocks="skewt")


def made(kind, shocks="skewt", **options):
    model = kind(2, 1, shocks=shocks, leverage=True, **options)
    values = VARIANCES[kind] | {name: TAILS[name] for name in SHOCKS[shocks].parameters}
    return model, values


def by_arch(kind, shocks, errors):
    """The variances and the log-likelihood, from jaxts' start."""
    process, variances = getattr(univariate, kind.__name__)(2, 2, 1), np.zeros(errors.size)
    start = np.mean(errors**2)
    start = np.log(start) if kind is jt.EGARCH else start
    bounds = np.tile([1e-12, 1e12], (errors.size, 1))
    process.compute_variance(
        np.hstack([*VARIANCES[kind].values()]), errors, variances, start, bounds
    )
    tails = [TAILS[name] for name in SHOCKS[shocks].parameters]
    return variances, DENSITIES[shocks]().loglikelihood(tails, errors, variances)


@pytest.fixture(scope="module")
def skewed():
    return jt.fit(SKEWED, Y)


@pytest.mark.parametrize("shocks", SHOCKS)
@pytest.mark.parametrize("kind", VARIANCES)
def test_the_likelihood_is_archs(kind, shocks):
    model, values = made(kind, shocks, mean=jt.ARIMA((1, 1, 0)))
    expected = by_arch(kind, shocks, Y[1:] - 0.1 * Y[:-1])[1]
    levels = np.append(0, Y.cumsum())
    assert_allclose(jt.loglik(model, model.params(ar=0.1, **values), levels), expected, 1e-11)


@pytest.mark.parametrize("kind", [jt.EGARCH, jt.APARCH])
def test_fits_reach_archs_maximum_in_any_units(kind):
    model = kind(shocks="skewt")
    fit = jt.fit(model, [Y, Y / 1e4])
    theirs = univariate.arch_model(Y, vol=kind.__name__, o=1, dist="skewt").fit(disp="off").params
    names = {"mu": "mean", "eta": "nu", "lambda": "skew"}
    theirs = {names.get(x, x.split("[")[0]): value for x, value in theirs.items()}
    assert fit.loglik[0] > jt.loglik(model, model.params(**theirs), Y) - 1e-4
    assert_allclose(fit.loglik[1] - Y.size * np.log(1e4), fit.loglik[0], atol=1e-4)
    assert_allclose(1e4 * fit.volatility[1], fit.volatility[0], 1e-3)
    assert_allclose(fit.stderr["beta1"][1], fit.stderr["beta1"][0], 0.02)


@pytest.mark.parametrize("kind", VARIANCES)
def test_regressors_gaps_and_streams_follow_the_equation(kind):
    model, values = made(kind, "normal", mean=jt.ARIMA((0, 1, 0)), variance_exog="x1")
    params, y, x = model.params(var_coef=[0.05], **values), Y[:60].cumsum(), X[:63]
    # A regressor that is constant adds to omega.
    plain, _ = made(kind, "normal", mean=model.mean)
    raised = plain.params(**values | {"omega": values["omega"] + 0.1})
    assert_allclose(jt.loglik(model, params, y, 2 + 0 * y), jt.loglik(plain, raised, y))
    ahead = jt.forecast(model, params, y, x[:60], 1, future_exog=x[60:61])
    longer = np.append(y, y[-1] + 1)
    shock = jt.residuals(model, params, longer, x[:61], standardized=True)[-1]
    assert_allclose(ahead.stderr, 1 / shock, 1e-3)

    y = with_gaps(y, 20, 21, 57)
    state = jt.update(
        model, params, jt.filter_state(model, params, y[:-1], x[:59]), y[-1], x[59:60]
    )
    assert_allclose(state.loglik, jt.loglik(model, params, y, x[:60]), 1e-7)


def test_a_variance_regressor_is_recovered():
    model = jt.GARCH(variance_exog="x2")
    truth = model.params(omega=0.1, alpha=0.1, beta=0.5, var_coef=[0.4], slopes=[2.0])
    x = np.random.default_rng(1).exponential(size=(3000, 2))
    fit = jt.fit(model, jt.simulate(model, truth, 0, 3000, x), x)
    assert (np.abs(model.flatten(fit.params) - model.flatten(truth)) < 0.1).all()
    h = fit.forecast(2, [[0, 1], [0, 5]]).volatility ** 2
    coef = fit.coef
    expected = coef["omega"] + (coef["alpha1"] + coef["beta1"]) * h[0] + 5 * coef["var_x2"]
    assert_allclose(h[1], expected)


@pytest.mark.parametrize("kind", VARIANCES)
def test_forecasts_have_the_variance_of_paths(kind):
    model, values = made(kind, mean=jt.ARIMA((1, 0, 0)))
    params = model.params(ar=0.6, **values | {"nu": 12.0, "skew": -0.6})
    ahead = jt.forecast(model, params, Y[:300], steps=12)
    with host_float64():
        keys = jax.random.split(jax.random.key(0), 100_000)
        paths = jax.vmap(lambda key: jt.simulate(model, params, key, 12, after=Y[:300]))(keys)
    paths = np.asarray(paths)
    assert_allclose(ahead.stderr, paths.std(axis=0), 0.015)
    ends = ahead.lower[0], ahead.upper[0]
    assert_allclose([np.mean(paths[:, 0] < x) for x in ends], [0.025, 0.975], atol=0.0015)


@given(st.floats(2.2, 60), st.floats(-0.9, 0.9), st.floats(0.001, 0.999))
def test_the_skewed_t_has_archs_quantiles_and_tails(nu, skew, probability):
    theirs, own, params = univariate.SkewStudent(), SHOCKS["skewt"], SKEWED.params(nu=nu, skew=skew)
    end = own.quantile(params, probability)
    assert_allclose(end, theirs.ppf(probability, [nu, skew]), 1e-6, 1e-7)
    with on_numpy():
        for power in (1, 2):
            expected = theirs.partial_moment(power, float(end), [nu, skew])
            assert_allclose(own.partial_moment(params, end, power), expected, 1e-6, 1e-8)


def test_a_distribution_needs_only_its_density():
    class Logistic(Shocks):
        def log_density(self, params):
            return lambda z: np.log(exact.pdf(z))

    exact, params = stats.logistic(scale=3**0.5 / np.pi), SKEWED.params()
    with on_numpy():
        assert_allclose(Logistic().quantile(params, 0.01), exact.ppf(0.01), 1e-4)
        expected = integrate.quad(lambda z: z * exact.pdf(z), -40, -2)[0]
        assert_allclose(Logistic().partial_moment(params, -2.0, 1), expected, 1e-4)
        assert_allclose(Logistic().downside(params), 0.5, 1e-4)


def test_skewed_draws_have_the_gradient_of_their_distribution():
    def shortfall(skew):
        draws = SHOCKS["skewt"].draws(SKEWED.params(skew=skew), jax.random.key(0), (100_000,))
        return jax.numpy.minimum(draws, 0.5).mean()

    def exact(skew):
        theirs, tails = univariate.SkewStudent(), [8.0, skew]
        return theirs.partial_moment(1, 0.5, tails) + 0.5 * (1 - theirs.cdf(0.5, tails))

    with host_float64():
        found = jax.grad(shortfall)(-0.3)
    assert_allclose(found, (exact(-0.299) - exact(-0.301)) / 0.002, atol=0.004)


def test_the_gradient_allows_for_returns_of_zero():
    model, values = made(jt.APARCH, mean=jt.ARIMA((0, 0, 0), trend="n"))
    y, vector = np.round(Y[:200]), model.flatten(model.params(**values | {"delta": 0.7}))
    with host_float64():
        total = jax.jit(lambda x: jt.loglik(model, model.unflatten(x), y))
        assert_allclose(jax.grad(total)(vector), central_differences(total, vector), 1e-4, 1e-4)


def test_arima_with_t_shocks_is_a_robust_regression():
    model, y = jt.ARIMA((1, 0, 0), shocks="t"), np.random.default_rng(0).standard_t(5, 1000)

    def deviance(x):
        errors = y[1:] - x[2] - x[0] * (y[:-1] - x[2])
        return -stats.t.logpdf(errors, x[1], scale=np.sqrt(x[3] * (1 - 2 / x[1]))).sum()

    fit = jt.fit(model, y)
    assert model.names() == ("ar1", "nu", "mean", "sigma2") and model.order == (1, 0, 0)
    assert_allclose(-fit.loglik, deviance(model.flatten(fit.params)))
    best = optimize.minimize(deviance, model.flatten(fit.params), method="Nelder-Mead")
    assert -best.fun < fit.loglik + 1e-6
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(ValueError, match="no exact likelihood"):
        jt.fit(model, Y, method="exact")


@pytest.mark.parametrize("order", [(0, 0, 0), (1, 1, 1)])
def test_arima_with_t_shocks_takes_gaps(order):
    model, normal, y = jt.ARIMA(order, shocks="t"), jt.GARCH(mean=jt.ARIMA(order)), Y[:50]
    given = {"ar": 0.5, "ma": 0.2} if order[0] else {}
    own = jt.loglik(model, model.params(nu=1e6, sigma2=2.0, **given), with_gaps(y, 9, 10))
    expected = jt.loglik(normal, normal.params(omega=2.0, **given), with_gaps(y, 9, 10))
    assert_allclose(own, expected, 1e-5)


def test_riskmetrics_is_a_weighted_mean_of_squares():
    model = jt.GARCH(mean=jt.ARIMA((0, 0, 0), trend="n"))
    fit = jt.fit(model, Y, fixed={"omega": 0, "beta1": 0.94})
    variances = [(fit.coef["alpha1"] + 0.94) * np.mean(Y**2)]
    for value in Y[:-1]:
        variances.append(fit.coef["alpha1"] * value**2 + 0.94 * variances[-1])
    assert fit.ok and fit.coef["omega"] == 0 and 0.05 < fit.coef["alpha1"] < 0.08
    assert_allclose(fit.volatility**2, variances)
    assert_allclose(fit.loglik, stats.norm.logpdf(Y, scale=np.sqrt(variances)).sum())


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_riskmetrics_takes_any_units_in_float32(unit):
    model, y = jt.GARCH(), with_gaps(Y[:200], 5)
    params = model.params(omega=0.0, alpha=0.06, beta=0.94)
    single = jax.numpy.asarray(unit * y, "float32")
    found = jt.forecast(model, jax.tree.map(np.float32, params), single, steps=1).stderr
    assert_allclose(found, unit * jt.forecast(model, params, y, steps=1).stderr, 1e-4)


def test_riskmetrics_has_a_slope_in_omega():
    model = jt.GARCH()

    def total(omega):
        return jt.loglik(model, model.params(omega=omega, alpha=0.06, beta=0.94), Y)

    with host_float64():
        assert_allclose(jax.grad(total)(0.0), (total(1e-8) - total(0.0)) / 1e-8, 1e-3)
    held = {"omega": 0, "alpha1": 0.06, "beta1": 0.94}
    assert jt.mle(model, jax.numpy.asarray(Y, "float32"), fixed=held).status == 0


def test_prices_are_noticed():
    with pytest.warns(jt.SeriesWarning, match="look like prices"):
        fit = jt.fit(jt.GARCH(), PRICES.to_numpy()[:1000])
    assert "look like prices" in fit.message


def test_an_equation_is_wrapped_outside_its_brackets():
    model, values = made(jt.GARCH, mean=jt.ARIMA((1, 0, 0)))
    held = dict(zip(model.names(), model.flatten(model.params(**values)), strict=True))
    lines = str(jt.fit(model, Y, fixed=held, cov=None).summary()).split("\n\n")[1].splitlines()
    assert len(lines) > 2 and max(map(len, lines)) <= 88
    assert all(line.count("(") == line.count(")") for line in lines)


def test_a_fit_is_saved_and_appended_to(skewed, tmp_path):
    skewed.save(tmp_path / "fit.npz")
    again = jt.load(tmp_path / "fit.npz")
    assert again.model == SKEWED
    expected = jt.forecast(SKEWED, skewed.params, np.append(Y, -4.0), steps=2).stderr
    assert_allclose(again.append([-4.0]).forecast(2).stderr, expected, 1e-6)


def test_the_plots_show_the_news_and_the_squares(skewed):
    shocks, variances = jt.plots.news_impact(skewed).lines[0].get_data()
    coef, z = skewed.coef, shocks / (shocks[-1] / 5)
    logs = coef["alpha1"] * (np.abs(z) - (2 / np.pi) ** 0.5) + coef["gamma1"] * z
    logs += coef["omega"] + coef["beta1"] * np.log((shocks[-1] / 5) ** 2)
    assert_allclose(variances, np.exp(logs))
    squares = jt.plots.diagnostics(skewed, 5)[0].figure.axes[5]
    expected = jt.acf(skewed.standardized_residuals**2, 5)[1:]
    assert_allclose(squares.lines[-1].get_ydata(), expected)


def test_variances_of_other_forms_are_not_nested(skewed):
    with pytest.raises(ValueError, match="special case"):
        jt.likelihood_ratio(jt.fit(jt.GARCH(), Y), skewed)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.ARIMA((1, 0, 0), shocks="skew"), "skewt"),
        (lambda: jt.EGARCH(mean=jt.ARIMA((1, 0, 0), shocks="t")), "not to its mean"),
        (lambda: jt.fit(jt.APARCH(variance_exog="vix"), Y), "reads the regressor 'vix'"),
        (lambda: jt.fit(jt.APARCH(), Y, fixed={"gamma1": 2}), "out of range"),
        (lambda: jt.fit(jt.GARCH(), Y, fixed={"omega": -1}), "positive or zero"),
    ],
)
def test_bad_calls_are_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
