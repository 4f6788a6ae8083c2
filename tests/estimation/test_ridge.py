"""A penalty that determines what the data do not: repeated regressors, or more than points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxts as jt
from tests.oracles import Dense, arma_series, central_differences, with_gaps

NOISE, POINTS, REGRESSORS = jt.ARIMA((0, 0, 0)), 9, 12
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(POINTS, REGRESSORS))
Y = 50 + X[:, 0] + RANDOM.normal(size=POINTS)
DESIGN = np.column_stack([np.ones(POINTS), X])
# Enough points, and the first regressor twice.
LONG_X = RANDOM.normal(size=(40, REGRESSORS - 1))[:, [0, *range(REGRESSORS - 1)]]
LONG_Y = 3 * LONG_X[:, 0] + RANDOM.normal(size=40)


def ridge(weights, centre=0.0, variance_prior=0.0):
    """With a weight for each regressor, and an inverse gamma prior. One kernel serves them all."""
    weights = np.broadcast_to(weights, REGRESSORS).astype(float)

    def penalty(params):
        squares = jnp.sum(weights * (params.beta - centre) ** 2) / 2
        return squares + variance_prior / params.sigma2

    return penalty


def closed_form(weight, sigma2, centre=0.0):
    """The mean and the slopes, and their posterior covariance."""
    precision = weight * np.diag(np.arange(REGRESSORS + 1) > 0)
    information = DESIGN.T @ DESIGN / sigma2 + precision
    target = DESIGN.T @ Y / sigma2 + centre * precision.diagonal()
    return np.linalg.solve(information, target), np.linalg.inv(information)


def test_more_regressors_than_points_with_the_variance_held():
    for weight, sigma2, centre in (2.0, 0.5, 0.0), (1e-3, 1e-2, 0.0), (1e5, 30.0, 2.0):
        fit = jt.fit(NOISE, Y, X, fixed={"sigma2": sigma2}, penalty=ridge(weight, centre))
        coefficients, cov = closed_form(weight, sigma2, centre)
        assert fit.status == "converged"
        assert_allclose(NOISE.flatten(fit.params), [*coefficients, sigma2], rtol=1e-6)
        assert_allclose(fit.cov, np.pad(cov, (0, 1)), atol=1e-6 * cov.max())


@pytest.mark.parametrize("weight, prior, bracket", [(30.0, 0.0, (0.3, 9)), (0.1, 2.0, (0.01, 9))])
def test_a_free_variance_ends_at_the_interior_maximum(weight, prior, bracket):
    def score(sigma2):
        errors = Y - DESIGN @ closed_form(weight, sigma2)[0]
        return errors @ errors + 2 * prior - POINTS * sigma2

    sigma2 = optimize.brentq(score, *bracket, xtol=1e-14)
    fit = jt.fit(NOISE, Y, X, penalty=ridge(weight, variance_prior=prior))
    assert fit.status == "converged"
    assert_allclose(NOISE.flatten(fit.params), [*closed_form(weight, sigma2)[0], sigma2], rtol=1e-7)


def test_a_likelihood_with_no_maximum_says_so():
    with pytest.raises(ValueError, match=r"without bound.*sigma2"):
        jt.fit(NOISE, Y, X, penalty=ridge(0.1))
    with pytest.warns(jt.SeriesWarning, match="1 unbounded likelihood"):
        fit = jt.fit(NOISE, [Y, 100 * Y, 0 * Y + 2], X, penalty=ridge(0.1))
    assert fit.status.tolist() == ["unbounded likelihood", "converged", "constant"]
    assert np.isnan(fit.coef["x1"][0])


def test_a_penalty_must_cover_what_the_data_leave_open():
    with pytest.raises(ValueError, match=r"'x2' is collinear.*penalty"):
        jt.fit(NOISE, LONG_Y, LONG_X, penalty=ridge(np.arange(REGRESSORS) > 1))
    with pytest.raises(ValueError, match="too few points: 9, for 12 regressors"):
        jt.fit(NOISE, Y, X, penalty=ridge(np.arange(REGRESSORS) > 9))
    # A penalty on one of the two sends all of their effect to the other.
    fit = jt.fit(NOISE, LONG_Y, LONG_X, penalty=ridge(np.arange(REGRESSORS) == 0))
    slopes = np.linalg.lstsq(np.column_stack([np.ones(40), LONG_X[:, 1:]]), LONG_Y)[0][1:]
    assert_allclose(fit.params.beta, [0, *slopes], atol=1e-8)


def test_such_a_fit_forecasts_appends_and_is_saved(tmp_path):
    fit = jt.fit(NOISE, Y, X, penalty=ridge(30.0))
    future = np.ones((1, REGRESSORS))
    fit.append(Y[:1], X[:1]).save(tmp_path / "fit.npz")
    for each in fit, jt.load(tmp_path / "fit.npz"):
        assert_allclose(each.forecast(1, future).mean, fit.params.mean + fit.params.beta.sum())
        assert f"x{REGRESSORS}" in str(each.summary())


def test_repeated_regressors_with_differences_gaps_and_ar_errors():
    model, x = jt.ARIMA((1, 1, 0)), LONG_X[:, :3]
    y = with_gaps(3 * x[:, 0] + arma_series(1, 40, [0.5]).cumsum(), 7, 20)
    options = {"penalty": lambda p: 2 * jnp.sum(p.beta**2) + p.ar[0] ** 2, "cov": "opg"}
    fit = jt.fit(model, y, x, **options)

    def terms(vector):
        return Dense(model, model.unflatten(vector), y, x).terms()

    vector, curvature = model.flatten(fit.params), np.diag([2, 4, 4, 4, 0])
    scores = central_differences(terms, vector)
    assert_allclose(scores.sum(axis=0), curvature @ vector, atol=1e-6)
    assert_allclose(fit.coef["x1"], fit.coef["x2"], rtol=1e-9)
    assert_allclose(fit.cov, np.linalg.inv(scores.T @ scores + curvature), atol=1e-7)
    assert_allclose(jt.covariance(model, fit.params, y, x, **options), fit.cov, atol=1e-9)


def test_two_derivatives_in_the_weight_and_one_in_the_data(x64):
    def slope(weight, y):
        options = {"fixed": {"sigma2": 0.5}, "penalty": lambda p: weight * jnp.sum(p.beta**2) / 2}
        return jt.mle(NOISE, y, X, **options).params.beta[0]

    with jax.debug_nans(True):
        gradient = jax.jit(lambda w: jax.jvp(lambda w: jax.grad(slope, (0, 1))(w, Y), (w,), (1.0,)))
        (first, in_data), (second, _) = gradient(2.0)
    coefficients, cov = closed_form(2.0, 0.5)
    shrink = -cov * (np.arange(REGRESSORS + 1) > 0)
    assert_allclose(first, (shrink @ coefficients)[1], rtol=1e-8)
    assert_allclose(second, (2 * shrink @ shrink @ coefficients)[1], rtol=1e-8)
    assert_allclose(in_data, (cov @ DESIGN.T / 0.5)[1], rtol=1e-8)


@pytest.mark.parametrize(("apart", "unit"), [(1e-9, 1.0), (0.0, 1e5)])
def test_near_repeats_and_large_ones_have_the_closed_form(apart, unit):
    first, noise, other, second = np.random.default_rng(3).normal(size=(4, 100))
    x, y = unit * np.c_[first, first + apart * other, second], first + noise
    model = jt.ARIMA((0, 0, 0), trend="n")
    options = {"fixed": {"sigma2": 1.0}, "penalty": lambda params: jnp.sum(params.beta**2)}
    left, sizes, right = np.linalg.svd(x, full_matrices=False)
    fit = jt.fit(model, y, x, **options)
    assert fit.status == "converged"
    assert_allclose(fit.params.beta, right.T @ (sizes / (sizes**2 + 2) * (left.T @ y)), rtol=1e-3)
    variances = (right**2).T @ (1 / (sizes**2 + 2))
    for cov in (fit.cov, jt.covariance(model, fit.params, y, x, **options)):
        assert_allclose(np.diag(cov)[:3], variances, rtol=1e-5)
