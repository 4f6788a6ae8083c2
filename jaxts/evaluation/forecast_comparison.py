"""Tests that two forecasts are equally accurate."""

from collections.abc import Callable
from typing import Unpack

from jax import Array

from jaxts.annotations import Data, Series
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.backend import xp
from jaxts.execution.padding import Lags
from jaxts.filters.linalg import dot, invert
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.stats.correlation import lagged_products
from jaxts.stats.hypothesis_tests import Test, TestResult, chi2_tail, t_tails
from jaxts.stats.least_squares import long_run_products
from jaxts.stats.missing import centre, count_values, mean_value, safe_unit
from jaxts.stats.statistic import Arrays, Needs, Outcome, Statistic, compute, take_pair
from jaxts.stats.transforms import lagged

Loss = str | Callable[[Array], Array]


@checks_keywords
def diebold_mariano(
    errors: Data,
    other_errors: Data,
    horizon: int = 1,
    *,
    loss: Loss = "squared",
    alternative: str = "two-sided",
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """The Diebold-Mariano test that two forecasts are equally accurate.

    It has Harvey, Leybourne and Newbold's small-sample correction.

    Args:
        errors: The first forecast's errors, in order of origin.
        other_errors: The second's.
        horizon: How many origins ahead the forecasts reach, which decides their overlap.
        loss: "squared", "absolute" or a JAX function of the errors.
        alternative: "two-sided", or that the first's loss is "less" or "greater".
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `TestResult`, with Student's t `pvalue`. A negative `statistic` favours the first.

    >>> import jaxts as jt
    >>> flow = jt.datasets.nile()["volume"]
    >>> result = jt.backtest(jt.ARIMA((0, 1, 1)), flow, origins=40, refit=None)
    >>> test = jt.diebold_mariano(result.errors[:, 0], result.naive_errors[:, 0])
    >>> print(test.statistic.round(2), test.pvalue.round(2))
    -1.84 0.07
    """
    one_of("alternative", alternative, ("two-sided", "less", "greater"))
    title = f"Diebold-Mariano test ({alternative})"
    null = "the two forecasts have equal expected loss"
    pair = take_pair(errors, other_errors, frame)
    return _compare(_diebold_mariano, title, null, pair, horizon, loss, alternative=alternative)


@checks_keywords
def giacomini_white(
    errors: Data,
    other_errors: Data,
    horizon: int = 1,
    *,
    loss: Loss = "squared",
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """The Giacomini-White test of conditional predictive ability.

    It asks whether the last known loss difference predicts which forecast will do better, and
    assumes rolling windows.

    Args:
        errors: The first forecast's errors, in order of origin.
        other_errors: The second's.
        horizon: How many origins ahead the forecasts reach, which decides their overlap.
        loss: "squared", "absolute" or a JAX function of the errors.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        A `TestResult`, whose `statistic` is chi-squared with 2 degrees of freedom.

    >>> import jaxts as jt
    >>> flow = jt.datasets.nile()["volume"]
    >>> result = jt.backtest(jt.ARIMA((0, 1, 1)), flow, origins=40, window=60, refit=10)
    >>> test = jt.giacomini_white(result.errors[:, 0], result.naive_errors[:, 0])
    >>> print(test.statistic.round(1), test.pvalue.round(2))
    2.7 0.25
    """
    null = "the two forecasts have equal expected loss, given the last loss difference"
    pair = take_pair(errors, other_errors, frame)
    return _compare(_giacomini_white, "Giacomini-White test", null, pair, horizon, loss)


def _compare(
    function: Callable[..., Test | Outcome],
    title: str,
    null: str,
    pair: Panel | Arrays,
    horizon: int,
    loss: Loss,
    **options: str,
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


def _diebold_mariano(
    first: Series, second: Series, horizon: Lags, loss: Loss, alternative: str
) -> Test:
    """The mean loss difference over its long-run standard error, against Student's t."""
    difference = _loss_difference(first, second, loss)
    deviations, count = centre(difference)
    steps = xp.asarray(horizon.wanted, first.dtype)
    distance = xp.arange(horizon.most, dtype=first.dtype)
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


def _giacomini_white(first: Series, second: Series, horizon: Lags, loss: Loss) -> Outcome:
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


def _loss_difference(first: Series, second: Series, loss: Loss) -> Array:
    """In any safe unit, since neither test depends on it."""
    if isinstance(loss, str):
        unit = safe_unit(first, second)
        first, second = first / unit, second / unit
    function = {"squared": xp.square, "absolute": xp.abs}[loss] if isinstance(loss, str) else loss
    known = ~xp.isnan(first + second)
    losses = [function(xp.where(known, errors, 1)) for errors in (first, second)]
    difference = losses[0] - losses[1]
    return xp.where(known, difference / safe_unit(xp.where(known, difference, 0)), xp.nan)
