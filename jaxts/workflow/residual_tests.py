"""Tests of what a model or a regression leaves: Godfrey's, Durbin and Watson's, and Engle's."""

from typing import Any, Unpack

import jax
import numpy as np

from jaxts.arguments import one_of, optional_number
from jaxts.inputs.tables import FrameOptions
from jaxts.models.lags import TRENDS
from jaxts.results import evaluation
from jaxts.results.evaluation import Statistic
from jaxts.results.failures import warn_of
from jaxts.results.fit import Fit
from jaxts.results.hypothesis_tests import TestResult
from jaxts.results.regression import Regression
from jaxts.results.residuals import estimated_dynamics
from jaxts.results.state import FitState
from jaxts.spelling import checks_keywords
from jaxts.stats import residual_tests
from jaxts.stats.guard import Needs
from jaxts.stats.lag_bounds import fine_bound
from jaxts.stats.portmanteau import USUAL_LAGS
from jaxts.stats.significance import Test
from jaxts.workflow.identification import MAX_REGRESSION_LAGS
from jaxts.workflow.lifting import Arrays, compute


@checks_keywords
def godfrey(
    y: Any, lags: int | None = None, x: Any = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """Godfrey's LM test for correlated residuals, which holds with lagged values as regressors.

    The statistic is n R² from regressing the residuals on their own lags and on the
    regressors, which for a fit are the residuals' derivatives.

    Args:
        y: A `Fit`, a `Regression`, or data to regress. The first two bring their own
            regressors and trend, in place of `x` and `trend`.
        lags: By default 10, and at most n / 5.
        x: The regressors, as for `ols`.
        trend: As for `ols`.
    """
    lags = optional_number("lags", lags, 1, MAX_REGRESSION_LAGS)
    one_of("trend", trend, TRENDS)
    title = "Godfrey LM test" if lags is None else f"Godfrey LM test with {lags} lags"
    null = f"no residual autocorrelation {evaluation.up_to(lags)}"
    if isinstance(y, Fit):
        return TestResult.of(_godfrey_of_fit(y._state, lags, title), y._state.panel, title, null)
    options = {"lags": lags, "trend": trend}
    if isinstance(y, Regression):
        if y._data is None and (y._panel is None or y._panel.regressors != y._regressors):
            raise TypeError("A test's regression does not keep its regressors. Use ljung_box.")
        options |= {"trend": y._trend, "order": y.ar.shape[-1]}
        y = y._panel if y._data is None else Arrays(y._data[0], y._data[1], y._regressors)
    needs = Needs((lags or 1) + 3, gaps=True)
    statistic = Statistic(
        residual_tests.godfrey,
        title,
        needs,
        options,
        takes=("exog",),
        columns=0 if lags else 4 * USUAL_LAGS,
        bound=fine_bound,
        columns_a_lag=4,
    )
    return TestResult.of(*compute(statistic, y, frame, x), title, null)


@checks_keywords
def durbin_watson(y: Any, **frame: Unpack[FrameOptions]) -> TestResult:
    """The Durbin-Watson statistic of residuals: near 2 with no first-order autocorrelation.

    Lagged values pull it towards 2, so a fit with ARMA estimates has no p-value.
    Use `godfrey` there, and for a regression on the series' own past.
    """
    dynamics: Any = 0
    if isinstance(y, Fit):
        dynamics = estimated_dynamics(y._state)
    elif isinstance(y, Regression):
        dynamics = y.ar.shape[-1]
    statistic = evaluation.DURBIN_WATSON
    remark = "The p-value is two-sided and for large samples with no lagged values as regressors."
    test, panel = compute(statistic, y, frame, extra=dynamics)
    return TestResult.of(test, panel, statistic.title, "no autocorrelation at lag 1", remark)


@checks_keywords
def arch_test(y: Any, lags: int | None = None, **frame: Unpack[FrameOptions]) -> TestResult:
    """Engle's LM test for conditional heteroscedasticity, of residuals or of a fit.

    The statistic is n R² from regressing the squares on their own lags, by default 10
    and at most n / 5. The mean is not taken out: for raw data, pass `ols(y)`. Gaps are
    closed up, so that they cost no other rows.
    """
    lags = optional_number("lags", lags, 1, MAX_REGRESSION_LAGS)
    statistic = evaluation.arch(lags)
    null = f"no ARCH effects {evaluation.up_to(lags)}"
    return TestResult.of(*compute(statistic, y, frame), statistic.title, null)


def _godfrey_of_fit(state: FitState, lags: int | None, title: str) -> Test:
    longest = state.estimates.nobs.max()
    if longest <= (lags or 1) + len(state.names):
        raise ValueError(f"Cannot compute {title}: the fit has only {longest} residuals.")
    free, most = state.free().astype(float), lags and fine_bound(lags)
    wanted = np.full(len(free), lags or 0, np.int32)
    test = state.apply(
        residual_tests.godfrey_of_model,
        lambda group: [free[group.indices][:, group.columns], wanted[group.indices]],
        footprint=4 * int(longest) * (len(state.names) + (most or USUAL_LAGS)),
        most=most,
    )
    missing = np.isnan(test.statistic)
    cause = "too few residuals, or no noise"
    if state.panel.single and missing[0]:
        raise ValueError(f"Cannot compute {title}: the fit has {cause}.")
    warn_of([f"with {cause}"] * int(missing.sum()), missing.size, f"have NaN for {title}")
    return jax.tree.map(state.shaped, test)
