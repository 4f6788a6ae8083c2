"""Least squares, with white or autoregressive errors."""

from typing import Any, Unpack

import jax.numpy as jnp

from jaxts.arguments import one_of, optional_number, whole_number
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.models.lags import MAX_COEFFICIENTS, TRENDS
from jaxts.precision import callers_dtype
from jaxts.results.evaluation import Statistic
from jaxts.results.regression import Regression
from jaxts.spelling import checks_keywords
from jaxts.stats import regression
from jaxts.stats.guard import Needs
from jaxts.workflow.lifting import Arrays, compute, residuals_of, take_data

#: The fields of a regression that have a value for each time.
TIMEWISE = "residuals", "fitted"


@checks_keywords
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
    one_of("cov", cov, regression.COVARIANCES)
    if lags is not None and cov != "hac":
        raise ValueError('lags is for Newey-West errors: pass cov="hac" too.')
    lags = optional_number("lags", lags)
    data, names = _read(y, x, trend, frame)

    def cause(result: regression.Estimates) -> str:
        if result.nobs <= len(names):
            return f"only {result.nobs} rows have no NaN, for {len(names)} coefficients"
        name = names[result.culprit]
        return f"the regressor {name!r} is infinite, or collinear with those before it"

    needs = Needs(max(len(names), lags or 0) + 1, gaps=True)
    options = {"trend": trend, "cov": cov, "lags": lags}
    statistic = Statistic(
        regression.ols,
        "least squares",
        needs,
        options,
        takes=("exog",),
        timewise=TIMEWISE,
        undefined=cause,
    )
    return Regression.of(compute(statistic, data, {})[0], _kept(data), names, cov, trend)


@checks_keywords
def cochrane_orcutt(
    y: Any, x: Any, order: int = 1, *, trend: str = "c", **frame: Unpack[FrameOptions]
) -> Regression:
    """A regression with AR errors, by Cochrane and Orcutt's iteration.

    It takes turns at the errors' `ar` and at least squares on the data that those
    filter, until they settle. That is the conditional likelihood's nearest peak, so the
    first `order` rows are lost. `fit` with `exog` keeps them, and gives `ar` a standard error.

    Args:
        y: The data, in any form that `fit` takes.
        x: The regressors, as for `ols`.
        order: The errors' AR order.
        trend: As for `ols`.
    """
    order = whole_number("order", order, 1, MAX_COEFFICIENTS)
    data, names = _read(y, x, trend, frame)
    cause = (
        "a regressor is infinite or collinear, the fit is exact, too few rows are complete, "
        "or the iteration does not settle, as when the errors have a unit root"
    )
    statistic = Statistic(
        regression.cochrane_orcutt,
        "the Cochrane-Orcutt regression",
        Needs(len(names) + 2 * order + 1, gaps=True),
        {"trend": trend, "order": order},
        takes=("exog",),
        timewise=TIMEWISE,
        undefined=cause,
    )
    return Regression.of(compute(statistic, data, {})[0], _kept(data), names, "classic", trend)


def trend_names(trend: str) -> tuple[str, ...]:
    """The names of a regression's first coefficients."""
    return tuple(name for letter, name in (("c", "const"), ("t", "trend")) if letter in trend)


def _read(y: Any, x: Any, trend: str, frame: Any) -> tuple[Panel | Arrays, tuple[str, ...]]:
    """The data, and the coefficients' names."""
    one_of("trend", trend, TRENDS)
    data = take_data(residuals_of(y), x, frame)
    names = trend_names(trend) + data.regressors
    if len(set(names)) < len(names) or not names:
        raise ValueError(
            f"A regression needs at least one regressor, and names that differ, but has {names}."
        )
    return data, names


def _kept(data: Panel | Arrays) -> Panel | tuple[Any, Any]:
    """The data for a result. As its leaves, arrays all need the axis of series."""
    if isinstance(data, Panel):
        return data
    dtype = callers_dtype(data.y, data.exog)
    y = jnp.asarray(data.y, dtype)
    if data.exog is None:
        return y, None
    return y, jnp.broadcast_to(jnp.asarray(data.exog, dtype), (*y.shape, len(data.regressors)))
