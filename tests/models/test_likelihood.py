from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxts as jt
from jaxts.execution import mapping
from tests.oracles import (
    Dense,
    arma_series,
    central_differences,
    conditional_residuals,
    precise_loglik,
    with_gaps,
)

AIRLINE = jt.ARIMA((0, 1, 1), (0, 1, 1, 12))
ARMA11 = jt.ARIMA((1, 0, 1))
MIXED = jt.ARIMA((2, 1, 1), (1, 0, 1, 4), "t")


@st.composite
def models(draw):
    order = st.integers(0, 3) | st.sampled_from([(2,), (1, 4), (2, 3, 5)])
    d, seasonal_d = draw(st.integers(0, 2)), draw(st.integers(0, 1))
    seasonal = (
        draw(st.integers(0, 2)),
        seasonal_d,
        draw(st.integers(0, 2)),
        draw(st.sampled_from([2, 4, 7, 12])),
    )
    trend = draw(st.sampled_from([["n", "c", "t", "ct"], ["n", "t"], ["n"], ["n"]][d + seasonal_d]))
    return jt.ARIMA((draw(order), d, draw(order)), seasonal, trend)


def draw_case(model, seed, regressors=0, length=70):
    random = np.random.default_rng(seed)
    params = model.constrain(random.uniform(-1, 1, len(model.names(regressors))))
    exog = random.normal(size=(length, regressors)) if regressors else None
    return params, random.normal(size=length).cumsum(), exog


@settings(max_examples=16, phases=[Phase.generate])
@given(models(), st.integers(0, 10**6), st.integers(0, 1), st.booleans())
def test_equals_dense_gaussian_over_random_models(model, seed, regressors, gaps):
    for offset in range(3):
        params, y, exog = draw_case(model, seed + offset, regressors)
        y = with_gaps(y, 1, 5, 30, 31, 32, 68) if gaps else y
        assert_allclose(
            jt.loglik(model, params, y, exog), Dense(model, params, y, exog).loglik(), rtol=1e-8
        )


@given(
    st.integers(0, 10**6),
    st.sets(st.integers(1, 68), max_size=30),
    st.sampled_from([ARMA11, MIXED, AIRLINE]),
)
def test_gaps_anywhere(seed, places, model):
    params, y, _ = draw_case(model, seed)
    y = with_gaps(y, *places)
    assert_allclose(jt.loglik(model, params, y), Dense(model, params, y).loglik(), rtol=1e-8)


@pytest.mark.parametrize("places", [(), (3, 20, 21)])
def test_residuals_and_terms_are_the_dense_innovations(places):
    params, y, _ = draw_case(MIXED, 0)
    y = with_gaps(y, *places)
    dense, padded = Dense(MIXED, params, y), np.pad(y, (2, 3), constant_values=np.nan)
    errors = jt.residuals(MIXED, params, padded)
    assert_allclose(errors[dense.used + 2], dense.innovations(), atol=1e-9)
    assert np.isfinite(errors).sum() == dense.used.size
    terms = jt.loglik(MIXED, params, padded, pointwise=True)
    assert_allclose(terms[dense.used + 2], dense.terms(), rtol=1e-9)
    assert_allclose(terms.sum(), dense.loglik(), rtol=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([ARMA11, MIXED, AIRLINE]))
def test_conditional_likelihood_is_the_sum_of_squares(seed, model):
    params, y, _ = draw_case(model, seed)
    expected = stats.norm.logpdf(
        conditional_residuals(model, params, y), scale=params.sigma2**0.5
    ).sum()
    assert_allclose(jt.loglik(model, params, y, method="conditional"), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "method", "places"),
    [(MIXED, "exact", ()), (ARMA11, "conditional", ()), (jt.ARIMA((1, 1, 1)), "exact", (1, 9, 10))],
)
def test_gradient_and_hessian_equal_finite_differences(x64, model, method, places):
    params, y, _ = draw_case(model, 1)
    y, vector = with_gaps(y, *places), model.flatten(params)

    def value(vector):
        return jt.loglik(model, model.unflatten(vector), y, method=method)

    gradient = jax.jit(jax.grad(value))
    assert_allclose(gradient(vector), central_differences(value, vector), rtol=1e-6, atol=1e-6)
    assert_allclose(
        jax.jit(jax.hessian(value))(vector),
        central_differences(gradient, vector),
        rtol=1e-6,
        atol=1e-5,
    )


def test_gradient_in_the_data_is_the_precision_times_the_errors(x64):
    params, y, _ = draw_case(ARMA11, 2)
    gradient = jax.grad(lambda y: jt.loglik(ARMA11, params, y))(np.append(y, np.nan))
    dense = Dense(ARMA11, params, y)
    assert_allclose(gradient, np.append(-np.linalg.solve(dense.cov, dense.errors), 0), atol=1e-10)


def test_traced_gaps_need_the_flag_but_padding_does_not(x64):
    params, y, _ = draw_case(ARMA11, 3)
    rows = np.stack([y, with_gaps(y, 0, 1, 69), with_gaps(y, 30)])
    eager = jt.loglik(ARMA11, params, rows)
    plain = jax.vmap(lambda y: jt.loglik(ARMA11, params, y))(rows)
    assert_allclose(plain, [*eager[:2], np.nan], rtol=1e-12)
    assert_allclose(
        jax.jit(jax.vmap(lambda y: jt.loglik(ARMA11, params, y, gaps=True)))(rows),
        eager,
        rtol=1e-12,
    )
    assert_allclose(eager[1], Dense(ARMA11, params, y[2:-1]).loglik(), rtol=1e-10)


def test_near_a_unit_root(x64):
    model, phi = jt.ARIMA((0, 1, 0), (1, 1, 0, 12)), 0.9999997
    y = arma_series(0, 100).cumsum()
    w = np.diff(y[12:] - y[:-12])

    def closed_form(phi):
        squares = (1 - phi**2) * jnp.sum(w[:12] ** 2) + jnp.sum((w[12:] - phi * w[:-12]) ** 2)
        return -(w.size * jnp.log(2 * jnp.pi) - 12 * jnp.log(1 - phi**2) + squares) / 2

    found = jax.value_and_grad(lambda phi: jt.loglik(model, model.params(sar=phi), y))(phi)
    assert_allclose(found, jax.value_and_grad(closed_form)(phi), rtol=1e-7)


@pytest.mark.parametrize("theta", [-1.0, 2.0])
def test_on_and_past_the_ma_boundary(theta):
    from scipy.linalg import cho_solve_banded, cholesky_banded

    model, y = jt.ARIMA((0, 0, 1), trend="n"), np.diff(arma_series(1, 5001))
    root = cholesky_banded(np.array([[theta], [1 + theta**2]]) * np.ones(y.size))
    expected = (
        -(y.size * np.log(2 * np.pi) + y @ cho_solve_banded((root, False), y)) / 2
        - np.log(root[1]).sum()
    )
    assert_allclose(jt.loglik(model, model.params(ma=theta), y), expected, rtol=1e-9)


def test_inadmissible_parameters_are_rejected_with_a_finite_gradient(x64):
    y = arma_series(0, 70)
    for changes in ({"ar": 1.01}, {"ar": -1.0}, {"sigma2": -1.0}, {"sigma2": 0.0}):
        value, gradient = jax.value_and_grad(lambda p: jt.loglik(ARMA11, p, y))(
            ARMA11.params(**changes)
        )
        assert value == -np.inf
        assert np.isfinite(ARMA11.flatten(gradient)).all()
    assert np.isfinite(jt.loglik(ARMA11, ARMA11.params(ar=1.01), y, method="conditional"))
    assert np.isnan(jt.loglik(ARMA11, ARMA11.params(ar=np.nan), y))


def test_long_season_gradient_stays_right_when_checkpointed(x64):
    model = jt.ARIMA((0, 0, 0), (0, 0, 1, 365), "n")
    y = arma_series(0, 365 * 5)

    def by_season(theta):
        cov = (1 + theta**2) * jnp.eye(5) + theta * (jnp.eye(5, k=1) + jnp.eye(5, k=-1))
        density = jax.vmap(jax.scipy.stats.multivariate_normal.logpdf, (0, None, None))
        return density(y.reshape(5, 365).T, jnp.zeros(5), cov).sum()

    found = jax.value_and_grad(lambda theta: jt.loglik(model, model.params(sma=theta), y))(0.4)
    assert_allclose(found, jax.value_and_grad(by_season)(0.4), rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1.0, np.inf, 2.0],), {}, "infinite value.*position 1"),
        (([np.nan, np.nan],), {}, "no values"),
        (([1.0, np.nan, 2.0],), {"method": "conditional"}, "no gaps"),
        (([1.0, np.nan, 2.0],), {"gaps": False}, "has gaps"),
        (([1.0, 2.0], [1.0, 3.0]), {}, "0 entries in beta.*1 columns"),
        (([1.0, 2.0],), {"method": "css"}, "method must be one of"),
    ],
)
def test_bad_calls_name_the_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jt.loglik(ARMA11, ARMA11.params(), *arguments, **options)


def test_a_double_ar_root_near_one_keeps_its_digits():
    """The first two values have a closed form, and the later errors are the shocks."""
    model, ar, y = jt.ARIMA((2, 0, 0), trend="n"), [1.998, -0.998001], arma_series(0, 30)
    a, b = map(Fraction, ar)
    variances = [(1 - b) / (1 + b) / ((1 - b) ** 2 - a**2), 1 / (1 - b**2), *[1] * 28]
    shocks = y[2:] - ar[0] * y[1:-1] - ar[1] * y[:-2]
    errors = [y[0], y[1] - float(a / (1 - b)) * y[0], *shocks]
    expected = stats.norm.logpdf(errors, scale=np.sqrt(np.array(variances, float))).sum()
    assert_allclose(jt.loglik(model, model.params(ar=ar), y), expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize(
    ("ar", "ma"),
    [
        ([1.998, -0.998001], [0.0, 0.0]),
        # An ARMA(2,2) on a straight line ends here.
        ([1.9998195358976756, -0.9999999402410076], [-1.9976993811402102, 0.9979201161610556]),
    ],
)
def test_roots_near_one_keep_their_digits_on_numpy_and_compiled(x64, ar, ma):
    model, y = jt.ARIMA((2, 0, 2), trend="n"), np.arange(-48, 52) + 5 * arma_series(0, 100)
    likelihood = partial(jt.loglik, model, model.params(ar=ar, ma=ma, sigma2=27.0))
    found = likelihood(y), jax.jit(likelihood)(y)
    assert_allclose(found, precise_loglik(ar, ma, 27, y), rtol=0, atol=2e-5)


@pytest.mark.parametrize("gaps", [(), (40, 170)], ids=["complete", "gaps"])
def test_a_fit_at_a_double_unit_root_reports_the_likelihood_of_its_estimates(gaps):
    model = jt.ARIMA((2, 0, 0))
    y = with_gaps(arma_series(4, 300).cumsum().cumsum() + 100 * np.arange(300) ** 2, *gaps)
    fit = jt.fit(model, y)
    assert abs(1 - fit.params.ar.sum()) < 1e-5
    assert_allclose(fit.loglik, jt.loglik(model, fit.params, y), atol=1e-6)
    if not gaps:
        exact = precise_loglik(fit.params.ar, [], fit.sigma2, y - fit.params.mean)
        assert_allclose(fit.loglik, exact, atol=1e-4)


def test_a_fit_to_a_growing_cycle_reports_the_likelihood_of_its_estimates():
    t = np.arange(300)
    y = t / 300 * np.sin(t / 2) + 1e-7 * arma_series(0, 300)
    fit = jt.fit(jt.ARIMA((4, 0, 0), trend="n"), y)
    assert_allclose(fit.loglik, precise_loglik(fit.params.ar, [], fit.sigma2, y), atol=0.05)


def test_only_the_series_that_would_lose_digits_take_the_kalman_filter(monkeypatch):
    # No root next to 1, a double one, and a single one.
    ar = np.array([[0.5, 0.2], [1.99998, -(0.99999**2)], [1.2, -0.2000001]])
    model, series = jt.ARIMA((2, 0, 0), trend="n"), [arma_series(n, n).cumsum() for n in (9, 40, 7)]
    params, parts, taken = model.params(ar=ar), mapping._parts, {}

    def watched(kernel, panel, *rest):
        taken[dict(kernel.options).get("gaps", False)] = panel.lengths.tolist()
        return parts(kernel, panel, *rest)

    monkeypatch.setattr(mapping, "_parts", watched)
    terms = jt.loglik(model, params, series, pointwise=True)
    assert taken == {False: [9, 7], True: [40]}
    exact = [precise_loglik(own, [], 1, y) for own, y in zip(ar, series, strict=True)]
    assert_allclose([np.sum(x) for x in terms], exact, atol=1e-4)
