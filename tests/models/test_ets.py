"""`ETS` against statsmodels, ARIMA and simulation."""

from itertools import product

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

import jaxts as jt
from tests.oracles import central_differences, with_gaps

RANDOM = np.random.default_rng(2)
Y = (50 + 0.5 * np.arange(48) + RANDOM.normal(size=48).cumsum()) * np.resize([1.2, 1, 0.7, 1.1], 48)
Y += RANDOM.normal(size=48)
MODELS = [
    jt.ETS(*x, 4) for x in product(["add", "mul"], [None, "add", "damped"], [None, "add", "mul"])
]
FULL = jt.ETS("mul", "damped", "mul", 4)


def values_for(model, sigma2=None):
    """By name, in statsmodels' order. The seasons have no mean of 0 or 1."""
    seasons = {"add": [9.0, 1, -14, 6], "mul": [1.25, 1, 0.7, 1.1]}.get(model.season)
    values = {"alpha": 0.4, "beta": 0.1, "gamma": 0.3, "phi": 0.9, "initial_level": 50.0}
    values |= {"initial_slope": 0.6, "initial_season": seasons}
    values["sigma2"] = sigma2 or (4.0 if model.error == "add" else 0.004)
    return {name: x for name, x in values.items() if name in model.params()._fields}


def by_statsmodels(model, y):
    return ETSModel(y, model.error, model.trend and "add", model.trend == "damped", model.season, 4)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_likelihood_and_the_forecasts_are_statsmodels(model):
    values = values_for(model)
    if model.season == "mul":
        # statsmodels divides this season's error by the new level, where R and the book do not.
        values["gamma"] = 0.0
    given = [x if np.ndim(x) == 0 else x[::-1] for name, x in values.items() if name != "sigma2"]
    theirs = by_statsmodels(model, Y).smooth(np.hstack(given))
    params = model.params(**values | {"sigma2": theirs.mse})
    assert_allclose(jt.loglik(model, params, Y), theirs.llf, 1e-10)
    assert_allclose(jt.forecast(model, params, Y, 9).mean, theirs.forecast(9), 1e-10)


def test_a_season_that_multiplies_follows_the_books_equations(x64):
    def loglik(vector):
        alpha, beta, gamma, phi, level, slope, *seasons, sigma2 = vector
        seasons, total = [*seasons, 4 - sum(seasons)], 0
        for value in Y:
            base, season = level + phi * slope, seasons.pop(0)
            error = value / (base * season) - 1
            total -= (np.log(2 * np.pi * sigma2 * (base * season) ** 2) + error**2 / sigma2) / 2
            level, slope = base * (1 + alpha * error), phi * slope + beta * base * error
            seasons.append(season * (1 + gamma * error))
        return total

    vector = FULL.flatten(FULL.params(**values_for(FULL)))
    value, gradient = jax.value_and_grad(lambda x: jt.loglik(FULL, FULL.unflatten(x), Y))(vector)
    assert_allclose(value, loglik(vector), 1e-12)
    assert_allclose(gradient, central_differences(loglik, vector, 1e-7), 1e-4)


@pytest.mark.parametrize("model", [MODELS[i] for i in (7, 8, 13, 17)], ids=str)
def test_intervals_match_simulation(model):
    params = model.params(**values_for(model))
    ahead = jt.forecast(model, params, Y, 12)
    paths = jt.simulate(model, params, 0, 12, after=np.tile(Y, (10_000, 1)))
    assert_allclose(ahead.stderr, paths.std(axis=0), 0.03)
    assert_allclose(((paths > ahead.lower) & (paths < ahead.upper)).mean(axis=0), 0.95, atol=0.01)


def test_a_gap_leaves_the_trend_uncertain_as_in_the_arima_model():
    model, arima = jt.ETS(trend="add"), jt.ARIMA((0, 2, 2))
    params = model.params(alpha=0.6, beta=0.2, initial_level=Y[0], sigma2=2.0)
    same, y = arima.params(ma=[0.6 + 0.2 - 2, 1 - 0.6], sigma2=2.0), np.tile(Y, 2)
    y = with_gaps(y, 80, *range(84, 91), 94)
    own, expected = (
        jt.loglik(*x, y, pointwise=True)[70:] for x in ((model, params), (arima, same))
    )
    assert_allclose(own, expected, 1e-8)
    own, expected = jt.forecast(model, params, y, 3), jt.forecast(arima, same, y, 3)
    assert_allclose([own.mean, own.stderr], [expected.mean, expected.stderr], 1e-8)


def test_a_fit_is_no_lower_than_statsmodels_and_has_no_units():
    model = jt.ETS("add", "damped", "add", 4)
    fit = jt.fit(model, np.array([Y, 1e6 * Y + 1e8, 1e-6 * Y]))
    assert fit.loglik[0] > by_statsmodels(model, Y).fit(disp=False).llf - 1e-6
    assert_allclose(fit.loglik + 48 * np.log([1, 1e6, 1e-6]), fit.loglik[0], atol=1e-5)
    parts, first = fit[0].components().mean, fit[0].params
    expected = parts["level"][3:-1] + first.phi * parts["slope"][3:-1] + parts["season4"][:-4]
    assert_allclose(fit[0].fitted[4:], expected)


def test_regressors_and_gaps_are_estimated_with_the_rest():
    model, x = jt.ETS("mul"), RANDOM.normal(size=300)
    params = model.params(alpha=0.3, initial_level=100.0, sigma2=1e-3, exog_coef=[4.0])
    fit = jt.fit(model, with_gaps(jt.simulate(model, params, 3, 300, x), 5, *range(90, 110)), x)
    errors = (model.flatten(fit.params) - model.flatten(params)) / list(fit.stderr.values())
    assert fit.status == "converged" and np.abs(errors).max() < 3


def test_a_model_that_multiplies_refuses_what_is_not_positive():
    model, y = jt.ETS("mul"), np.where(np.arange(48) == 7, 0, Y)
    params = model.params(initial_level=50.0)
    for call in (jt.fit, lambda model, y: jt.loglik(model, params, y)):
        with pytest.raises(ValueError, match=r"multiplicative model.* position 7 is 0"):
            call(model, y)
    with pytest.warns(jt.SeriesWarning, match="1 not positive"):
        fit = jt.fit(model, [Y, y])
    with pytest.raises(ValueError, match="positive"):
        fit[0].append([-1.0])
    with pytest.raises(ValueError, match="positive"):
        jt.update(model, params, jt.filter_state(model, params, Y), 0.0)
    assert np.isnan(jax.jit(lambda y: jt.loglik(model, params, y))(y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error": "A"}, "error must be"),
        ({"trend": "mul"}, "trend must be"),
        ({"season": "add"}, "needs a period"),
        ({"season": "add", "period": 365}, "period"),
        ({"max_beta": 0}, "max_beta must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jt.ETS(**options)


def test_a_noisy_series_starts_with_positive_predictions():
    # The first values fall steeply, so a line through them soon crosses zero.
    y = np.append(
        np.linspace(9000, 600, 10), 500 * np.exp(np.random.default_rng(1).normal(size=38))
    )
    free = jt.fit(jt.ETS("mul", "add", "add", 4), y, cov=None)
    assert free.fitted.min() > 0
    assert free.loglik > jt.fit(jt.ETS("mul"), y).loglik - 1


def test_profile_intervals_stop_at_the_ends_of_the_rates():
    fit = jt.fit(jt.ETS("add", "add"), jt.datasets.nile()["volume"])
    lower, upper = fit.conf_int(method="profile", names=["beta"])["beta"]
    assert lower == pytest.approx(0, abs=1e-6) and 0 < upper < 0.1


def test_a_regression_may_not_take_a_multiplicative_series_below_zero():
    x = np.random.default_rng(0).normal(size=48)
    with pytest.raises(ValueError, match="Centre the regressors"):
        jt.fit(jt.ETS("mul"), Y + 50 * x + 200, x + 10)
    params = jt.ETS("mul").params(initial_level=50.0, exog_coef=[1.0])
    assert np.isfinite(jt.loglik(jt.ETS("mul"), params, Y, x))
    assert not np.isfinite(jt.loglik(jt.ETS("mul"), params, Y, x + 50))


@pytest.mark.parametrize("x", [np.arange(48.0), np.resize([1.0, 0, 0, 0], 48)])
def test_a_regressor_that_the_initial_states_can_fit_is_collinear(x):
    with pytest.raises(ValueError, match="collinear"):
        jt.fit(jt.ETS("add", "add", "add", 4), Y, x)


@pytest.mark.parametrize("fixed", [{"beta": 0.2}, {"beta": 0.06, "gamma": 0.6}])
def test_held_rates_must_leave_room_for_alpha(fixed):
    with pytest.raises(ValueError, match="needs room"):
        jt.fit(jt.ETS("add", "add", "add", 4, max_beta=0.1), Y, fixed=fixed)
