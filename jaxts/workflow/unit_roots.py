"""Tests for a unit root, for stationarity and for cointegration."""

from typing import Any, Unpack

from jaxts.arguments import one_of, whole_number
from jaxts.inputs.tables import FrameOptions
from jaxts.results.evaluation import Statistic
from jaxts.results.hypothesis_tests import TestResult
from jaxts.stats import unit_roots
from jaxts.stats.guard import Needs
from jaxts.workflow.identification import MAX_REGRESSION_LAGS
from jaxts.workflow.lifting import compute

_TREND_WORDS = {"n": "no constant", "c": "a constant", "ct": "a constant and a trend"}


def adf(
    y: Any,
    lags: int | None = None,
    trend: str = "c",
    *,
    criterion: str = "aic",
    max_lags: int | None = None,
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """The augmented Dickey-Fuller test, with MacKinnon's p-value and critical values.

    Args:
        y: The data.
        lags: How many lagged differences; 0 gives the plain Dickey-Fuller test. By
            default they are chosen, with every candidate scored on the same rows.
        trend: "n" for no constant, "c" for one, or "ct" for a linear trend too.
        criterion: "aic" or "bic", to choose the lags by.
        max_lags: The most to consider; by default 12 (n / 100)^(1/4), rounded up.
    """
    one_of("trend", trend, tuple(_TREND_WORDS))
    one_of("criterion", criterion, ("aic", "bic"))
    lags, max_lags = (
        _optional("lags", lags, MAX_REGRESSION_LAGS),
        _optional("max_lags", max_lags, MAX_REGRESSION_LAGS),
    )
    title = f"{'' if lags == 0 else 'Augmented '}Dickey-Fuller test with {_TREND_WORDS[trend]}"
    title += (
        f" and lags by {criterion.upper()}" if lags is None else f" and {lags} lags" * (lags > 0)
    )
    needs = Needs(
        2 * ((max_lags if lags is None else lags) or 0) + 2 * unit_roots.trend_size(trend) + 3
    )
    options = {"lags": lags, "trend": trend, "criterion": criterion, "max_lags": max_lags}
    # Least squares holds a few copies of the lags, which are about 20 if they are chosen.
    columns = 4 * (2 + ((max_lags or 20) if lags is None else lags))
    statistic = Statistic(unit_roots.adf, title, needs, options, columns=columns)
    test, panel = compute(statistic, y, frame)
    return TestResult.of(test, panel, title, "the series has a unit root")


def phillips_perron(
    y: Any, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """The Phillips-Perron t test. By default the Bartlett window has 12 (n / 100)^(1/4) lags."""
    one_of("trend", trend, tuple(_TREND_WORDS))
    lags, title = _optional("lags", lags), f"Phillips-Perron test with {_TREND_WORDS[trend]}"
    needs = Needs(max((lags or 0) + 2, 10))
    test, panel = compute(
        Statistic(unit_roots.phillips_perron, title, needs, {"lags": lags, "trend": trend}),
        y,
        frame,
    )
    return TestResult.of(test, panel, title, "the series has a unit root")


def kpss(
    y: Any, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """The KPSS test, whose null is stationarity about a level ("c") or a line ("ct").

    By default the Bartlett window is Hobijn, Franses and Ooms'. The p-value is
    interpolated in the published table, so it stops at 0.01 and at 0.10.
    """
    one_of("trend", trend, ("c", "ct"))
    lags, title = _optional("lags", lags), f"KPSS test with {_TREND_WORDS[trend]}"
    needs, cause = Needs(max((lags or 0) + 1, 4)), "the trend fits the series exactly"
    statistic = Statistic(
        unit_roots.kpss, title, needs, {"lags": lags, "trend": trend}, undefined=cause
    )
    null = f"the series is stationary about a {'level' if trend == 'c' else 'line'}"
    return TestResult.of(
        *compute(statistic, y, frame), title, null, "p-values stop at 0.01 and at 0.10."
    )


def _optional(name: str, value: Any, most: int | None = None) -> int | None:
    return None if value is None else whole_number(name, value, most=most)
