"""Tests that two forecasts are equally accurate."""

from collections.abc import Callable
from typing import Any, Unpack

from jaxts.arguments import one_of, whole_number
from jaxts.inputs.tables import FrameOptions
from jaxts.results.evaluation import Statistic
from jaxts.results.hypothesis_tests import TestResult
from jaxts.spelling import checks_keywords
from jaxts.stats import forecast_comparison
from jaxts.stats.guard import Needs
from jaxts.workflow.lifting import compute, take_pair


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
        forecast_comparison.diebold_mariano,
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
    return _compare(
        forecast_comparison.giacomini_white, "Giacomini-White test", null, pair, horizon, loss
    )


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
        portable=not callable(loss),
    )
    return TestResult.of(*compute(statistic, pair, {}), title, null)
