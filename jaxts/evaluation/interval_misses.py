"""Coverage tests: how often, and how regularly, a backtest's intervals miss."""

from collections.abc import Callable
from typing import Annotated

import jax
import numpy as np
from jax import Array

from jaxts.arguments import checks_keywords, one_of, whole_number
from jaxts.backend import on_numpy, special, xp
from jaxts.evaluation.backtests import Backtest
from jaxts.results.failures import warn_of
from jaxts.stats.hypothesis_tests import Test, TestResult, chi2_tail


@checks_keywords
def kupiec(backtest: Backtest, step: int = 1, *, side: str = "both") -> TestResult:
    """Kupiec's test of unconditional coverage: that intervals miss as often as their level says.

    Args:
        backtest: The result of `backtest`.
        step: Which horizon. It may not exceed the stride, since forecasts that overlap
            miss together.
        side: "both", or "lower" or "upper" for one end, which misses half as often. The
            lower end of a 98% interval is the 1% value at risk.

    Returns:
        A `TestResult`: a likelihood ratio with 1 degree of freedom, for each series.

    >>> import jaxts as jt
    >>> flow = jt.datasets.nile()["volume"]
    >>> result = jt.backtest(jt.ARIMA((0, 1, 1)), flow, origins=40, refit=None, level=0.8)
    >>> print(result.coverage, jt.kupiec(result).pvalue.round(2))
    [0.9] 0.09
    """
    return _run_test(_unconditional_coverage, "Kupiec test", "{rate}", backtest, step, side)


@checks_keywords
def christoffersen(
    backtest: Backtest, step: int = 1, *, side: str = "both", kind: str = "conditional"
) -> TestResult:
    """Christoffersen's test that misses come at the stated rate and do not cluster.

    Args:
        backtest: The result of `backtest`.
        step: Which horizon, as for `kupiec`.
        side: "both", "lower" or "upper", as for `kupiec`.
        kind: "conditional" for conditional coverage, or "independence" for clusters alone.

    Returns:
        A `TestResult`: a likelihood ratio with 2 degrees of freedom, or 1 for independence.

    >>> import jaxts as jt
    >>> flow = jt.datasets.nile()["volume"]
    >>> result = jt.backtest(jt.ARIMA((0, 1, 1)), flow, origins=40, refit=None, level=0.8)
    >>> print(jt.christoffersen(result).pvalue.round(2))
    0.15
    """
    one_of("kind", kind, ("conditional", "independence"))
    if kind == "conditional":
        title, null = "Christoffersen test", "{rate}, whether or not the last one missed"
        return _run_test(_conditional_coverage, title, null, backtest, step, side)
    title, null = "Christoffersen test of independence", "a miss makes the next no more likely"
    return _run_test(lambda x, _: _independence(x), title, null, backtest, step, side)


def _run_test(
    test: Callable[[np.ndarray, float], Test],
    title: str,
    null: str,
    result: Backtest,
    step: int,
    side: str,
) -> TestResult:
    if not isinstance(result, Backtest):
        raise TypeError(f"The {title} takes the result of backtest, not a {type(result).__name__}.")
    one_of("side", side, ("both", "lower", "upper"))
    step = whole_number("step", step, 1, result.mean.shape[-1])
    if step > np.diff(result.origins).min(initial=step):
        raise ValueError(f"Forecasts {step} steps ahead overlap. Backtest with stride={step}.")
    actual, lower, upper = (x[..., step - 1] for x in (result.actual, result.lower, result.upper))
    missed = {"lower": actual < lower, "upper": actual > upper}
    missed["both"] = missed["lower"] | missed["upper"]
    misses = np.where(np.isnan(actual) | np.isnan(lower), np.nan, missed[side])
    share = 1 - result.level if side == "both" else (1 - result.level) / 2
    with on_numpy():
        found = jax.tree.map(lambda x: np.asarray(x)[()], test(misses, share))
    panel = result._panel
    lacking = np.count_nonzero(np.isnan(found.statistic))
    if lacking and panel.single:
        raise ValueError(f"Cannot compute the {title}: too few origins have an outcome.")
    warn_of(["with too few outcomes"] * lacking, len(panel), f"have NaN for the {title}")
    where = "" if side == "both" else f" at the {side} end"
    rate = f"{100 * share:g}% of the intervals miss{where}"
    return TestResult.of(found, panel, title, null.format(rate=rate))


def _unconditional_coverage(misses: Annotated[np.ndarray, "... origin"], share: float) -> Test:
    """Whether the misses, along the last axis, come at this rate."""
    ones, zeros = (xp.sum(misses == value, axis=-1) for value in (1, 0))
    stated = ones * xp.log(share) + zeros * xp.log1p(-share)
    return _chi2_test(2 * (_bernoulli_loglik(ones, zeros) - stated), ones + zeros, 1)


def _independence(misses: Annotated[np.ndarray, "... origin"]) -> Test:
    """Whether a miss is as likely after a miss as after none."""

    def count(before: int, after: int) -> Array:
        return xp.sum((misses[..., :-1] == before) & (misses[..., 1:] == after), axis=-1)

    n00, n01, n10, n11 = count(0, 0), count(0, 1), count(1, 0), count(1, 1)
    markov = _bernoulli_loglik(n01, n00) + _bernoulli_loglik(n11, n10)
    pooled = _bernoulli_loglik(n01 + n11, n00 + n10)
    return _chi2_test(2 * (markov - pooled), n00 + n01 + n10 + n11, 1)


def _conditional_coverage(misses: Annotated[np.ndarray, "... origin"], share: float) -> Test:
    """Both at once: the test of conditional coverage."""
    rate = _unconditional_coverage(misses, share)
    return _chi2_test(rate.statistic + _independence(misses).statistic, rate.nobs, 2)


def _bernoulli_loglik(ones: Array, zeros: Array) -> Array:
    """The log-likelihood at its maximum, where the rate is that observed."""
    total = xp.maximum(ones + zeros, 1)
    return special.xlogy(ones, ones / total) + special.xlogy(zeros, zeros / total)


def _chi2_test(statistic: Array, nobs: Array, df: int) -> Test:
    statistic = xp.where(nobs > 0, xp.maximum(statistic, 0), xp.nan)
    return Test(statistic, chi2_tail(statistic, df), nobs, df=xp.full_like(statistic, df))
