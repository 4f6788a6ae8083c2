"""Tests that two forecasts are equally accurate."""

from collections.abc import Callable
from typing import Any, Unpack

from jax import Array

from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.backend import xp
from jaxts.execution.padding import Lags
from jaxts.filters.linalg import dot, invert
from jaxts.inputs.tables import FrameOptions
from jaxts.stats.correlation import lagged_products
from jaxts.stats.hypothesis_tests import Test, TestResult, chi2_tail, t_tails
from jaxts.stats.least_squares import long_run_products
from jaxts.stats.missing import centre, count_values, mean_value, safe_unit
from jaxts.stats.statistic import Needs, Outcome, Statistic, compute, take_pair
from jaxts.stats.transforms import lagged

Loss = str | Callable[[Array], Array]


def _diebold_mariano(
    first: Array, second: Array, horizon: Lags, loss: Loss, alternative: str
) -> Test:
    """With Harvey, Leybourne and Newbold's correction, against Student's t."""
    difference = _loss_difference(first, second, loss)
    deviations, count = centre(difference)
    steps, distance = (
        xp.asarray(horizon.wanted, first.dtype),
        xp.arange(horizon.most, dtype=first.dtype),
    )
    products = lagged_products(deviations, deviations, horizon.most - 1)
    products = xp.where(distance < steps, products, 0)
    variance = 2 * products.sum() - products[0]
    # The plain sum can be negative. Bartlett's weights cannot.
    tapered = 2 * dot(1 - distance / steps, products) - products[0]
    variance = xp.where(variance > 0, variance, tapered) / count**2
    correction = (count + 1 - 2 * steps + steps * (steps - 1) / count) / count
    statistic = mean_value(difference) * xp.sqrt(correction / variance)
    statistic = xp.where(count > steps, statistic, xp.nan)
    pvalue = t_tails(statistic, count - 1)
    if alternative != "two-sided":
        towards = (statistic < 0) == (alternative == "less")
        pvalue = xp.where(towards, pvalue / 2, 1 - pvalue / 2)
    nobs = count.astype(xp.int32)
    return Test(statistic, pvalue, nobs, xp.asarray(horizon.wanted - 1, xp.int32), nobs - 1)


def _giacomini_white(first: Array, second: Array, horizon: Lags, loss: Loss) -> Outcome:
    """The instruments are a constant and the last loss difference known at the origin."""
    difference = _loss_difference(first, second, loss)
    known, overlap = lagged(difference, horizon.wanted), xp.asarray(horizon.wanted - 1, xp.int32)
    rows = ~xp.isnan(difference + known)
    moments = xp.where(rows[:, None], xp.column_stack([difference, difference * known]), 0)
    inverse, definite = invert(long_run_products(moments, overlap, horizon.most - 1))
    total = moments.sum(axis=0)
    statistic = xp.where(definite & (rows.sum() > 2), dot(total, dot(inverse, total)), xp.nan)
    test = Test(statistic, chi2_tail(statistic, 2), rows.sum(), overlap, xp.int32(2))
    return Outcome(test, count_values(difference) - horizon.wanted - rows.sum())


def _loss_difference(first: Array, second: Array, loss: Loss) -> Array:
    """In any safe unit, since neither test depends on it."""
    if isinstance(loss, str):
        unit = safe_unit(first, second)
        first, second = first / unit, second / unit
    function = {"squared": xp.square, "absolute": xp.abs}[loss] if isinstance(loss, str) else loss
    known = ~xp.isnan(first + second)
    losses = [function(xp.where(known, errors, 1)) for errors in (first, second)]
    difference = losses[0] - losses[1]
    return xp.where(known, difference / safe_unit(xp.where(known, difference, 0)), xp.nan)


@checks_keywords
def diebold_mariano(
    errors: Any,
    other_errors: Any,
    horizon: int = 1,
    *,
    loss: str | Callable[[Any], Any] = "squared",
    alternative: str = "two-sided",
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """Test two forecasts for equal accuracy, with the small-sample correction.

    A negative statistic favours the first.

    Args:
        errors: The first forecast's errors, in order of origin.
        other_errors: The second's.
        horizon: How many origins ahead the forecasts reach, which decides their overlap.
        loss: "squared", "absolute" or a JAX function of the errors.
        alternative: "two-sided", or that the first's loss is "less" or "greater".
    """
    one_of("alternative", alternative, ("two-sided", "less", "greater"))
    title = f"Diebold-Mariano test ({alternative})"
    null = "the two forecasts have equal expected loss"
    pair = take_pair(errors, other_errors, frame)
    return _compare(
        _diebold_mariano,
        title,
        null,
        pair,
        horizon,
        loss,
        alternative=alternative,
    )


@checks_keywords
def giacomini_white(
    errors: Any,
    other_errors: Any,
    horizon: int = 1,
    *,
    loss: str | Callable[[Any], Any] = "squared",
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """Test whether the last known loss difference predicts which forecast will do better.

    It assumes rolling windows. The arguments are as for `diebold_mariano`.
    """
    null = "the two forecasts have equal expected loss, given the last loss difference"
    pair = take_pair(errors, other_errors, frame)
    return _compare(_giacomini_white, "Giacomini-White test", null, pair, horizon, loss)


def _compare(
    function: Any, title: str, null: str, pair: Any, horizon: int, loss: Any, **options: str
) -> TestResult:
    if not callable(loss):
        one_of("loss", loss, ("squared", "absolute"))
    horizon = whole_number("horizon", horizon, 1)
    needs = Needs(horizon + 2, gaps=True, constant=True)
    cause = "the losses differ by a constant, or share too few times"
    statistic = Statistic(
        function,
        title,
        needs,
        {"horizon": horizon, "loss": loss, **options},
        takes=("pair",),
        undefined=cause,
        supports_numpy=not callable(loss),
    )
    return TestResult.of(*compute(statistic, pair, {}), title, null)
