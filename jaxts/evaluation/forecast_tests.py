"""Tests of forecasts: that two are equally accurate, and that intervals have their coverage."""

from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias, Unpack

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Data, Series
from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.backend import on_numpy, xp
from jaxts.evaluation.backtest_result import Backtest
from jaxts.evaluation.risk_scores import (
    RiskBacktest,
    conditional_coverage,
    independence,
    unconditional_coverage,
)
from jaxts.execution.dispatch import Arrays
from jaxts.execution.padding import Lags
from jaxts.filters.linalg import dot, invert
from jaxts.inputs.panel import Panel
from jaxts.inputs.reading import read
from jaxts.inputs.tables import FrameOptions, is_table
from jaxts.precision import is_traced
from jaxts.results.failures import warn_of
from jaxts.results.views import Viewable
from jaxts.stats.correlation import lagged_products
from jaxts.stats.hypothesis_tests import Test, TestResult, chi2_tail, t_tails
from jaxts.stats.least_squares import long_run_products
from jaxts.stats.missing import centre, count_values, mean_value, safe_unit
from jaxts.stats.statistic import Needs, Outcome, Statistic, compute, take_pair
from jaxts.stats.transforms import lagged

Tested: TypeAlias = Backtest | RiskBacktest | Data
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

    Examples:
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

    Examples:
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


@checks_keywords
def kupiec(
    backtest: Tested, step: int = 1, *, side: str = "both", level: float | None = None
) -> TestResult:
    """Kupiec's test of unconditional coverage: that intervals miss as often as their level says.

    Args:
        backtest: The result of `backtest`, or of its `risk`. Or any tool's misses, as (time,) or
            (series, time): true or 1 for a miss, and NaN where there is no outcome.
        step: Which horizon. It may not exceed the stride, since forecasts that overlap
            miss together.
        side: "both", or "lower" or "upper" for one end, which misses half as often. The
            lower end of a 98% interval is the 1% value at risk.
        level: Which intervals to test, if the backtest has several levels. Misses need theirs:
            0.99 if 1% are expected.

    Returns:
        A `TestResult`: a likelihood ratio with 1 degree of freedom, for each series.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> result = jt.backtest(jt.ARIMA((0, 1, 1)), flow, origins=40, refit=None, level=0.8)
        >>> print(result.coverage, jt.kupiec(result).pvalue.round(2))
        [0.9] 0.09
        >>> print(jt.kupiec([True] * 7 + [False] * 243, level=0.99).pvalue.round(3))
        0.019
    """
    return _run_test(unconditional_coverage, "Kupiec test", "{rate}", backtest, step, side, level)


@checks_keywords
def christoffersen(
    backtest: Tested,
    step: int = 1,
    *,
    side: str = "both",
    kind: str = "conditional",
    level: float | None = None,
) -> TestResult:
    """Christoffersen's test that misses come at the stated rate and do not cluster.

    Args:
        backtest: The result of `backtest` or of its `risk`, or misses, as for `kupiec`.
        step: Which horizon, as for `kupiec`.
        side: "both", "lower" or "upper", as for `kupiec`.
        kind: "conditional" for conditional coverage, or "independence" for clusters alone.
        level: Which intervals to test, if the backtest has several levels. Misses need theirs:
            0.99 if 1% are expected.

    Returns:
        A `TestResult`: a likelihood ratio with 2 degrees of freedom, or 1 for independence.

    Examples:
        >>> import jaxts as jt
        >>> flow = jt.datasets.nile()["volume"]
        >>> result = jt.backtest(jt.ARIMA((0, 1, 1)), flow, origins=40, refit=None, level=0.8)
        >>> print(jt.christoffersen(result).pvalue.round(2))
        0.15
    """
    one_of("kind", kind, ("conditional", "independence"))
    if kind == "conditional":
        title, null = "Christoffersen test", "{rate}, whether or not the last one missed"
        return _run_test(conditional_coverage, title, null, backtest, step, side, level)
    if level is None and not isinstance(backtest, Backtest | RiskBacktest):
        level = 0.5  # It plays no part.
    title, null = "Christoffersen test of independence", "a miss makes the next no more likely"
    return _run_test(lambda x, _: independence(x), title, null, backtest, step, side, level)


def _run_test(
    test: Callable[[np.ndarray, float], Test],
    title: str,
    null: str,
    result: Tested,
    step: int,
    side: str,
    level: float | None,
) -> TestResult:
    one_of("side", side, ("both", "lower", "upper"))
    if isinstance(result, Backtest):
        misses, share, panel = *_of_intervals(result, step, side, level), result._panel
        rate = "of the intervals miss" + f" at the {side} end" * (side != "both")
    else:
        if step != 1 or side != "both":
            raise TypeError("Misses take no step or side. Pass their level by name: level=0.99.")
        (misses, share, panel), rate = _of_risk(result, level), "of the outcomes are misses"
    with on_numpy():
        found = jax.tree.map(lambda x: np.asarray(x)[()], test(misses, share))
    lacking = np.count_nonzero(np.isnan(found.statistic))
    if lacking and panel.single:
        raise ValueError(f"Cannot compute the {title}: too few origins have an outcome.")
    warn_of(["with too few outcomes"] * lacking, len(panel), f"have NaN for the {title}")
    return TestResult.of(found, panel, title, null.format(rate=f"{100 * share:g}% {rate}"))


def _of_intervals(
    result: Backtest, step: int, side: str, level: float | None
) -> tuple[np.ndarray, float]:
    """The misses, and the share that is expected."""
    step = whole_number("step", step, 1, result.mean.shape[-1])
    if step > np.diff(result.origins).min(initial=step):
        raise ValueError(f"Forecasts {step} steps ahead overlap. Backtest with stride={step}.")
    level, *ends = _intervals(result, level)
    actual, lower, upper = (x[..., step - 1] for x in (result.actual, *ends))
    missed = {"lower": actual < lower, "upper": actual > upper}
    missed["both"] = missed["lower"] | missed["upper"]
    misses = np.where(np.isnan(actual) | np.isnan(lower), np.nan, missed[side])
    return misses, 1 - level if side == "both" else (1 - level) / 2


def _of_risk(result: Any, level: Any) -> tuple[np.ndarray, float, Panel]:
    """The same for a value at risk, and the labels."""
    if isinstance(result, RiskBacktest):
        if level not in (None, result.level):
            raise ValueError(f"The risk has level={result.level:g}, and not {level!r}.")
        if result._overlaps:
            steps = result._measure.steps
            raise ValueError(f"Sums of {steps} steps overlap. Backtest with stride={steps}.")
        return result.misses, 1 - result.level, result._panel
    if is_traced(result):
        raise TypeError("A test of misses cannot take the traced values of jit, vmap or grad.")
    if isinstance(result, Viewable):
        raise TypeError(f"This takes a backtest or misses, not a {type(result).__name__}.")
    if not isinstance(level, Real) or not 0.5 <= float(level) < 1:
        raise TypeError(
            "Without the result of backtest, misses need their level, from 0.5 to under 1: "
            f"level=0.99 if 1% are expected. It is {level!r}."
        )
    # A holiday between two rows does not part them.
    panel = read(result, None, {"freq": "rows"} if is_table(result) else {})
    if not np.isin((values := panel.flat())[~np.isnan(values)], (0, 1)).all() or panel.faults.any():
        raise ValueError("Misses must be true or false, 1 or 0, or NaN, as in returns < -var.")
    misses = np.full((len(panel), panel.widths.max()), np.nan)
    misses[np.arange(misses.shape[1]) < panel.widths[:, None]] = values
    return misses[0] if panel.single else misses, 1 - float(level), panel


def _intervals(result: Backtest, level: float | None) -> tuple[float, np.ndarray, np.ndarray]:
    """The level to test, and the lower and upper ends of its intervals."""
    levels = np.atleast_1d(result.level).tolist()
    if level is None and len(levels) == 1:
        level = levels[0]
    if level is None or np.ndim(level) or level not in levels:
        choices = " or ".join(f"level={x}" for x in levels)
        raise ValueError(
            f"Choose one of the backtest's intervals: pass {choices}. For a value at risk, "
            "test the result of its risk(level)."
        )
    if isinstance(result.level, tuple):
        return level, result.lower[level], result.upper[level]
    return level, result.lower, result.upper
