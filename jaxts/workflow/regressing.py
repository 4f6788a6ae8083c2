"""Least squares."""

from typing import Any, Unpack

from jaxts.arguments import one_of, whole_number
from jaxts.inputs.tables import FrameOptions
from jaxts.models.lags import TRENDS
from jaxts.results.evaluation import Statistic
from jaxts.results.regression import Regression
from jaxts.stats import least_squares
from jaxts.stats.guard import Needs
from jaxts.workflow.lifting import compute, residuals_of, take_data


def ols(
    y: Any,
    x: Any = None,
    trend: str = "c",
    cov: str = "classic",
    lags: int | None = None,
    **frame: Unpack[FrameOptions],
) -> Regression:
    """Least squares by QR. Rows with any NaN are left out.

    Args:
        y: The data, in any form that `fit` takes.
        x: The regressors, in any form that `fit` takes as `exog`.
        trend: "n", "c" for a constant, "t" for a time trend, or "ct".
        cov: "classic"; White's "hc0" to "hc3"; or "hac", Newey and West's with
            Bartlett weights and the factor n / (n - k).
        lags: For "hac". By default the whole part of 4 (n / 100)^(2/9).

    >>> import jaxts as jt
    >>> jt.ols([1.0, 3.1, 4.9, 7.0], [0, 1, 2, 3]).params.round(2)
    array([1.03, 1.98])
    """
    one_of("trend", trend, TRENDS)
    one_of("cov", cov, least_squares.COVARIANCES)
    if lags is not None and cov != "hac":
        raise ValueError('lags is for Newey-West errors: pass cov="hac" too.')
    lags = None if lags is None else whole_number("lags", lags)
    data = take_data(residuals_of(y), x, frame)
    names = ("const",) * ("c" in trend) + ("trend",) * ("t" in trend) + data.regressors
    if len(set(names)) < len(names) or not names:
        raise ValueError(
            f"ols needs at least one regressor, and names that differ, but has {names}."
        )

    def cause(result: least_squares.Regression) -> str:
        if result.nobs <= len(names):
            return f"only {result.nobs} rows have no NaN, for {len(names)} coefficients"
        name = names[result.culprit]
        return f"the regressor {name!r} is infinite, or collinear with those before it"

    needs = Needs(max(len(names), lags or 0) + 1, gaps=True)
    options = {"trend": trend, "cov": cov, "lags": lags}
    statistic = Statistic(
        least_squares.ols, "least squares", needs, options, ("exog",), ("residuals",), cause
    )
    numbers, panel = compute(statistic, data, {})
    return Regression(*numbers[:-1], names=names, cov_kind=cov, _panel=panel)  # type: ignore[misc]
