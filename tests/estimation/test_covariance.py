"""`covariance` with values held or penalised."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series

AR1, NOISE = jt.ARIMA((1, 0, 0)), jt.ARIMA((0, 0, 0))
FRAME = pd.DataFrame({name: 1 + arma_series(i, 60, [0.6]) for i, name in enumerate("ab")})


def test_it_is_the_fits_with_values_held_by_id_and_a_penalty():
    options = {"penalty": lambda p: 9 * p.ar[0] ** 2 + 3 / p.sigma2, "cov": "sandwich"}
    fixed = {"mean": {"b": 0.5, "a": 1.5}}
    fit = jt.fit(AR1, FRAME, fixed=fixed, **options)
    assert not fit.cov[:, 1].any() and fit.cov[:, 0, 2].all()
    # A mapping's values take the place of the parameters' own, and names leave those alone.
    moved = fit.params.replace(mean=np.zeros(2))
    for params, held in (moved, fixed), (fit.params, ["mean"]), (fit.params, "mean"):
        assert_allclose(jt.covariance(AR1, params, FRAME, fixed=held, **options), fit.cov, 1e-5)


def test_it_is_differentiated_in_a_penaltys_weight_and_a_held_value(x64):
    y, params = FRAME["a"].to_numpy(), NOISE.params(mean=1.0)

    def variance(weight, sigma2):
        options = {"fixed": {"sigma2": sigma2}, "penalty": lambda p: weight * p.mean**2 / 2}
        return jt.covariance(NOISE, params, y, **options)[0, 0]

    weights, sigma2 = jnp.array([0.0, 7.0]), jnp.array([2.0, 3.0])
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(function, (0, 1))))(weights, sigma2)
        for function in (variance, lambda weight, sigma2: 1 / (y.size / sigma2 + weight))
    )
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-10)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"fixed": ["ar2"]}, ValueError, "fixed names 'ar2'"),
        ({"fixed": 0.5}, TypeError, "fixed must name parameters"),
        ({"fixed": {"sigma2": 0}}, ValueError, "must be positive"),
        ({"fixed": {"mean": [1, 2, 3]}}, ValueError, "one for each series"),
        ({"penalty": 2.0}, TypeError, "penalty must be a function"),
    ],
)
def test_wrong_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jt.covariance(AR1, AR1.params(), FRAME, **options)
