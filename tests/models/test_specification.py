import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import central_differences, polynomials

MODEL = jt.ARIMA((3, 0, (1, 3, 4)), ((2,), 0, 1, 4))
SIZE = len(MODEL.names(1))


def test_models_are_frozen_hashable_values():
    model = jt.ARIMA([(1, 2), 0, [3, 1]], (0, 0, 0, 12))
    assert model == jt.ARIMA((2, 0, (1, 3)), trend="c") == pickle.loads(pickle.dumps(model))
    assert len({model, jt.ARIMA((2, 0, (1, 3))), jt.ARFIMA(2)}) == 2
    with pytest.raises(AttributeError):
        model.trend = "n"


def test_names_and_equation():
    assert MODEL.names(["price"]) == (
        *("ar1", "ar2", "ar3", "ma1", "ma3", "ma4", "sar2", "sma1", "mean", "price", "sigma2"),
    )
    assert jt.ARIMA((0, 2, 1), (1, 1, 0, 12)).equation() == (
        "(1 - sar1 B^12)(1 - B)^2(1 - B^12) u = (1 + ma1 B) a,  a ~ N(0, sigma2)"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((1, 0),), r"order must be \(p, d, q\)"),
        (((-1, 0, 0),), "p must be at least 0"),
        (((1.5, 0, 0),), "p must be a whole number"),
        ((("1", 0, 0),), "p must be a whole number"),
        ((((1, 1), 0, 0),), "repeat"),
        ((((0, 1), 0, 0),), "lag in p must be at least 1"),
        (((1, 0, 0), (1, 0, 0)), "seasonal must be"),
        (((1, 0, 0), (1, 0, 0, 1)), "period must be at least 2"),
        (((0, 1, 0), None, "c"), 'removes the mean.*trend="t"'),
        (((0, 1, 0), (0, 1, 0, 4), "t"), "removes the drift"),
        (((0, 0, 0), None, "x"), "trend must be one of"),
        (((10**9, 0, 0),), "limit of 40"),
        (((30, 0, 30),), "limit of 40"),
        (((0, 0, 0), (3, 0, 0, 1000)), "limit of 2,000"),
    ],
)
def test_impossible_orders(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.ARIMA(*arguments)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"ar": [0.1, 0.2]}, "takes 1 ar"),
        ({"drift": 1}, "has no drift"),
        ({"ma": 0.3}, "takes 0 ma"),
        ({"ar": "x"}, "must be numbers"),
    ],
)
def test_wrong_parameters(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.ARIMA((1, 0, 0)).params(**fields)


@given(arrays(float, SIZE, elements=st.floats(-8, 8)))
def test_every_vector_is_stationary_and_invertible_and_comes_back(vector):
    params = MODEL.constrain(vector)
    for polynomial in polynomials(MODEL, params)[:2]:
        assert np.abs(np.roots(polynomial)).max(initial=0) < 1
    assert_allclose(MODEL.unconstrain(params), vector, rtol=1e-5, atol=1e-7)


def test_constrain_is_smooth_and_onto(x64):
    def flat(vector):
        return MODEL.flatten(MODEL.constrain(vector))

    vector = np.linspace(-1, 1, SIZE)
    assert_allclose(jax.jacrev(flat)(vector), central_differences(flat, vector), atol=1e-7)
    params = MODEL.params(ar=[1.2, -0.5, 0.1], ma=[1.1, -0.3, -0.1], sar=0.9, sma=-0.5, beta=2)
    assert_allclose(flat(MODEL.unconstrain(params)), MODEL.flatten(params), atol=1e-9)
    assert np.isnan(MODEL.unconstrain(params.replace(sma=np.array([1.5])))).any()


def test_a_constant_in_place_of_the_mean():
    model = jt.ARIMA((2, 0, 0), (1, 0, 0, 4))
    params = model.params(ar=[[0.5, 0.2], [0.0, 0.0]], sar=[0.5], constant=3.0)
    assert params.mean == pytest.approx([3 / (0.3 * 0.5), 6])
    slope = jax.grad(lambda ar: jt.ARIMA((1, 0, 0)).params(ar=ar, constant=3.0).mean)(0.5)
    assert slope == pytest.approx(3 / 0.5**2)


@pytest.mark.parametrize(
    ("model", "difference"),
    [
        (jt.ARIMA((1, 1, 0), trend="t"), [1, -1]),
        (jt.ARIMA((1, 0, 0), (0, 1, 0, 4), "t"), [1, 0, 0, 0, -1]),
        (jt.ARIMA((1, 2, 0), trend="q"), [1, -2, 1]),
        (jt.ARIMA((1, 1, 0), (0, 1, 0, 4), "q"), [1, -1, 0, 0, -1, 1]),
    ],
    ids=str,
)
def test_forecasts_obey_the_equation_with_that_constant(model, difference):
    y, params = np.sin(np.arange(12.0)), model.params(ar=[0.4], constant=0.7)
    path = np.append(y, jt.forecast(model, params, y, steps=5).mean)
    left = np.convolve(path, np.convolve(difference, [1, -0.4]), "valid")
    assert left[-5:] == pytest.approx([0.7] * 5)
    assert jt.implied(model, params).constant == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.ARIMA((1, 0, 0)).params(mean=1, constant=1), "not both"),
        (lambda: jt.ARIMA((1, 1, 0)).params(constant=1), "has no constant"),
        (lambda: jt.ARIMA((2, 0, 0)).params(ar=[0.7, 0.3], constant=1), "AR root at 1"),
        (lambda: jt.ARIMA((0, 2, 1), trend="c"), 'trend="q"'),
        (lambda: jt.ARIMA((0, 1, 1), trend="q"), "two differences"),
    ],
)
def test_constants_that_cannot_be(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_parameters_say_that_they_drop_the_ids_of_series():
    model = jt.ARIMA((2, 0, 0))
    with pytest.warns(UserWarning, match="hold no ids"):
        model.params(mean=pd.Series({"b": 1.0, "a": 2.0}))
    with warnings.catch_warnings(action="error"):
        model.params(mean=pd.Series([1.0, 2.0]), ar=pd.Series({"ar1": 0.5, "ar2": 0.1}))
