"""Tests of unit roots and cointegration: Dickey-Fuller, Phillips-Perron, KPSS, Engle-Granger.

`trend` is what a test takes out of the series. `terms` is all that has been taken out, by
the test or by a regression before it, which decides the statistic's distribution.

A series with a unit root still has one when some values are dropped, so the tests of that
null close up short gaps. Across a long gap the change would be an outlier that distorts their
size, so there the rows that it touches are left out.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from jax import Array

from jaxts.annotations import Exog, Regressors, Scalar, Series
from jaxts.arguments import checks_keywords, one_of, optional_number
from jaxts.backend import uses_numpy, xp
from jaxts.execution.dispatch import Arrays, take_data
from jaxts.execution.padding import Lags, fine_bound
from jaxts.fast import paths
from jaxts.fast.lagged_least_squares import LONG
from jaxts.filters.linalg import dot
from jaxts.inputs.panel import Panel
from jaxts.inputs.tables import FrameOptions
from jaxts.models.sample import span
from jaxts.precision import is_traced
from jaxts.stats.correlation import lagged_products, pair_counts
from jaxts.stats.hypothesis_tests import Test, TestResult
from jaxts.stats.least_squares import (
    MAX_REGRESSION_LAGS,
    Solution,
    affordable_lags,
    detrend,
    is_exact,
    residuals_of,
    rows_without_regressors,
    solve,
    trend_size,
    with_trend,
)
from jaxts.stats.mackinnon import MAX_REGRESSORS, Terms, unit_root_critical_values, unit_root_pvalue
from jaxts.stats.missing import (
    centre,
    close_gaps,
    closed_positions,
    complete_rows,
    count_values,
    mean_value,
    safe_unit,
    to_front,
    unit_scale,
)
from jaxts.stats.regression import TIMEWISE, Regression, in_safe_units, regress, trend_names
from jaxts.stats.statistic import DataOrFit, Needs, Outcome, Statistic, compute, residuals_or_data
from jaxts.stats.transforms import lagged, lagged_columns

_KPSS_LEVELS = (0.10, 0.05, 0.025, 0.01)
# The first row is table 1 of Kwiatkowski, Phillips, Schmidt and Shin (1992). The others are
# for Shin's test with 1 to 5 regressors, from 100,000 simulations of 500 points.
_KPSS_CRITICAL = {
    "c": (
        (0.347, 0.463, 0.574, 0.739),
        (0.232, 0.314, 0.405, 0.537),
        (0.163, 0.22, 0.284, 0.384),
        (0.121, 0.16, 0.205, 0.278),
        (0.094, 0.121, 0.153, 0.202),
        (0.077, 0.097, 0.12, 0.156),
    ),
    "ct": (
        (0.119, 0.146, 0.176, 0.216),
        (0.098, 0.122, 0.147, 0.182),
        (0.082, 0.101, 0.123, 0.153),
        (0.07, 0.086, 0.102, 0.128),
        (0.06, 0.073, 0.088, 0.108),
        (0.052, 0.063, 0.075, 0.093),
    ),
}
_TREND_WORDS = {"n": "no constant", "c": "a constant", "ct": "a constant and a trend"}
_SINGULAR = "the regression is singular, fits exactly, or has too few rows with no gap"
_ON_RESIDUALS = "Each regressor is taken to have a unit root."


@checks_keywords
def adf(
    y: DataOrFit,
    lags: int | None = None,
    trend: str = "c",
    *,
    criterion: str = "aic",
    max_lags: int | None = None,
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """The augmented Dickey-Fuller (ADF) test, whose null is a unit root.

    The statistic is the t ratio of y[t - 1] when the change in y is regressed on that, the trend
    and earlier changes.

    Gaps of up to sqrt(n) / 2 steps, such as holidays, are closed up, as by `dropna`. Rows
    that a longer gap touches are left out, with a warning if that is over a fifth of them,
    and `nobs` counts the rest.

    Args:
        y: The data. A `Regression` gives the test of `engle_granger` on its residuals,
            with its own trend.
        lags: How many lagged differences; 0 gives the plain Dickey-Fuller test. By
            default they are chosen, with every candidate scored on the same rows.
        trend: "n" for no constant, "c" for one, or "ct" for a linear trend too.
        criterion: "aic" or "bic", to choose the lags by.
        max_lags: The most to consider; by default 12 (n / 100)^(1/4), rounded up, or
            fewer if long gaps would leave under half of the rows.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic`, MacKinnon's `pvalue` and `critical` values, the `lags` used, and the
        `regression` with its coefficients.

    Examples:
        >>> import numpy as np
        >>> import jaxts as jt
        >>> test = jt.adf(np.log(jt.datasets.macrodata()["realgdp"]), trend="ct")
        >>> print(f"{test.statistic:.2f}, p = {test.pvalue:.2f}, {test.lags} lags")
        -2.38, p = 0.39, 2 lags
    """
    one_of("trend", trend, tuple(_TREND_WORDS))
    one_of("criterion", criterion, ("aic", "bic"))
    lags = optional_number("lags", lags, most=MAX_REGRESSION_LAGS)
    max_lags = optional_number("max_lags", max_lags, most=MAX_REGRESSION_LAGS)
    terms, trend = _terms(y, trend, "n")
    return _dickey_fuller(
        take_data(residuals_or_data(y), None, frame), lags, trend, criterion, max_lags, terms
    )


@checks_keywords
def engle_granger(
    y: DataOrFit, x: Exog, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """The Engle-Granger test of cointegration: `adf` on the residuals of `ols(y, x, trend)`.

    The null is no cointegration. Gaps in either series are treated as by `adf`.

    Args:
        y: The data, in any form that `fit` takes.
        x: Up to 5 other series with unit roots, in any form that `ols` takes.
        lags: How many lagged differences. By default AIC chooses them.
        trend: The regression's terms: "n", "c" or "ct".
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic` and the `lags` used. The `pvalue` and `critical` values are MacKinnon's,
        and allow for the regression.

    Examples:
        >>> import numpy as np
        >>> import jaxts as jt
        >>> data = jt.datasets.macrodata()
        >>> test = jt.engle_granger(np.log(data["realcons"]), np.log(data["realgdp"]))
        >>> print(f"{test.statistic:.2f}, p = {test.pvalue:.2f}")
        -3.54, p = 0.03
    """
    one_of("trend", trend, tuple(_TREND_WORDS))
    lags = optional_number("lags", lags, most=MAX_REGRESSION_LAGS)
    data = take_data(residuals_or_data(y), x, frame)
    if not data.regressors:
        raise ValueError("engle_granger needs x, the other series. For y alone, use adf.")
    terms = Terms(trend, _within_tables(len(data.regressors)))
    return _dickey_fuller(data, lags, "n", "aic", None, terms, regress=True)


@checks_keywords
def phillips_perron(
    y: DataOrFit, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """The Phillips-Perron t test, whose null is a unit root.

    It corrects the Dickey-Fuller t ratio with a Newey-West estimate of the long-run variance.
    Gaps are treated as by `adf`.

    Args:
        y: The data. A `Regression` gives Phillips and Ouliaris' test of cointegration.
        lags: The lags of the Bartlett window; by default 12 (n / 100)^(1/4), rounded up.
        trend: "n" for no constant, "c" for one, or "ct" for a linear trend too.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic`, MacKinnon's `pvalue` and `critical` values, and the `lags` used.

    Examples:
        >>> import jaxts as jt
        >>> test = jt.phillips_perron(jt.datasets.nile()["volume"])
        >>> print(f"{test.statistic:.2f}, against {test.critical['5%']:.2f} at 5%")
        -6.38, against -2.89 at 5%
    """
    one_of("trend", trend, tuple(_TREND_WORDS))
    lags = optional_number("lags", lags)
    terms, trend = _terms(y, trend, "n")
    title, null, remark = _labels("Phillips-Perron", "Phillips-Ouliaris", terms)
    needs = Needs(max((lags or 0) + 2, 10), gaps=True)
    options = {"lags": lags, "trend": trend, "terms": terms}
    statistic = Statistic(
        _phillips_perron, title, needs, options, takes=("gaps",), undefined=_SINGULAR
    )
    return TestResult.of(*compute(statistic, y, frame), title, null, remark)


@checks_keywords
def kpss(
    y: DataOrFit, lags: int | None = None, trend: str = "c", **frame: Unpack[FrameOptions]
) -> TestResult:
    """The KPSS test, whose null is stationarity about a level or a line.

    The statistic is the sum of the residuals' squared partial sums, over n² times their long-run
    variance. With gaps, the sums run over the values and pairs that exist.

    Args:
        y: The data. A `Regression` gives Shin's test, whose null is cointegration. That needs
            regressors that the errors do not feed back into.
        lags: The lags of the Bartlett window; by default by Hobijn, Franses and Ooms' rule.
        trend: "c" for a level, or "ct" for a line.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic`, its `critical` values and the `lags` used. The `pvalue` is interpolated
        in a table, so it stops at 0.01 and at 0.10.

    Examples:
        >>> import jaxts as jt
        >>> test = jt.kpss(jt.datasets.nile()["volume"])
        >>> print(f"{test.statistic:.2f}, against {test.critical['5%']:.2f} at 5%")
        0.87, against 0.46 at 5%
    """
    one_of("trend", trend, ("c", "ct"))
    lags = optional_number("lags", lags)
    terms, trend = _terms(y, trend, "c")
    if terms.trend == "n":
        raise ValueError(
            'kpss has no table for a regression with no constant. Use trend="c" in ols.'
        )
    title, _, remark = _labels("KPSS", "Shin", terms)
    null = f"the series is stationary about a {'level' if terms.trend == 'c' else 'line'}"
    if terms.regressors:
        null = "the series are cointegrated"
    needs = Needs(max((lags or 0) + 1, 4), gaps=True)
    cause = "the trend fits the series exactly"
    options = {"lags": lags, "trend": trend, "terms": terms}
    statistic = Statistic(kpss_statistic, title, needs, options, undefined=cause)
    remark = f"p-values stop at 0.01 and at 0.10. {remark}"
    return TestResult.of(*compute(statistic, y, frame), title, null, remark)


def _adf(
    y: Series,
    lags: Lags | None,
    trend: str,
    criterion: str,
    max_lags: Lags | None,
    terms: Terms,
    gaps: bool,
) -> Outcome:
    """With no `lags`, all candidates are scored on the rows that the longest can use."""
    y = _standardise(_close_short_gaps(y) if gaps else y, trend)
    count, fixed = centre(y)[1], trend_size(trend) + 1
    given = max_lags if lags is None else lags
    widest = int(_schwert_lags(y.size)) if given is None else given.most
    terms_by_lag = cache(partial(_dickey_fuller_terms, y, widest, trend))
    path = paths.lagged_least_squares(y.size, widest) if uses_numpy() and count == y.size else None

    def with_lags(lags: Scalar | int) -> Solution:
        if path and (found := _long_regression(path, y, int(lags), trend)) is not None:
            return found
        change, x, index = terms_by_lag()
        return solve(x, change, index <= lags)

    if lags is not None:
        chosen = xp.asarray(lags.wanted, xp.int32)
    else:
        longest = widest if max_lags is None else max_lags.wanted
        if max_lags is None and not path:
            rows = complete_rows(y, widest + 1)[1:]
            longest = xp.minimum(_schwert_lags(count), count // 2 - fixed)
            longest = xp.minimum(longest, affordable_lags(rows))
        chosen = _choose_lags(with_lags(longest), fixed, longest, criterion)
    solution = with_lags(chosen)
    rows = solution.rows.sum()
    sigma = xp.abs(solution.effects[-1]) / xp.sqrt((rows - fixed - chosen).astype(y.dtype))
    unit_error = xp.linalg.norm(solution.inverse_root[fixed - 1])
    statistic = solution.coefficients[fixed - 1] / (sigma * unit_error)
    statistic = xp.where(is_exact(solution), xp.nan, statistic)
    return Outcome(_mackinnon_test(statistic, rows, chosen, terms), count - 1 - chosen - rows)


class _Cointegration(NamedTuple):
    test: Test
    residuals: Array


def _engle_granger(y: Series, x: Regressors, terms: Terms, **options: Any) -> Outcome:
    """`adf` on the residuals of a regression, unless they are only rounding."""
    unit = safe_unit(y)
    found = regress(y / unit, with_trend(y, x / safe_unit(x), terms.trend), "c" in terms.trend)
    residuals = xp.where(found.r2 < 1, unit * found.residuals, xp.nan)
    # The regressors may have gaps where y has none.
    test, lost, _ = _adf(residuals, terms=terms, gaps=True, **options)
    return Outcome(_Cointegration(test, residuals), lost + rows_without_regressors(y, residuals))


def _phillips_perron(y: Series, lags: Lags | None, trend: str, gaps: bool, terms: Terms) -> Outcome:
    """The t form, with a Bartlett estimate of the long-run variance."""
    y = _standardise(_close_short_gaps(y) if gaps else y, trend)
    change, (x, _), _ = _dickey_fuller_terms(y, 0, trend)
    solution = solve(x, change)
    errors = residuals_of(solution, x, change)
    rows = solution.rows.sum()
    count = rows.astype(y.dtype)
    most = int(_schwert_lags(y.size)) if lags is None else lags.most
    width = _schwert_lags(count + 1) if lags is None else lags.wanted
    products = lagged_products(errors, errors, most)
    # Each sum is made up for the pairs that long gaps took from it.
    pairs = pair_counts(xp.where(solution.rows, errors, xp.nan), most, gaps)
    complete = count - xp.arange(most + 1, dtype=y.dtype)
    short = products[0] / count
    long = _bartlett(products * complete / xp.maximum(pairs, 1), width) / count
    unit_error = xp.linalg.norm(solution.inverse_root[-1])
    t = solution.coefficients[-1] / (unit_error * xp.sqrt(products[0] / (count - x.shape[1])))
    statistic = (xp.sqrt(short) * t - (long - short) * count * unit_error / 2) / xp.sqrt(long)
    statistic = xp.where(is_exact(solution) | (width >= count), xp.nan, statistic)
    width = xp.asarray(width).astype(xp.int32)
    return Outcome(_mackinnon_test(statistic, rows, width, terms), count_values(y) - 1 - rows)


def kpss_statistic(y: Series, lags: Lags | str | None, trend: str, terms: Terms) -> Test:
    """`lags` is a number, None for the rule of Hobijn et al., or "short" for 3 sqrt(n) / 13."""
    y = _standardise(to_front(y), trend)
    errors = xp.nan_to_num(detrend(y, trend))
    count = centre(y)[1]
    if isinstance(lags, Lags):
        most = lags.most
    elif lags is None:
        most = y.size - 1
    else:
        most = math.isqrt(y.size)
    products = lagged_products(errors, errors, most)
    if lags is None:
        lag = xp.arange(most + 1, dtype=y.dtype)
        near = xp.where(lag <= count ** (2 / 9), products, 0)
        ratio = 2 * dot(lag, near) / (2 * near.sum() - near[0])
        width = xp.minimum(xp.floor(1.1447 * (ratio**2 * count) ** (1 / 3)), count - 1)
    elif isinstance(lags, Lags):
        width = xp.asarray(lags.wanted, y.dtype)
    else:
        width = xp.floor(3 * xp.sqrt(count) / 13)
    sums = xp.where(xp.isnan(y), 0, xp.cumsum(errors))
    statistic = dot(sums, sums) / (count * _bartlett(products, width))
    statistic = xp.where(
        products[0] > count * (100 * xp.finfo(y.dtype).eps) ** 2, statistic, xp.nan
    )
    points = xp.asarray(_KPSS_CRITICAL[terms.trend][terms.regressors], y.dtype)
    pvalue = xp.interp(statistic, points, xp.asarray(_KPSS_LEVELS, y.dtype))
    critical = points[np.array([3, 1, 0])]
    return Test(
        statistic, pvalue, count.astype(xp.int32), width.astype(xp.int32), critical=critical
    )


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
    title, null, remark = _labels(name, "Engle-Granger", terms)
    if lags != 0:
        title += f" and lags by {criterion.upper()}" if lags is None else f" and {lags} lags"
    most = max_lags if lags is None else lags
    needs = Needs(2 * (most or 0) + 2 * trend_size(trend) + 3, gaps=True)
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
        _adf,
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
            function=_engle_granger, takes=("exog",), timewise=("residuals",)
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
            most = int(_schwert_lags(test._series.shape[-1]))
        names = (*trend_names(self.trend), "y_lag1", *(f"diff_lag{k + 1}" for k in range(most)))
        statistic = Statistic(
            _adf_regression,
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


def _adf_regression(y: Series, lags: Array, most: int, trend: str) -> Outcome:
    """The change on the trend, the last level and `lags` earlier changes, out of `most`."""
    positions, closed = closed_positions(y, _longest_closed(y)), close_gaps(y, _longest_closed(y))
    change, x, index = _dickey_fuller_terms(closed, most, trend)
    estimate = partial(regress, has_constant="c" in trend, columns=index <= lags)
    found, _, out_of_range = in_safe_units(estimate, change, xp.column_stack(x))
    residuals, fitted = (
        xp.append(z, xp.nan * z[:1])[positions] for z in (found.residuals, found.fitted)
    )
    last_time = span(closed)[1].astype(y.dtype)
    found = found._replace(residuals=residuals, fitted=fitted, last_time=last_time)
    return Outcome(found, out_of_range=out_of_range)


def _dickey_fuller_terms(y: Series, lags: int, trend: str) -> tuple[Array, list[Array], Array]:
    """The change, its regressors, and the lag of each of those that is an earlier change."""
    change = y - lagged(y, 1)
    x = [with_trend(y, lagged(y, 1)[:, None], trend), lagged_columns(change, lags)]
    return change, x, xp.arange(-trend_size(trend), lags + 1)


def _choose_lags(widest: Solution, fixed: int, longest: Array | int, criterion: str) -> Array:
    """One QR holds the sums of squares of all the nested regressions."""
    squares = xp.cumsum(widest.effects[::-1] ** 2)[::-1][fixed:]
    lags = xp.arange(squares.size)
    count = widest.rows.sum().astype(squares.dtype)
    penalty = 2 if criterion == "aic" else xp.log(count)
    scores = count * xp.log(squares) + penalty * lags.astype(squares.dtype)
    # A singular or saturated candidate has no score; an exact one wins, and is reported.
    allowed = (lags <= longest) & (fixed + lags <= widest.first_collinear) & (fixed + lags < count)
    return xp.argmin(xp.where(allowed, scores, xp.inf)).astype(xp.int32)


def _long_regression(path: paths.Path, y: Series, lags: int, trend: str) -> Solution | None:
    # A line changes no statistic here, but it would make the level nearly collinear with time.
    change, (x, _), _ = _dickey_fuller_terms(detrend(y, trend) if "t" in trend else y, 0, trend)
    if (root := path.run(x[1:], change[1:], lags)) is None:
        return None
    triangle = xp.asarray(root)
    return solve(triangle[:, :-1], triangle[:, -1])._replace(rows=xp.arange(y.size - 1) >= lags)


def _mackinnon_test(statistic: Array, nobs: Array, lags: Array, terms: Terms) -> Test:
    critical = unit_root_critical_values(nobs.astype(statistic.dtype), *terms)
    return Test(statistic, unit_root_pvalue(statistic, *terms), nobs, lags, critical=critical)


def _schwert_lags(count: Array | int) -> Array | int:
    """Schwert's rule: 12 (n / 100)^(1/4), rounded up."""
    longest = 12 * (count / 100) ** 0.25 - 1e-6
    return math.ceil(longest) if isinstance(count, int) else xp.ceil(longest)


def _bartlett(products: Array, width: Array | int) -> Array:
    """The sum of lagged products on both sides of lag 0, with Bartlett's weights."""
    bandwidth = xp.asarray(width + 1, products.dtype)
    weights = xp.maximum(1 - xp.arange(products.size, dtype=products.dtype) / bandwidth, 0)
    return 2 * dot(weights, products) - products[0]


def _longest_closed(y: Series) -> Array:
    """Up to this length, a drift across a gap adds a bounded share to the changes' variance."""
    return xp.sqrt(count_values(y)) / 2


def _close_short_gaps(y: Series) -> Series:
    closed = close_gaps(y, _longest_closed(y))
    if uses_numpy():
        # With no padding, a long series can take the quick regression.
        return closed[: max(int(sum(span(closed)[:2])), 3)]
    return closed


def _standardise(y: Series, trend: str) -> Series:
    """Units and, with a constant, the level change no statistic, but they cost digits."""
    y = y - mean_value(y) if "c" in trend else y
    return unit_scale(y)


def _terms(y: DataOrFit, trend: str, least: str) -> tuple[Terms, str]:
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
    if regressors > MAX_REGRESSORS:
        raise ValueError(
            f"The tables go up to {MAX_REGRESSORS} regressors, but there are {regressors}."
        )
    return regressors


def _labels(name: str, on_residuals: str, terms: Terms) -> tuple[str, str, str]:
    """A unit root test's title, null and remark."""
    trend = _TREND_WORDS[terms.trend]
    if not terms.regressors:
        return f"{name} test with {trend}", "the series has a unit root", ""
    return f"{on_residuals} test with {trend}", "the series are not cointegrated", _ON_RESIDUALS
