"""Tests of what a model or a regression leaves: Godfrey's, Durbin and Watson's, and Engle's."""

from typing import Any, Unpack

import jax

from jaxts.arguments import one_of, whole_number
from jaxts.inputs.reading import check_keywords
from jaxts.inputs.tables import FrameOptions
from jaxts.results import evaluation
from jaxts.results.evaluation import Statistic
from jaxts.results.fit import Fit
from jaxts.results.hypothesis_tests import TestResult
from jaxts.results.regression import Regression
from jaxts.stats import residual_tests
from jaxts.stats.guard import Needs
from jaxts.workflow.identification import MAX_REGRESSION_LAGS
from jaxts.workflow.lifting import compute


def godfrey(
    y: Any, lags: int, x: Any = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """Godfrey's LM test for correlated residuals, which holds with lagged values as regressors.

    Pass a `Fit`, or the arguments of `ols`. The statistic is n R² from regressing the
    residuals on their own lags and on the regressors, which for a fit are the
    residuals' derivatives.
    """
    lags = whole_number("lags", lags, 1, MAX_REGRESSION_LAGS)
    title, null = (
        f"Godfrey LM test with {lags} lags",
        f"no residual autocorrelation up to lag {lags}",
    )
    if isinstance(y, Regression) and x is None and len(y.names) > len(trend.strip("n")):
        raise TypeError("This test needs the regressors too: pass x= as it was passed to ols.")
    if not isinstance(y, Fit):
        one_of("trend", trend, ("n", "c", "ct"))
        options = {"lags": lags, "trend": trend}
        statistic = Statistic(
            residual_tests.godfrey, title, Needs(lags + 3, gaps=True), options, ("exog",)
        )
        return TestResult.of(*compute(statistic, y, frame, x), title, null)
    check_keywords(frame)
    state = y._state
    if state.estimates.nobs.max() <= lags + len(state.names):
        raise ValueError(
            f"Cannot compute {title}: the fit has only {state.estimates.nobs.max()} residuals."
        )
    free = state.free().astype(float)
    test = state.apply(
        residual_tests.godfrey_of_model,
        lambda g: [free[g.indices][:, g.columns]],
        lags=lags,
    )
    return TestResult.of(jax.tree.map(state.shaped, test), state.panel, title, null)


def durbin_watson(y: Any, **frame: Unpack[FrameOptions]) -> TestResult:
    """The Durbin-Watson statistic of residuals: near 2 with no first-order autocorrelation."""
    remark = "The p-value is two-sided and for large samples with no lagged values as regressors."
    test, panel = compute(evaluation.DURBIN_WATSON, y, frame)
    return TestResult.of(
        test, panel, evaluation.DURBIN_WATSON.title, "no autocorrelation at lag 1", remark
    )
