"""Models from outside the package, written with public names alone."""

import pickle
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

import jaxts as jt
from jaxts.backend import xp
from jaxts.models.model import CLASSES
from tests.oracles import arma_series, central_differences

WIDTH = 3**0.5 / np.pi


@dataclass(frozen=True)
class Echo(jt.Model):
    """An AR(1) from its mean, with logistic shocks."""

    parameters = {
        "spread": jt.constraints.variance,
        "echo": jt.constraints.interval(0, 1),
        "mean": jt.constraints.location,
    }

    def start(self, params, y):
        return params.mean

    def predict(self, params, last):
        return params.mean + params.echo * (last - params.mean), params.spread

    def update(self, params, last, value):
        return value

    def shock_log_density(self, params, shocks):
        return jax.scipy.stats.logistic.logpdf(shocks, scale=WIDTH)


@dataclass(frozen=True)
class Smoothing(jt.Model):
    parameters = {"alpha": jt.constraints.interval(0, 1), "sigma2": jt.constraints.variance}

    def start(self, params, y):
        return y[0]

    def predict(self, params, level):
        return level, params.sigma2

    def update(self, params, level, value):
        return level + params.alpha * (value - level)


@dataclass(frozen=True)
class OwnGARCH(jt.Model):
    """`jt.GARCH` with no mean, and constraints that declare no units."""

    parameters = dict.fromkeys(("alpha", "beta"), jt.constraints.interval(0, 1)) | {
        "omega": jt.constraints.positive
    }

    def start(self, params, y):
        return params.omega + (params.alpha + params.beta) * jnp.nanmean(y**2)

    def predict(self, params, variance):
        return 0.0, variance

    def update(self, params, variance, value):
        return params.omega + params.alpha * value**2 + params.beta * variance


class LogisticARIMA(jt.ARIMA):
    shock_log_density = Echo.shock_log_density


Y = 5 + signal.lfilter([1], [1, -0.7], np.random.default_rng(0).logistic(size=150))
WALK = arma_series(1, 150, [], [-0.6]).cumsum()
GARCH = jt.GARCH(mean=jt.ARIMA((0, 0, 0), trend="n"))


def loglik(vector):
    spread, echo, mean = vector
    shocks = signal.lfilter([1, -echo], [1], Y - mean)
    return stats.logistic.logpdf(shocks, scale=WIDTH * spread**0.5).sum()


@pytest.fixture(scope="module")
def fit():
    return jt.fit(Echo(), Y)


def test_fit_finds_the_maximum_and_its_curvature(fit):
    options = {"xatol": 1e-8, "fatol": 1e-12}
    best = optimize.minimize(
        lambda x: -loglik(x), [2, 0.5, 4], method="Nelder-Mead", options=options
    )
    assert fit.status == "converged" and fit.names == ("spread", "echo", "mean")
    assert fit.model == Echo() and fit.params._fields == (*fit.names, "exog_coef")
    assert_allclose([*fit.coef.values(), fit.loglik], [*best.x, -best.fun], rtol=1e-6)
    assert_allclose(jt.loglik(Echo(), fit.params, Y), -best.fun)
    hessian = central_differences(lambda x: central_differences(loglik, x, 1e-3), best.x, 1e-3)
    assert_allclose(np.linalg.inv(fit.cov), -hessian, rtol=1e-3, atol=1e-3)
    assert_allclose(jt.covariance(Echo(), fit.params, Y), fit.cov, rtol=1e-4)


def test_declared_units_make_a_fit_the_same_in_any(fit):
    moves = [(1e-9, 0), (1e9, 0), (1, 1e7)]
    fits = jt.fit(Echo(), [unit * Y + shift for unit, shift in moves])
    for (unit, shift), moved in zip(moves, fits, strict=True):
        assert moved.status == "converged"
        found = (
            moved.coef["spread"] / unit**2,
            moved.coef["echo"],
            (moved.coef["mean"] - shift) / unit,
        )
        assert_allclose(found, list(fit.coef.values()), rtol=1e-5)
        assert_allclose(moved.loglik + Y.size * np.log(unit), fit.loglik, rtol=1e-7)


def test_mle_and_its_derivative_under_jit(fit):
    def mean(shift):
        return jt.mle(Echo(), jnp.asarray(Y, jnp.float32) + shift).params.mean

    assert_allclose(jax.jit(jax.value_and_grad(mean))(0.0), (fit.coef["mean"], 1), rtol=1e-3)


def test_forecasts_and_paths_have_the_shocks_tails(fit):
    spread, echo, mean = fit.coef.values()
    ahead, powers = fit.forecast(8, level=0.99), echo ** np.arange(8)
    assert_allclose(ahead.mean, mean + echo * powers * (Y[-1] - mean), rtol=1e-5)
    assert_allclose(ahead.stderr[0] ** 2, spread)
    assert_allclose(ahead.stderr, np.sqrt(spread * np.cumsum(powers**2)), rtol=0.025)
    first = stats.logistic(ahead.mean[0], WIDTH * spread**0.5)
    assert_allclose([ahead.lower[0], ahead.upper[0]], first.interval(0.99), atol=1e-3)
    assert_allclose(jt.forecast(Echo(), fit.params, Y, steps=2, level=0.99).upper, ahead.upper[:2])
    paths = fit.simulate(1, paths=60_000)[:, 0]
    assert stats.kstest(paths, first.cdf).pvalue > 0.01
    assert stats.kstest(paths, stats.norm(first.mean(), first.std()).cdf).pvalue < 1e-6


def test_simulation_has_the_models_moments():
    params = Echo().params(spread=[1.0, 4.0], echo=0.5, mean=3.0)
    draws = jt.simulate(Echo(), params, 0, 20_000)
    assert_allclose([draws.mean(axis=1), draws.var(axis=1)], [[3, 3], [4 / 3, 16 / 3]], rtol=0.05)
    with pytest.raises(ValueError, match="constraints"):
        jt.simulate(Echo(), Echo().params(echo=1.5), 0, 10)


def test_summary_saving_and_what_it_cannot_do(fit, tmp_path, monkeypatch):
    text = str(fit.summary())
    assert "echo" in text and "spread" in text and "sigma2" not in text
    assert fit.ljung_box(10).df == 9
    fit.save(path := tmp_path / "fit.npz")
    for again in (jt.load(path), pickle.loads(pickle.dumps(fit))):
        assert again.model == Echo() and again.params[:3] == fit.params[:3]
    assert type(pickle.loads(pickle.dumps(fit.params))) is type(fit.params)
    with pytest.raises(TypeError, match="linear Gaussian"):
        fit.smooth()
    with pytest.raises(TypeError, match="built-in"):
        jt.implied(fit)
    monkeypatch.delitem(CLASSES, (__name__, "Echo"))
    with pytest.raises(ValueError, match=r"Echo\. Import or define that class"):
        jt.load(path)


def test_smoothing_is_an_arima_with_regressors_in_a_frame():
    x = arma_series(2, 150)
    dates = pd.date_range("2020-01-01", periods=150)
    frame = pd.DataFrame({"a": WALK + 2 * x, "b": 1000 + WALK[::-1] - x}, dates)
    exog = pd.DataFrame({"x": x}, dates)
    own = jt.fit(Smoothing(), frame, exog, hold_back=1)
    arima = jt.fit(jt.ARIMA((0, 1, 1)), frame, exog, method="conditional")
    assert_allclose(own.loglik, arima.loglik)
    assert_allclose([own.coef["alpha"] - 1, own.coef["x"]], [arima.coef["ma1"], arima.coef["x"]])
    assert_allclose(own.stderr["alpha"], arima.stderr["ma1"], rtol=1e-5)
    assert_allclose(own.aic, arima.aic)
    assert_allclose(jt.loglik(own.model, own.params, frame, exog), own.loglik)
    ahead, expected = (each.forecast(3, np.ones((3, 1))) for each in (own, arima))
    assert_allclose(ahead.mean, expected.mean)
    assert_allclose(jt.godfrey(own, lags=4).statistic, jt.godfrey(arima, lags=4).statistic, 1e-3)


def test_a_series_of_zeros_and_a_bound_get_their_statuses():
    with pytest.warns(jt.SeriesWarning, match="1 no likelihood"):
        fits = jt.fit(Smoothing(), [np.zeros(150), arma_series(3, 150, [0.8]).cumsum()])
    assert fits.status.tolist() == ["no likelihood", "boundary"]
    assert "alpha is at or near the end of its range" in str(fits[1].summary())


def test_a_backtest_sees_no_value_past_an_origin():
    result = jt.backtest(Smoothing(), WALK, steps=2, origins=3, stride=10)
    for origin, mean in zip(result.origins, result.mean, strict=True):
        assert_allclose(mean, jt.fit(Smoothing(), WALK[:origin]).forecast(2).mean, 1e-5)


def test_a_variance_crosses_gaps_as_the_built_in_one_does():
    y = jt.simulate(GARCH, GARCH.params(alpha=0.15, beta=0.8, omega=5e-6), 0, 380)
    y[[30, 31, 200]] = np.nan
    own, built_in = jt.fit(OwnGARCH(), y), jt.fit(GARCH, y)
    assert_allclose(own.loglik, built_in.loglik)
    assert_allclose(list(own.coef.values()), list(built_in.coef.values()), rtol=1e-4)
    assert own.ljung_box(10).df == 10
    assert_allclose(own.forecast(5).volatility, built_in.forecast(5).volatility, rtol=0.02)


def test_an_explosive_mean_is_not_ok():
    @dataclass(frozen=True)
    class Growth(Smoothing):
        def update(self, params, level, value):
            return (1 + params.alpha) * value

    with pytest.warns(jt.SeriesWarning, match="explosive"):
        assert not jt.fit(Growth(), 1.2 ** np.arange(30.0) + Y[:30]).ok


def test_a_closed_form_and_a_changed_variable_are_seen():
    factor = 1

    @dataclass(frozen=True)
    class Closed(Smoothing):
        def forecast(self, params, level, steps):
            return jnp.full(steps, factor * level), 1 + jnp.arange(
                steps, dtype=params.alpha.dtype
            ) * params.alpha**2

    for factor in (1, 2):
        ahead = jt.forecast(Closed(), Closed().params(alpha=1.0), Y, steps=3)
        assert_allclose([ahead.mean, ahead.stderr**2], [[factor * Y[-1]] * 3, [1, 2, 3]])


BUILT_IN = [
    (jt.ARIMA, ((1, 1, 1), (0, 1, 0, 4)), {"ar": [0.5], "ma": [0.3], "sigma2": 2.0}),
    (jt.ARFIMA, (1, 0), {"ar": [0.3], "d": 0.2, "mean": 5.0}),
    (jt.GARCH, (1, 1), {"alpha": 0.1, "beta": 0.8, "mean": 5.0, "omega": 0.4}),
]


@pytest.mark.parametrize(("kind", "arguments", "values"), BUILT_IN)
def test_the_public_methods_of_a_built_in_model_give_its_likelihood(kind, arguments, values):
    class Same(kind):
        def update(self, params, state, value):
            return super().update(params, state, value)

    y, params = np.where(np.arange(60) == 20, np.nan, Y[:60]), kind(*arguments).params(**values)
    assert_allclose(*(jt.loglik(x(*arguments), params, y) for x in (Same, kind)))


def test_a_new_density_is_honoured_by_every_path(x64):
    model = LogisticARIMA((1, 0, 0))

    def expected(vector):
        ar, mean, sigma2 = vector
        deviations = np.sqrt(sigma2 / np.append(1 - ar**2, np.ones(Y.size - 1)))
        errors = signal.lfilter([1, -ar], [1], Y - mean)
        return stats.logistic.logpdf(errors, scale=WIDTH * deviations).sum()

    fit = jt.fit(model, Y)
    vector = model.flatten(fit.params)
    assert_allclose(central_differences(expected, vector, 1e-5), 0, atol=1e-5)
    traced = jax.jit(lambda y: jt.loglik(model, fit.params, y))(Y)
    assert_allclose([fit.loglik, traced], expected(vector))
    ahead = fit.forecast(1, level=0.999)
    assert_allclose(
        ahead.upper - ahead.mean, stats.logistic.ppf(0.9995) * WIDTH * ahead.stderr, 1e-4
    )
    assert "LogisticARIMA" in str(fit.summary())


def test_a_subclass_can_add_a_parameter():
    class Wider(jt.ARIMA):
        @property
        def parameters(self):
            return super().parameters | {"extra": jt.constraints.variance}

        def predict(self, params, state):
            mean, variance = super().predict(params, state)
            return mean, variance + params.extra

    model, plain = Wider((0, 0, 0)), jt.ARIMA((0, 0, 0))
    assert model.names() == ("extra", "mean", "sigma2")
    found = jt.loglik(model, model.params(extra=2.0, mean=5.0), Y)
    assert_allclose(found, jt.loglik(plain, plain.params(mean=5.0, sigma2=3.0), Y))


def test_overriding_what_is_not_public_is_refused():
    class Quiet(jt.ARIMA):
        def shock_quantile(self, params, probability):
            return 0.0

    with pytest.raises(TypeError, match="overrides shock_quantile"):
        jt.fit(Quiet((1, 0, 0)), Y)
    with pytest.raises(TypeError, match="plain ARIMA"):
        jt.GARCH(mean=LogisticARIMA((1, 0, 0)))


BREACHES = [
    ("parameters", {"alpha": (0, 1)}, "'alpha' needs one of jt.constraints"),
    ("parameters", {}, "needs `parameters`"),
    ("parameters", {"a b": jt.constraints.real}, "cannot be a name"),
    ("start", lambda self, params, y: y.mean(), "must not depend on the NaN"),
    ("start", lambda self, params, y: np.nanmean(np.asarray(y)), "use jax.numpy"),
    ("predict", lambda self, params, level: level, r"must return \(mean, variance\)"),
    ("predict", lambda self, params, level: (level, -params.sigma2), "positive variance"),
    ("predict", lambda self, params, level: (level, params.sigma), "AttributeError"),
    ("update", lambda self, params, level, value: None, "a state like start's"),
    ("update", lambda self, params, level, value: value[None], r"returned shape \(1,\)"),
    ("update", lambda self, params, level, value: value if value > 0 else level, "jnp.where"),
    ("update", lambda self, params, level, value: jnp.nan * value, "prediction is NaN"),
    ("skip", lambda self, params, level: jnp.nan * level, "prediction is NaN"),
    ("update", lambda self, params, level, value: params["alpha"], "are attributes"),
    ("skip", lambda self, params, level: (level, level), "a state like start's"),
    ("shock_log_density", lambda self, params, z: -(z**2) / 2, "integrates to 2.51"),
    ("shock_log_density", lambda self, params, z: -jnp.abs(z) - jnp.log(2), "variance 2"),
    ("shock_log_density", lambda self, params, z: z.sum(), "one number for each shock"),
]


@pytest.mark.parametrize(("name", "value", "message"), BREACHES)
def test_a_breach_of_the_contract_is_named(name, value, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        jt.fit(type("Broken", (Smoothing,), {name: value})(), Y)
    assert name in str(caught.value)


def test_a_model_must_be_a_frozen_instance():
    class Mutable(Smoothing):
        def __init__(self):
            self.weight = 1

    @dataclass(frozen=True)
    class Holding(Smoothing):
        weights: np.ndarray

    for model, message in [(Mutable(), "'weight'"), (Holding(Y), "hashable"), (Echo, "its class")]:
        with pytest.raises(TypeError, match=message):
            jt.fit(model, Y)


def test_constraints_map_the_real_numbers_onto_their_ranges():
    c = jt.constraints
    kinds = [c.real, c.positive, c.greater_than(2), c.interval(-3, 1), c.stationary(1)]
    model = type("All", (Smoothing,), {"parameters": dict(zip("abcde", kinds, strict=True))})()
    params = model.constrain(np.full(5, 0.75))
    assert_allclose(model.flatten(params)[:4], [0.75, np.exp(0.75), 2 + np.exp(0.75), 0.2])
    assert_allclose(model.unconstrain(params), 0.75)
    assert_allclose(model.flatten(model.params()), [0, 1, 3, -1, 0])
    for bounds in [(1, 0), (0, np.inf), ("a", 1)]:
        with pytest.raises(ValueError, match=r"lower|upper"):
            c.interval(*bounds)


@pytest.mark.parametrize("count", [1, 2])
def test_a_vector_with_no_regression_and_no_scale_compiles(count):
    # XLA aborts the process on an empty slice beside an empty part of a concatenation.
    class Walk(Smoothing):
        parameters = dict.fromkeys(("sigma2", "alpha")[:count], jt.constraints.variance)

    params = Walk().constrain(np.zeros(count))
    assert params.sigma2 == 1 and params.exog_coef.shape == (0,)
    assert_allclose(jax.jit(lambda x: xp.concatenate([x, x[1:]])[1:])(jnp.ones(1)), [])


@dataclass(frozen=True)
class Unitless(jt.Model):
    """An AR(1) from its mean. A large offset in the variance leaves no units to infer."""

    offset: float = 0.0
    parameters = dict.fromkeys(("mean", "echo"), jt.constraints.real) | {
        "spread": jt.constraints.positive
    }
    start, update = Echo.start, Echo.update

    def predict(self, params, last):
        return params.mean + params.echo * (last - params.mean), params.spread + self.offset


@pytest.mark.parametrize(
    ("offset", "level", "unit"), [(0, 1e7, 1e3), (0, 0, 1e-5), (1e-3, 0, 1e4), (1, 0, 300)]
)
def test_undeclared_units_do_not_change_the_maximum(offset, level, unit):
    usual, other = jt.fit(Unitless(), Y), jt.fit(Unitless(offset), level + unit * Y)
    assert other.status == "converged"
    assert_allclose(other.loglik, usual.loglik - len(Y) * np.log(unit), atol=1e-5)
    assert_allclose(other.coef["echo"], usual.coef["echo"], atol=1e-4)


@pytest.mark.parametrize(("base", "settings"), [(jt.ARIMA, [(1, 0, 0)]), (Smoothing, [])])
@pytest.mark.parametrize("name", ["log_density", "loglik", "log_prob", "shock_logpdf"])
def test_a_density_under_another_name_is_refused(base, settings, name):
    with pytest.raises(TypeError, match=f"Misnamed.{name} would be ignored"):
        jt.fit(type("Misnamed", (base,), {name: Echo.shock_log_density})(*settings), Y)


@dataclass(frozen=True)
class LocalLevel(jt.Model):
    parameters = dict.fromkeys(("q", "r"), jt.constraints.variance)

    def start(self, params, y):
        return y[0], jnp.inf

    def predict(self, params, state):
        return state[0], state[1] + params.r

    def update(self, params, state, value):
        (level, variance), is_diffuse = state, jnp.isinf(state[1])
        variance = jnp.where(is_diffuse, 1, variance)
        gain = jnp.where(is_diffuse, 1, variance / (variance + params.r))
        return level + gain * (value - level), gain * params.r + params.q


def test_a_diffuse_local_level_is_an_integrated_moving_average():
    flow = jt.datasets.nile()["volume"]
    own, same = jt.fit(LocalLevel(), flow), jt.fit(jt.ARIMA((0, 1, 1)), flow)
    assert_allclose(own.loglik, same.loglik)
    assert own.ljung_box(10).df == 9
    assert_allclose(own.ljung_box(10).pvalue, same.ljung_box(10).pvalue, rtol=1e-3)


def test_what_a_model_does_only_to_negative_values_is_seen():
    class Threshold(Echo):
        parameters = dict.fromkeys(("below", "above", "news"), jt.constraints.interval(0, 1))

        def start(self, params, y):
            return 0.0

        def predict(self, params, last):
            mean = jnp.where(last < 0, params.below, params.above) * last
            return mean, 3 + params.news * jnp.minimum(last, 0) ** 2

    fit = jt.fit(Threshold(), Y - 5)
    assert fit.ljung_box(10).df == 8
    expected = np.sqrt(3 + fit.coef["news"] * min(Y[-1] - 5, 0) ** 2)
    assert_allclose(fit.forecast(1).volatility, [expected])


def test_a_model_for_proportions_is_accepted():
    class Shares(Smoothing):
        def predict(self, params, level):
            return level, params.sigma2 * level * (1 - level)

    model = Shares()
    found = jt.loglik(model, model.params(alpha=1, sigma2=4), [0.5, 0.4])
    assert_allclose(found, stats.norm.logpdf([0, -0.1]).sum())


def test_a_subclass_keeps_its_parents_constructor_and_may_change_after_use():
    @dataclass(frozen=True)
    class Tailed(jt.ARIMA):
        width: float = 1.0

    model = Tailed((0, 0, 0), width=WIDTH)
    assert model.trend == "c" and model != Tailed((0, 0, 0))
    assert_allclose(jt.loglik(model, model.params(), Y), stats.norm.logpdf(Y).sum())
    Tailed.shock_log_density = lambda self, _, z: jax.scipy.stats.logistic.logpdf(z, 0, self.width)
    assert_allclose(jt.loglik(model, model.params(), Y), stats.logistic.logpdf(Y, 0, WIDTH).sum())
