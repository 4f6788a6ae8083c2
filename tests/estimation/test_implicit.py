import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxts as jt
from tests.oracles import Dense, arma_series, central_differences, with_gaps

pytestmark = pytest.mark.usefixtures("x64")

AR1, SEASONAL = jt.ARIMA((1, 0, 0)), jt.ARIMA((1, 0, 0), (0, 1, 1, 4))
RANDOM = np.random.default_rng(0)
Y, X = 1 + arma_series(0, 80, [0.6]), RANDOM.normal(size=(80, 1))


def test_a_forecast_is_differentiated_through_the_fit():
    y, future = (
        Y + 2 * X[:, 0] + np.tile(arma_series(1, 20).cumsum(), (4, 1)).T.ravel() / 2,
        np.ones((3, 1)),
    )

    def through_mle(y, x):
        found = jt.mle(SEASONAL, y, x)
        return jt.forecast(SEASONAL, found.params, y, x, steps=3, future_exog=future).upper[-1]

    def by_refit(step):
        return (
            jt.fit(SEASONAL, y + dy @ step[:3], X + dx @ step[3:, None])
            .forecast(3, future)
            .upper[-1]
        )

    dy, dx = RANDOM.normal(size=(2, 80, 3))
    value, (in_y, in_x) = jax.jit(jax.value_and_grad(through_mle, (0, 1)))(y, X)
    assert_allclose(value, by_refit(np.zeros(6)), rtol=1e-8)
    assert_allclose(
        [*in_y @ dy, *in_x[:, 0] @ dx], central_differences(by_refit, np.zeros(6), 1e-4), rtol=1e-4
    )


@pytest.mark.parametrize("gaps", [False, True])
def test_eager_jit_and_vmap_agree_with_fit(gaps):
    rows = np.stack([with_gaps(Y, 9, 40) if gaps else Y, with_gaps(Y[::-1], 0, 79)])
    expected = jt.fit(AR1, rows)
    mapped = jax.jit(jax.vmap(lambda y: jt.mle(AR1, y, gaps=gaps)))(rows)
    eager = jt.mle(AR1, jnp.asarray(rows[0]))
    assert_allclose(AR1.flatten(mapped.params), AR1.flatten(expected.params), rtol=1e-8)
    assert_allclose(mapped.loglik, expected.loglik, rtol=1e-12)
    assert_allclose(AR1.flatten(eager.params), AR1.flatten(mapped.params)[0], rtol=1e-10)
    assert jt.Status(int(eager.status)).label == expected.status[0] == "converged"


def test_fit_and_mle_give_white_noise_one_status():
    model, y = jt.ARIMA((1, 0, 1)), np.random.default_rng(3).normal(size=(12, 300))
    found, fit = jt.mle(model, jnp.asarray(y)), jt.fit(model, y)
    assert [jt.Status(code).label for code in found.status.tolist()] == fit.status.tolist()
    assert set(fit.status) == {"cancelling roots", "boundary"}
    assert_allclose(found.loglik, fit.loglik, atol=1e-6)


def test_a_failed_series_does_not_spoil_the_others_gradients():
    rows = np.stack(
        [Y, np.full(80, np.nan), np.append(Y[1:], np.inf), with_gaps(Y, 5), np.ones(80)]
    )

    def total(shift, x):
        def one(y):
            found = jt.mle(AR1, y + shift, x)
            mean = jt.forecast(AR1, found.params, y + shift, x, steps=1, future_exog=x[:1]).mean[0]
            return jnp.where(found.status == 0, mean, 0), found.status

        means, status = jax.vmap(one)(rows)
        return means.sum(), status

    (in_shift, in_x), status = jax.jit(jax.grad(total, (0, 1), has_aux=True))(0.0, X)
    assert [jt.Status(code).label for code in status.tolist()] == [
        "converged",
        "no data",
        "infinite value",
        "has gaps",
        "constant",
    ]
    assert in_shift == pytest.approx(1)
    # Scaling a regressor changes no forecast.
    assert np.isfinite(in_x).all() and np.abs(in_x).max() > 1e-3 and abs(np.sum(in_x * X)) < 1e-8


def penalised_maximum(weight):
    def loss(x):
        return weight * (x[0] ** 2 + x[1] ** 2) - Dense(AR1, AR1.unflatten(x), Y).loglik()

    return optimize.root(lambda x: central_differences(loss, x), [0.4, 0.4, 1.0], tol=1e-12).x


def test_a_penalty_and_the_derivative_in_its_weight():
    def estimates(weight):
        found = jt.mle(AR1, Y, penalty=lambda p: weight * (p.ar[0] ** 2 + p.mean**2))
        return AR1.flatten(found.params), (AR1.flatten(found.params), found.loglik)

    slope, (vector, loglik) = jax.jit(jax.jacfwd(estimates, has_aux=True))(5.0)
    assert_allclose(vector, penalised_maximum(5), atol=1e-6)
    assert_allclose(slope, (penalised_maximum(5.01) - penalised_maximum(4.99)) / 0.02, rtol=1e-3)
    assert_allclose(loglik, Dense(AR1, AR1.unflatten(np.asarray(vector)), Y).loglik())
    assert_allclose(jax.jit(jax.grad(lambda weight: estimates(weight)[0][0]))(5.0), slope[0])


def test_two_derivatives_are_those_of_least_squares():
    model = jt.ARIMA((1, 0, 0), trend="n")

    def by_mle(y):
        found = jt.mle(model, y, method="conditional")
        return jnp.stack([found.params.ar[0], found.loglik])

    def in_closed_form(y):
        ar = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
        sigma2 = jnp.mean((y[1:] - ar * y[:-1]) ** 2)
        return jnp.stack([ar, -(y.size - 1) * (jnp.log(2 * jnp.pi * sigma2) + 1) / 2])

    found, expected = (
        jax.jit(jax.jacfwd(jax.jacfwd(lambda step, f=f: f(Y + step * X[:, 0]))))(0.0)
        for f in (by_mle, in_closed_form)
    )
    assert_allclose(found, expected, rtol=1e-9)


def test_optax_optimisers_drive_a_fit():
    fit = jt.fit(
        AR1, Y, optimizer=optax.adam(0.02), penalty=lambda p: 5 * (p.ar[0] ** 2 + p.mean**2)
    )
    assert_allclose(AR1.flatten(fit.params), penalised_maximum(5), atol=1e-5)
    assert fit.status == "converged"
    found = jt.mle(AR1, Y, optimizer=optax.lbfgs(), init={"ar1": -0.5})
    assert_allclose(AR1.flatten(found.params), AR1.flatten(jt.fit(AR1, Y).params), atol=1e-6)
    assert isinstance(found.loglik, np.float64)


def test_long_memory_is_differentiated_too():
    model, direction = jt.ARFIMA(), RANDOM.normal(size=80)
    y = jt.simulate(model, model.params(d=0.2), 1, 80)
    _, slope = jax.jvp(lambda y: jt.mle(model, y).params.d, (y,), (direction,))
    ends = jt.fit(model, [y + 1e-4 * direction, y - 1e-4 * direction]).coef["d"]
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize("gaps", [False, True])
def test_everything_lowers_for_cuda_with_no_call_out_of_xla(gaps):
    model = jt.ARIMA((1, 1, 0)) if gaps else SEASONAL
    params = model.params(ar=0.3, beta=1.0)

    def everything(params, y, x):
        def value(params):
            return jt.loglik(model, params, y, x, gaps=gaps)

        ahead = jt.forecast(model, params, y, x, steps=2, future_exog=x[:2], gaps=gaps)
        return (
            jax.value_and_grad(value)(params),
            jax.hessian(value)(params),
            ahead.upper,
            jt.mle(model, y, x, gaps=gaps),
        )

    flat = jax.jit(lambda vector, y, x: jax.tree.leaves(everything(model.unflatten(vector), y, x)))
    text = jax.export.export(flat, platforms=["cuda"])(model.flatten(params), Y, X).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("custom_call", "xla_cpu", "stablehlo.send", "outfeed"))
