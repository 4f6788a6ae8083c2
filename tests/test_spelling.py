import inspect
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxts as jt
from jaxts.fitting.partitioned import PartitionedFit
from jaxts.results.implied import Implied
from jaxts.selection.order_tables import OrderTable
from jaxts.stats.regression import Regression
from tests.oracles import arma_series

Y, AR1 = arma_series(0, 60, [0.5]), jt.ARIMA((1, 0, 0))
FRAME = pd.DataFrame({"ds": range(60), "y": Y, "price": arma_series(1, 60)})


def public_calls():
    for module in (jt, jt.plots):
        yield from (x for name in module.__all__ if inspect.isfunction(x := getattr(module, name)))
    for kind in (jt.Fit, jt.Forecast, Implied, Regression, OrderTable, PartitionedFit):
        methods = inspect.getmembers(kind, inspect.isfunction)
        yield from (method for name, method in methods if not name.startswith("_"))
    yield from (jt.ARIMA, jt.ARFIMA, AR1.params)


def test_every_keyword_of_every_call_is_offered():
    checked = 0
    for call in public_calls():
        for name in set(inspect.signature(call).parameters) - {"self", "frame", "others"}:
            slip = name + name[-1]
            with pytest.raises(TypeError, match=f"argument '{slip}'. Did you mean '{name}'"):
                call(**{slip: 1})
            checked += 1
    assert checked > 300


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: jt.fit(AR1, Y, transfrom="log"), "transform"),
        (lambda: jt.acf(FRAME, target="y"), "target_col"),
        (lambda: jt.auto_arima(Y, m=12), "period"),
        (lambda: jt.ARIMA((0, 1, 1), seasonal_order=(0, 1, 1, 12)), "seasonal"),
        (lambda: jt.fit(AR1, Y, method="exat"), "exact"),
        (lambda: jt.fit(AR1, Y, fixed={"ar.L1": 0}), "ar1"),
        (lambda: jt.acf(Y, lag_max=3), "lags"),
        (lambda: jt.ljung_box(Y, fitdf=1), "ddof"),
        (lambda: jt.ols(Y).conf_int(alpha=0.05), "level"),
        (lambda: jt.ols(FRAME, "prise"), "price"),
        (lambda: jt.ols(FRAME, "price").wald("Price"), "price"),
        (lambda: jt.fit_ar(Y, 1).wald("intercept"), "mean"),
        (lambda: jt.fit_ar(Y, 1).conf_int(names="sigma"), "sigma2"),
        (lambda: jt.fit_ar(Y).candidates["scores"], "score"),
        (lambda: AR1.params().replace(sigma=2), "sigma2"),
    ],
)
def test_near_misses(call, meant):
    with pytest.raises((TypeError, ValueError, KeyError), match=f"Did you mean '{meant}'"):
        call()


def test_nothing_is_offered_for_a_name_like_no_other():
    with pytest.raises(TypeError, match=r"acf\(\) got an unexpected keyword argument 'zzz'.$"):
        jt.acf(Y, zzz=1)


def test_estimates_map_beside_a_plain_dict():
    for result in (jt.fit_ar(Y, 1), jt.ols(FRAME, "price")):
        for named in (result.coef, result.stderr, result.tvalues, result.conf_int()):
            doubled = jax.tree.map(np.multiply, named, dict.fromkeys(result.names, 2))
            np.testing.assert_equal(doubled, {name: 2 * x for name, x in named.items()})


def test_checked_functions_pickle():
    assert pickle.loads(pickle.dumps(jt.fit)) is jt.fit
