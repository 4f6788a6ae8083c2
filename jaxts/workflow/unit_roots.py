"""Tests for a unit root, for stationarity and for cointegration."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from jaxts.arguments import one_of, optional_number, whole_number
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.models.lags import MAX_STATE
from jaxts.precision import is_traced
from jaxts.results.evaluation import Statistic
from jaxts.results.hypothesis_tests import TestResult
from jaxts.results.regression import Regression
from jaxts.spelling import checks_keywords
from jaxts.stats import seasonality, unit_roots
from jaxts.stats.guard import Needs
from jaxts.stats.lag_bounds import fine_bound
from jaxts.stats.lagged_least_squares import LONG
from jaxts.stats.mackinnon import MOST_REGRESSORS
from jaxts.stats.unit_roots import Terms
from jaxts.workflow.identification import MAX_REGRESSION_LAGS
from jaxts.workflow.lifting import Arrays, compute, residuals_of, take_data
from jaxts.workflow.regressing import TIMEWISE, trend_names

_TREND_WORDS = {"n": "no constant", "c": "a constant", "ct": "a constant and a trend"}
_SINGULAR = "the regression is singular, fits exactly, or has too few rows with no gap"
_ON_RESIDUALS = "Each regressor is taken to have a unit root."


@checks_keywords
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

    Gaps of up to sqrt(n) / 2 steps, such as holidays, are closed up, as by `dropna`. Rows
    that a longer gap touches are left out, with a warning if that is over a fifth of them,
    and `nobs` counts the rest. The result's `regression` has the coefficients.

    Args:
        y: The data. A `Regression` gives the test of `engle_granger` on its residuals,
            with its own trend.
        lags: How many lagged differences; 0 gives the plain Dickey-Fuller test. By
            default they are chosen, with every candidate scored on the same rows.
        trend: "n" for no constant, "c" for one, or "ct" for a linear trend too.
        criterion: "aic" or "bic", to choose the lags by.
        max_lags: The most to consider; by default 12 (n / 100)^(1/4), rounded up, or
            fewer if long gaps would leave under half of the rows.
    """
    one_of("trend", trend, tuple(_TREND_WORDS))
    one_of("criterion", criterion, ("aic", "bic"))
    lags = optional_number("lags", lags, most=MAX_REGRESSION_LAGS)
    max_lags = optional_number("max_lags", max_lags, most=MAX_REGRESSION_LAGS)
    terms, trend = _terms(y, trend, "n")
    return _dickey_fuller(
        take_data(residuals_of(y), None, frame), lags, trend, criterion, max_lags, terms
    )


@checks_keywords
def engle_granger(
    y: Any, x: Any, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """Engle and Granger's test of cointegration: `adf` on the residuals of `ols(y, x, trend)`.

    The p-value and critical values are MacKinnon's, and allow for the regression. Gaps
    in either series are treated as by `adf`.

    Args:
        y: The data, in any form that `fit` takes.
        x: Up to 5 other series with unit roots, in any form that `ols` takes.
        lags: How many lagged differences. By default AIC chooses them.
        trend: The regression's terms: "n", "c" or "ct".
    """
    one_of("trend", trend, tuple(_TREND_WORDS))
    lags = optional_number("lags", lags, most=MAX_REGRESSION_LAGS)
    data = take_data(residuals_of(y), x, frame)
    if not data.regressors:
        raise ValueError("engle_granger needs x, the other series. For y alone, use adf.")
    terms = Terms(trend, _within_tables(len(data.regressors)))
    return _dickey_fuller(data, lags, "n", "aic", None, terms, regress=True)


@checks_keywords
def phillips_perron(
    y: Any, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """The Phillips-Perron t test. By default the Bartlett window has 12 (n / 100)^(1/4) lags.

    A `Regression` gives Phillips and Ouliaris' test of cointegration. Gaps are treated
    as by `adf`.
    """
    one_of("trend", trend, tuple(_TREND_WORDS))
    lags = optional_number("lags", lags)
    terms, trend = _terms(y, trend, "n")
    title, null, remark = _words("Phillips-Perron", "Phillips-Ouliaris", terms)
    needs = Needs(max((lags or 0) + 2, 10), gaps=True)
    options = {"lags": lags, "trend": trend, "terms": terms}
    statistic = Statistic(
        unit_roots.phillips_perron, title, needs, options, takes=("gaps",), undefined=_SINGULAR
    )
    return TestResult.of(*compute(statistic, y, frame), title, null, remark)


@checks_keywords
def kpss(
    y: Any, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """The KPSS test, whose null is stationarity about a level ("c") or a line ("ct").

    By default the Bartlett window is Hobijn, Franses and Ooms'. The p-value is
    interpolated in a table, so it stops at 0.01 and at 0.10. With gaps, the sums run
    over the values and pairs that exist.

    A `Regression` gives Shin's test, whose null is cointegration. It needs regressors
    that the errors do not feed back into.
    """
    one_of("trend", trend, ("c", "ct"))
    lags = optional_number("lags", lags)
    terms, trend = _terms(y, trend, "c")
    if terms.trend == "n":
        raise ValueError(
            'kpss has no table for a regression with no constant. Use trend="c" in ols.'
        )
    title, _, remark = _words("KPSS", "Shin", terms)
    null = f"the series is stationary about a {'level' if terms.trend == 'c' else 'line'}"
    if terms.regressors:
        null = "the series are cointegrated"
    needs = Needs(max((lags or 0) + 1, 4), gaps=True)
    cause = "the trend fits the series exactly"
    options = {"lags": lags, "trend": trend, "terms": terms}
    statistic = Statistic(unit_roots.kpss, title, needs, options, undefined=cause)
    remark = f"p-values stop at 0.01 and at 0.10. {remark}"
    return TestResult.of(*compute(statistic, y, frame), title, null, remark)


@checks_keywords
def ndiffs(
    y: Any,
    exog: Any = None,
    *,
    period: int = 1,
    D: int | None = None,
    max_d: int = 2,
    **frame: Unpack[FrameOptions],
) -> Any:
    """The number of differences that `auto_arima` takes: until KPSS no longer rejects at 5%.

    The arguments are as for `auto_arima`, so with a `period` any seasonal difference comes
    first. In a batch, a series that cannot be used gets -1.

    >>> import jaxts as jt
    >>> print(jt.ndiffs(jt.datasets.nile()["volume"]))
    1
    """
    period = whole_number("period", period, 1, MAX_STATE)
    D = optional_number("D", D)
    if D and period == 1:
        raise ValueError("A seasonal difference needs a period.")
    options = {"period": period, "seasonal_d": D, "max_d": whole_number("max_d", max_d, most=4)}
    return _differences(
        seasonality.ordinary_differences, "the differences", y, exog, options, frame
    )


@checks_keywords
def nsdiffs(y: Any, period: int, exog: Any = None, **frame: Unpack[FrameOptions]) -> Any:
    """The number of seasonal differences that `auto_arima` takes: 1 or 0.

    It is 1 if the season explains over 64% of what STL's trend leaves, in a series of
    more than two seasons. In a batch, a series that cannot be used gets -1.
    """
    options = {"period": whole_number("period", period, 1, MAX_STATE)}
    title = "the seasonal differences"
    return _differences(seasonality.seasonal_differences, title, y, exog, options, frame)


def _differences(
    function: Any, title: str, y: Any, exog: Any, options: dict[str, Any], frame: Any
) -> Any:
    needs = Needs(2, gaps=True, constant=True)
    columns = 8 * options["period"]
    statistic = Statistic(
        function, title, needs, options, takes=("exog",), columns=columns, blank="-1"
    )
    counts, panel = compute(statistic, y, frame, exog)
    library: Any = jnp if panel is None else np
    return library.nan_to_num(counts, nan=-1).astype(np.int32)


def _dickey_fuller(
    data: Panel | Arrays,
    lags: int | None,
    trend: str,
    criterion: str,
    max_lags: int | None,
    terms: Terms,
    regress: bool = False,
) -> TestResult:
    """The test of the series or, if `regress`, of its residuals from the regressors."""
    name = "Dickey-Fuller" if lags == 0 else "Augmented Dickey-Fuller"
    title, null, remark = _words(name, "Engle-Granger", terms)
    if lags != 0:
        title += f" and lags by {criterion.upper()}" if lags is None else f" and {lags} lags"
    most = max_lags if lags is None else lags
    needs = Needs(2 * (most or 0) + 2 * unit_roots.trend_size(trend) + 3, gaps=True)
    options = {
        "lags": lags,
        "trend": trend,
        "criterion": criterion,
        "max_lags": max_lags if lags is None else None,
        "terms": terms,
    }
    # Least squares holds a few copies of the lags, which are about 20 if they are chosen.
    columns = 4 * (2 + (20 if most is None else 0))
    statistic = Statistic(
        unit_roots.adf,
        title,
        needs,
        options,
        takes=("gaps",),
        undefined=_SINGULAR,
        columns=columns,
        eager_from=LONG,
        bound=fine_bound,
        columns_a_lag=4,
    )
    if regress:
        statistic = statistic._replace(
            function=unit_roots.engle_granger, takes=("exog",), timewise=("residuals",)
        )
        (test, series), panel = compute(statistic, data, {})
        panel = None if panel is None else panel.without_exog().with_values(series)
    else:
        test, panel = compute(statistic, data, {})
        series = data.y if isinstance(data, Arrays) else None
    return replace(
        TestResult.of(test, panel, title, null, remark),
        _series=series if panel is None else None,
        _regress=_DickeyFullerRegression(trend, most),
    )


@dataclass(frozen=True)
class _DickeyFullerRegression:
    """Makes a test's regression when it is asked for, which a large batch seldom is."""

    trend: str
    most: int | None

    def __call__(self, test: TestResult) -> Regression:
        most = self.most
        if not is_traced(test.lags):
            most = int(np.max(np.asarray(test.lags)))
        elif most is None:
            most = int(unit_roots.schwert_lags(test._series.shape[-1]))
        names = (*trend_names(self.trend), "y_lag1", *(f"diff_lag{k + 1}" for k in range(most)))
        statistic = Statistic(
            unit_roots.adf_regression,
            "the test's regression",
            Needs(3, gaps=True),
            {"most": most, "trend": self.trend},
            takes=("extra",),
            timewise=TIMEWISE,
            columns=4 * len(names),
        )
        data = test._series if test._panel is None else test._panel
        found, panel = compute(statistic, data, {}, extra=test.lags)
        return Regression.of(found, panel, names, "classic", self.trend)


def _terms(y: Any, trend: str, least: str) -> tuple[Terms, str]:
    """What decides the statistic's distribution, and the trend that is still to be taken out."""
    if not isinstance(y, Regression):
        return Terms(trend, 0), trend
    if y.ar.shape[-1]:
        raise TypeError("These residuals have been filtered. Test those of ols instead.")
    if y._trend == "t":
        raise ValueError('There is no table for a trend with no constant. Use trend="ct" in ols.')
    if trend == "ct" and y._trend != "ct":
        raise ValueError('The trend belongs in the regression: use ols(y, x, trend="ct").')
    return Terms(y._trend, _within_tables(len(y._regressors))), least


def _within_tables(regressors: int) -> int:
    if regressors > MOST_REGRESSORS:
        raise ValueError(
            f"The tables go up to {MOST_REGRESSORS} regressors, but there are {regressors}."
        )
    return regressors


def _words(name: str, on_residuals: str, terms: Terms) -> tuple[str, str, str]:
    """A unit root test's title, null and remark."""
    trend = _TREND_WORDS[terms.trend]
    if not terms.regressors:
        return f"{name} test with {trend}", "the series has a unit root", ""
    return f"{on_residuals} test with {trend}", "the series are not cointegrated", _ON_RESIDUALS
