"""Shared and pooled estimates against dense likelihoods, R's nlme, a fine grid and NUTS."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jaxts as jt
from jaxts.pooling.quadrature import Grid, log_normal
from tests.models.test_custom import Smoothing
from tests.oracles import Dense, central_differences
from tests.panels import ar1_panel, restricted_loglik, shops

AR1 = jt.ARIMA((1, 0, 0))
close = np.testing.assert_allclose


def test_everything_shared_is_the_maximum_of_the_summed_likelihood():
    y, price = shops(gaps=True)
    fit = jt.fit(AR1, y, price, shared=AR1.names(1))

    def dense(vector):
        params, seen = AR1.unflatten(vector), (np.isfinite(y).argmax(axis=1))
        return sum(Dense(AR1, params, y[i, j:], price[i, j:]).loglik() for i, j in enumerate(seen))

    found = np.array(list(fit.population.coef.values()))
    close([fit.loglik.sum(), fit.population.loglik], dense(found), atol=1e-6)
    close(central_differences(dense, found), 0, atol=2e-3)
    assert (AR1.flatten(fit.params) == found).all()
    # nlme 3.1-162: gls(y ~ x, correlation=corAR1(form=~t|id), method="ML"). Its variance is the
    # errors', and its standard errors have a factor for the 2 coefficients among 226 values.
    close(fit.population.loglik, -352.78554230, atol=1e-6)
    close(found, [0.78557112, 9.8336318, -0.76577164, 3.28049048 * (1 - 0.78557112**2)], rtol=1e-5)
    close(fit.population.stderr["mean"], 0.347283979 * np.sqrt(224 / 226), rtol=0.02)


def test_own_means_and_variances_are_integrated_out_as_in_nlme():
    # gls(y ~ 0 + id, correlation=corAR1(form=~t|id), weights=varIdent(form=~1|id))
    fit = jt.fit(AR1, shops()[0], shared="ar1")
    close([fit.population.loglik, fit.population.coef["ar1"]], [-388.35710672, 0.47536034], 1e-5)


def test_a_shared_slope_is_the_maximum_of_the_dense_restricted_likelihood():
    y, price = shops(1)
    fit = jt.fit(AR1, y, price, shared=["ar1", "x1"])

    def dense(point):
        rows = y - point[1] * price[..., 0]
        return sum(restricted_loglik(row, np.ones((row.size, 1)), point[0]) for row in rows)

    found = np.array(list(fit.population.coef.values()))
    close(fit.population.loglik, dense(found), atol=1e-6)
    close(central_differences(dense, found), 0, atol=2e-3)
    hessian = central_differences(lambda x: central_differences(dense, x, 1e-3), found, 1e-3)
    close(fit.population.cov, np.linalg.inv(-hessian), rtol=0.01)
    # A level is the average less the slope's part, and so inherits the slope's error.
    held = jt.fit(AR1, y, price, fixed=fit.population.coef)
    close(fit.coef["mean"], held.coef["mean"], rtol=1e-6)
    own = held.stderr["mean"] ** 2 * fit.nobs / (fit.nobs - 1)
    inherited = (np.nanmean(price[..., 0] + 0 * y, axis=1) * fit.population.stderr["x1"]) ** 2
    close(fit.stderr["mean"] ** 2 - own, inherited, rtol=0.2)


def test_shared_dynamics_are_unbiased_on_short_series():
    random = np.random.default_rng(0)
    y = ar1_panel(0, 2000, 20, 0.6) * random.lognormal(size=(2000, 1)) + random.normal(
        size=(2000, 1)
    )
    population = jt.fit(AR1, y, shared=["ar1"]).population
    assert abs(population.coef["ar1"] - 0.6) < 2.5 * population.stderr["ar1"] < 0.015


@given(st.floats(-8, 8), st.floats(-1e4, 1e4), st.randoms(use_true_random=False))
def test_a_population_ignores_the_order_and_each_series_units(power, shift, random):
    y = ar1_panel(1, 10, 15, 0.3)
    other = y.copy()
    other[0] = 10**power * (y[0] + shift)
    order = random.sample(range(10), 10)
    one, two = (jt.fit(AR1, x, shared=["ar1"]).population for x in (y, other[order]))
    close([one.coef["ar1"], one.stderr["ar1"]], [two.coef["ar1"], two.stderr["ar1"]], 1e-5)


def test_pooled_regression_is_nlme_s_mixed_model():
    # lme(y ~ x, random=list(id=pdDiag(~x)), correlation=corAR1(form=~t|id), method="ML")
    fit = jt.fit(AR1, *shops(), shared=["ar1", "sigma2"], pooled=["mean", "x1"])
    population = fit.population
    close(population.loglik, -348.13868229, atol=1e-5)
    expected = [0.59438354, 10.03024914, -0.81870394, 1.6206334 * (1 - 0.59438354**2)]
    close(list(population.coef.values()), expected, rtol=1e-4)
    close(list(population.spread.values()), [1.0242062, 0.2372503], rtol=1e-3)
    close(population.stderr["x1"], 0.091414427, rtol=0.02)
    close(fit.coef["mean"][:3], [9.4136315, 10.2543278, 10.9913359], rtol=1e-4)
    close(fit.coef["x1"][:3], [-0.49231922, -0.87696566, -0.49235378], rtol=1e-3)


def test_pooling_halves_the_squared_error():
    truth = np.random.default_rng(0).normal(0.5, 0.15, 600)
    y = ar1_panel(2, 600, 25, truth)
    fit = jt.fit(AR1, y, pooled=["ar1"])
    errors = [np.mean((x.coef["ar1"] - truth) ** 2) for x in (fit, jt.fit(AR1, y))]
    assert errors[0] < errors[1] / 2
    close([fit.population.coef["ar1"], fit.population.spread["ar1"]], [0.5, 0.15], atol=0.03)
    assert 0.92 < np.mean(np.abs(fit.coef["ar1"] - truth) < 1.96 * fit.stderr["ar1"]) < 0.98


@pytest.mark.parametrize("centre", [0.3, 0.85])
def test_a_pooled_coefficient_is_the_maximum_of_the_integral_on_a_fine_grid(centre):
    truth = np.clip(np.random.default_rng(1).normal(centre, 0.25, 40), -0.9, 0.995)
    y, angles = ar1_panel(3, 40, 25, truth), (np.arange(120) + 0.5) * np.pi / 120 - np.pi / 2
    logs = np.array(
        [[restricted_loglik(x, np.ones((25, 1)), np.sin(a)) for a in angles] for x in y]
    )

    def prior(point):
        images = angles, np.pi - angles, -np.pi - angles
        return sum(stats.norm.pdf(x, point[0], np.exp(point[1])) for x in images) * np.pi / 120

    best = optimize.minimize(lambda x: -special.logsumexp(logs, 1, prior(x)).sum(), [0.5, -1])
    weights, fit = prior(best.x), jt.fit(AR1, y, pooled=["ar1"])
    mean = weights @ np.sin(angles)
    spread = np.sqrt(weights @ (np.sin(angles) - mean) ** 2)
    close([fit.population.coef["ar1"], fit.population.spread["ar1"]], [mean, spread], atol=2e-3)
    close(fit.population.loglik, -best.fun, atol=0.05)
    posterior = special.softmax(logs + np.log(weights), axis=1)
    close(fit.coef["ar1"], posterior @ np.sin(angles), atol=5e-3)


def test_pooled_estimates_are_near_those_of_nuts():
    numpyro = pytest.importorskip("numpyro")
    from numpyro import distributions, infer

    y = ar1_panel(4, 40, 40, np.random.default_rng(2).normal(0.3, 0.2, 40))

    def hierarchy():
        centre = numpyro.sample("centre", distributions.Normal(0, 1))
        spread = numpyro.sample("spread", distributions.HalfNormal(1))
        z, mean, log = (numpyro.sample(name, distributions.Normal(0, scale), sample_shape=(40, 1))
                        for name, scale in (("z", 1), ("mean", 10), ("log", 3)))  # fmt: skip
        ar, errors = numpyro.deterministic("ar", jnp.sin(centre + spread * z)), y - mean
        first = errors[:, :1] * jnp.sqrt(1 - ar**2)
        shocks = jnp.concatenate([first, errors[:, 1:] - ar * errors[:, :-1]], 1) / jnp.exp(log)
        numpyro.factor("y", jnp.sum(jnp.log1p(-(ar**2)) / 2 - 40 * log) - jnp.sum(shocks**2) / 2)

    kernel = infer.NUTS(hierarchy, max_tree_depth=6, init_strategy=infer.init_to_median)
    sampler = infer.MCMC(kernel, num_warmup=300, num_samples=700, progress_bar=False)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        sampler.run(jax.random.key(0))
    draws, fit = np.asarray(sampler.get_samples()["ar"][..., 0]), jt.fit(AR1, y, pooled=["ar1"])
    close(fit.coef["ar1"], draws.mean(axis=0), atol=0.03)
    close(fit.stderr["ar1"], draws.std(axis=0), rtol=0.15)
    close(fit.population.spread["ar1"], draws.std(axis=1).mean(), atol=0.02)


def test_a_spread_of_zero_is_a_boundary_and_gives_the_shared_fit():
    y = np.tile(ar1_panel(5, 1, 30, 0.4), (20, 1))
    fit, shared = jt.fit(AR1, y, pooled=["ar1"]), jt.fit(AR1, y, shared=["ar1"])
    assert fit.population.spread["ar1"] == 0
    assert {*fit.status, fit.population.status} == {"boundary"} and fit.ok.all()
    assert "spread of 'ar1' is estimated at zero" in fit.message[0]
    close(fit.coef["ar1"], shared.coef["ar1"], rtol=1e-4)
    close(fit.population.stderr["ar1"], shared.population.stderr["ar1"], rtol=1e-2)
    # The true spread may not be zero, and a series' error allows for that.
    assert (fit.stderr["ar1"] > 1.5 * shared.stderr["ar1"]).all()
    assert jt.likelihood_ratio(shared, fit).pvalue == 1


def test_intervals_cover_where_series_share_their_shocks_only_with_the_sandwich():
    y = np.concatenate([ar1_panel(seed, 20, 60, 0.5, common=0.5) for seed in range(300)])
    coverage = {}
    for cov in ("hessian", "sandwich"):
        fit = jt.fit(AR1, y, shared=["ar1"], groups=np.arange(len(y)) // 20, cov=cov)
        lower, upper = fit.population.conf_int()["ar1"].T
        coverage[cov] = np.mean((lower < 0.5) & (upper > 0.5))
    assert coverage["hessian"] < 0.75 and 0.92 < coverage["sandwich"] < 0.98


def test_the_outer_product_of_scores_is_about_the_hessian():
    y = ar1_panel(6, 200, 60, 0.5)
    one, other = (jt.fit(AR1, y, shared=["ar1"], cov=x).population for x in ("hessian", "opg"))
    close(one.stderr["ar1"], other.stderr["ar1"], rtol=0.05)


def test_a_model_of_ones_own_is_at_the_maximum_of_its_profile_likelihood():
    model, y = Smoothing(), 1e3 * np.cumsum(ar1_panel(7, 8, 50, -0.4), axis=1)

    def profile(alpha):
        errors = jt.residuals(model, model.params(alpha=alpha), y)
        return -25 * np.sum(np.log(2 * np.pi * np.mean(errors**2, axis=1)) + 1)

    best = optimize.minimize_scalar(lambda x: -profile(x), bounds=(0, 1), options={"xatol": 1e-7})
    fit = jt.fit(model, y, shared=["alpha"])
    close([fit.population.coef["alpha"], fit.loglik.sum()], [best.x, -best.fun], rtol=1e-5)
    one_value = fit.apply([5.0])
    assert one_value.status == "borrowed" and one_value.forecast(1).mean == 5


def test_garch_takes_shared_and_pooled_parameters_together():
    model, alpha = jt.GARCH(), np.random.default_rng(3).uniform(0.04, 0.2, 40)
    y = jt.simulate(model, model.params(alpha=alpha[:, None], beta=[0.75], omega=2.0), 0, 600)
    fit = jt.fit(model, y, shared=["beta1"], pooled=["alpha1"])
    assert abs(fit.population.coef["beta1"] - 0.75) < 3 * fit.population.stderr["beta1"] < 0.1
    close(fit.population.spread["alpha1"], alpha.std(), rtol=0.35)
    assert np.mean((fit.coef["alpha1"] - alpha) ** 2) < alpha.var() / 2


def test_mle_agrees_with_fit_and_its_gradient_with_differences(x64):
    y, change = ar1_panel(8, 6, 20, 0.4), ar1_panel(9, 6, 20, 0.0)
    y[0, 3] = np.inf

    def summary(y):
        found = jt.mle(AR1, y, shared=["ar1"])
        return found.params.ar[1, 0] + found.params.mean[2] + found.params.sigma2[3], found.status

    (value, status), gradient = jax.jit(jax.value_and_grad(summary, has_aux=True))(jnp.array(y))
    assert status.tolist() == [jt.Status.INFINITE_VALUE, 0, 0, 0, 0, 0]
    with pytest.warns(jt.SeriesWarning, match="infinite"):
        here, above, below = (summary(y + step * change)[0] for step in (0, 1e-3, -1e-3))
    close(value, here, rtol=1e-6)
    close(np.sum(gradient * change), (above - below) / 2e-3, rtol=1e-3)
    assert not gradient[0].any()


@pytest.mark.parametrize("centre", [0.2, 1.4, 2.0, -5.0])
def test_a_grid_integrates_a_folded_normal(centre, x64):
    middle, spread, folds = jnp.array([centre]), jnp.array([0.15]), np.array([True])
    grid = Grid.of(middle, spread[None], folds)
    nodes = [grid.node(jnp.int32(index)) for index in range(int(grid.size))]
    angles = jnp.array([middle + spread * z for z, _ in nodes])
    logs = [
        log_normal(x, middle, spread, folds) + log
        for x, (_, log) in zip(angles, nodes, strict=True)
    ]
    weights = np.exp(logs)
    close(
        [weights.sum(), weights @ np.sin(angles[:, 0])],
        [1, np.sin(centre) * np.exp(-(0.15**2) / 2)],
        1e-6,
    )


def test_quiet_series_do_not_hold_a_spread_near_zero():
    random = np.random.default_rng(2)
    levels = np.exp(random.normal(size=(50, 1)))
    y = (ar1_panel(10, 50, 24, 0.5) + 10) * levels
    y[0] = 10 * levels[0] + (y[0] - 10 * levels[0]) / 1e4
    population = jt.fit(AR1, y, shared=["ar1"], pooled=["mean"]).population
    close(population.spread["mean"], 10 * levels.std(), rtol=0.05)
    close(population.coef["ar1"], jt.fit(AR1, y, shared=["ar1"]).population.coef["ar1"], atol=0.01)


def test_a_spread_may_dwarf_the_noise_and_a_series_may_overflow():
    levels, noise = np.random.default_rng(3).normal(size=(30, 1)), ar1_panel(11, 30, 20, 0.5)
    y = np.vstack([noise + 1e8 * levels, np.where(np.arange(20) == 3, 1e200, 1.0)])
    with pytest.warns(jt.SeriesWarning, match="1 of 31 series .* no likelihood"):
        population = jt.fit(AR1, y, shared=["ar1"], pooled=["mean"]).population
    own = jt.fit(AR1, noise, shared=["ar1"]).population
    close(
        [population.coef["ar1"], population.spread["mean"]],
        [own.coef["ar1"], 1e8 * levels.std()],
        1e-4,
    )


def test_a_halted_stock_leaves_the_others_alone():
    model = jt.GARCH()
    y = jt.simulate(model, model.params(alpha=np.full((10, 1), 0.1), beta=[0.85]), 0, 300)
    y[0, -60:] = 0
    options = {"shared": ["beta1"], "pooled": ["alpha1"]}
    with warnings.catch_warnings(action="ignore", category=jt.SeriesWarning):
        fit = jt.fit(model, y, **options)
    others = jt.fit(model, y[1:], **options).population
    assert fit.population.count == 9
    close(fit.population.coef["beta1"], others.coef["beta1"], atol=1e-3)


def test_a_constant_that_a_unit_root_would_fit_does_not_count():
    y = np.vstack([1e3 * np.cumsum(ar1_panel(7, 8, 50, -0.4), axis=1), np.full(50, 2.0)])
    with pytest.warns(jt.SeriesWarning, match="1 of 9 series"):
        assert jt.fit(Smoothing(), y, shared=["alpha"]).population.count == 8
