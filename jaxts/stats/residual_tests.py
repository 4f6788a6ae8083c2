"""Tests of residuals: Durbin-Watson, Breusch-Godfrey, and Engle's ARCH LM test."""

from typing import Any, Unpack

import jax
import numpy as np
from jax import Array

from jaxts.annotations import Exog, Regressors, Series, Vector
from jaxts.arguments import checks_keywords, one_of, optional_number
from jaxts.backend import jacobian, lax, xp
from jaxts.estimation.likelihood import residuals, volatility
from jaxts.execution.dispatch import Arrays
from jaxts.execution.padding import Lags, fine_bound
from jaxts.filters.linalg import dot
from jaxts.inputs.tables import FrameOptions
from jaxts.models.arima import TRENDS
from jaxts.models.family import Family
from jaxts.models.gaussian import LinearGaussian
from jaxts.models.layout import Params
from jaxts.results.failures import warn_of
from jaxts.results.state import FitBase, FitState
from jaxts.stats.hypothesis_tests import Test, TestResult, chi2_tail, normal_tails, up_to
from jaxts.stats.least_squares import (
    MAX_REGRESSION_LAGS,
    is_exact,
    residuals_or_nan,
    rows_without_regressors,
    solve,
    with_trend,
)
from jaxts.stats.missing import (
    close_gaps,
    count_values,
    extremes,
    mean_value,
    safe_unit,
    unit_scale,
)
from jaxts.stats.portmanteau import DEFAULT_LAGS, default_lags, fitted_coefficients
from jaxts.stats.regression import Regression, error_autoregression, whiten
from jaxts.stats.statistic import DataOrFit, Needs, Outcome, Statistic, compute
from jaxts.stats.transforms import lagged_columns


@checks_keywords
def durbin_watson(y: DataOrFit, **frame: Unpack[FrameOptions]) -> TestResult:
    """The Durbin-Watson test: sum (e[t] - e[t - 1])² / sum e[t]², for residuals e.

    It is near 2 with no first-order autocorrelation. Lagged values pull it towards 2, so a fit
    with ARMA estimates has no p-value. Use `godfrey` there, and for a regression on the
    series' own past.

    Args:
        y: Residuals, or a fit or a regression for its own.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic`, and its two-sided large-sample `pvalue`.

    Examples:
        >>> import jaxts as jt
        >>> data = jt.datasets.macrodata()
        >>> print(jt.durbin_watson(jt.ols(data["infl"], data["unemp"])).statistic.round(2))
        0.71
    """
    remark = "The p-value is two-sided and for large samples with no lagged values as regressors."
    test, panel = compute(DURBIN_WATSON, y, frame, extra=fitted_coefficients(y))
    return TestResult.of(test, panel, DURBIN_WATSON.title, "no autocorrelation at lag 1", remark)


@checks_keywords
def godfrey(
    y: DataOrFit,
    lags: int | None = None,
    x: Exog | None = None,
    trend: str = "c",
    **frame: Unpack[FrameOptions],
) -> TestResult:
    """The Breusch-Godfrey LM test for autocorrelated residuals.

    The statistic is n R² from regressing the residuals on their own lags and on the
    regressors, which for a fit are the residuals' derivatives. The test holds with lagged
    values as regressors.

    Args:
        y: A `Fit`, a `Regression`, or data to regress. The first two bring their own
            regressors and trend, in place of `x` and `trend`.
        lags: By default 10, and at most n / 5.
        x: The regressors, as for `ols`.
        trend: As for `ols`.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic`, and its `pvalue` from chi-squared with `lags` degrees of freedom.

    Examples:
        >>> import jaxts as jt
        >>> data = jt.datasets.macrodata()
        >>> test = jt.godfrey(jt.ols(data["infl"], data["unemp"]), lags=4)
        >>> print(f"{test.statistic:.1f}, p = {test.pvalue:.3f}")
        103.7, p = 0.000
    """
    lags = optional_number("lags", lags, 1, MAX_REGRESSION_LAGS)
    one_of("trend", trend, TRENDS)
    title = "Godfrey LM test" if lags is None else f"Godfrey LM test with {lags} lags"
    null = f"no residual autocorrelation {up_to(lags)}"
    if isinstance(y, FitBase):
        return TestResult.of(_godfrey_of_fit(y._state, lags, title), y._state.panel, title, null)
    options = {"lags": lags, "trend": trend}
    if isinstance(y, Regression):
        if y._data is None and (y._panel is None or y._panel.regressors != y._regressors):
            raise TypeError("A test's regression does not keep its regressors. Use ljung_box.")
        options |= {"trend": y._trend, "order": y.ar.shape[-1]}
        y = y._owner() if y._data is None else Arrays(*y._data, y._regressors)
    needs = Needs((lags or 1) + 3, gaps=True)
    statistic = Statistic(
        _godfrey,
        title,
        needs,
        options,
        takes=("exog",),
        columns=0 if lags else 4 * DEFAULT_LAGS,
        bound=fine_bound,
        columns_a_lag=4,
    )
    return TestResult.of(*compute(statistic, y, frame, x), title, null)


@checks_keywords
def arch_test(y: DataOrFit, lags: int | None = None, **frame: Unpack[FrameOptions]) -> TestResult:
    """Engle's ARCH LM test for conditional heteroscedasticity.

    The statistic is n R² from regressing the squares on their own lags. Gaps are closed up, so
    that they cost no other rows.

    Args:
        y: Residuals, or a fit or a regression for its own. The mean is not taken out: for raw
            data, pass `ols(y)`.
        lags: By default 10, and at most n / 5.
        **frame: How to read a frame; see `FrameOptions`.

    Returns:
        The `statistic`, and its `pvalue` from chi-squared with `lags` degrees of freedom.

    Examples:
        >>> import jaxts as jt
        >>> growth = jt.returns(jt.datasets.macrodata()["realgdp"], log=True)
        >>> test = jt.arch_test(jt.ols(growth), lags=4)
        >>> print(f"{test.statistic:.2f}, p = {test.pvalue:.2f}")
        9.93, p = 0.04
    """
    lags = optional_number("lags", lags, 1, MAX_REGRESSION_LAGS)
    statistic = arch(lags)
    null = f"no ARCH effects {up_to(lags)}"
    return TestResult.of(*compute(statistic, y, frame), statistic.title, null)


def _durbin_watson(y: Series, dynamics: Array | None = None) -> Outcome:
    """The p-value is two-sided, from the large-sample normal with mean 2 and variance 4 / n.

    There is none if some `dynamics` were estimated, since those pull the statistic to 2.
    """
    y = unit_scale(y)
    pairs = ~xp.isnan(y[1:] - y[:-1])
    count, values = count_values(y), xp.nan_to_num(y)
    changes = xp.where(pairs, xp.diff(values), 0)
    # Gaps remove pairs but not their ends, which would pull the ratio towards zero.
    statistic = (
        dot(changes, changes) / dot(values, values) * ((count - 1).astype(y.dtype) / pairs.sum())
    )
    z = (statistic - 2) * xp.sqrt(pairs.sum().astype(y.dtype) + 1) / 2
    # With gaps the squares above and below differ, which adds noise, so only the products count.
    products = dot(values[1:], values[:-1]) / dot(values, values) * count.astype(y.dtype)
    z = xp.where(pairs.sum() < count - 1, products / xp.sqrt(pairs.sum().astype(y.dtype)), z)
    pvalue = (
        normal_tails(z) if dynamics is None else xp.where(dynamics > 0, xp.nan, normal_tails(z))
    )
    return Outcome(Test(statistic, pvalue, count), count - 1 - pairs.sum())


# Its extra is the number of fitted ARMA coefficients. With any, there is no p-value.
DURBIN_WATSON = Statistic(
    _durbin_watson,
    "Durbin-Watson test",
    Needs(2, gaps=True),
    takes=("extra",),
    undefined="no two values are adjacent",
)


def _godfrey(
    y: Series, x: Regressors | None, lags: Lags | None, trend: str, order: int = 0
) -> Outcome:
    """The LM test on the residuals of a regression, whose errors may be AR of this order."""
    x = with_trend(y, x, trend)
    y, x = y / safe_unit(y), x / safe_unit(x)
    ar = error_autoregression(y, x, order) if order else y[:0]
    response, regressors = whiten(y, ar), whiten(x.T, ar).T
    first = solve(regressors, response)
    errors = residuals_or_nan(first, regressors, response)
    earlier = lagged_columns(y - dot(x, first.coefficients), order)
    errors = xp.where(is_exact(first), xp.nan, errors)
    test = _lagrange_multiplier(errors, xp.column_stack([regressors, earlier]), None, lags)
    return Outcome(test, rows_without_regressors(y, errors))


def _godfrey_of_fit(state: FitState, lags: int | None, title: str) -> Test:
    longest = state.estimates.nobs.max()
    if longest <= (lags or 1) + len(state.names):
        raise ValueError(f"Cannot compute {title}: the fit has only {longest} residuals.")
    free, most = state.free().astype(float), lags and fine_bound(lags)
    wanted = np.full(len(free), lags or 0, np.int32)
    test = state.apply(
        _godfrey_of_model,
        lambda group: [free[group.indices][:, group.columns], wanted[group.indices]],
        footprint=4 * int(longest) * (len(state.names) + (most or DEFAULT_LAGS)),
        # NumPy takes differences, whose steps suit only parameters that have no units.
        supports_numpy=state.models[0].equivariant,
        most=most,
    )
    missing = np.isnan(test.statistic)
    cause = "too few residuals, or no noise"
    if state.panel.single and missing[0]:
        raise ValueError(f"Cannot compute {title}: the fit has {cause}.")
    warn_of([f"with {cause}"] * int(missing.sum()), missing.size, f"have NaN for {title}")
    return jax.tree.map(state.shaped, test)


def _godfrey_of_model(
    model: Family,
    params: Params,
    y: Series,
    exog: Regressors | None,
    free: Array,
    lags: Array,
    *,
    most: int | None,
    method: str,
    gaps: bool,
) -> Test:
    """The LM test for a model, whose regressors are the residuals' derivatives.

    With no `most`, the lags are the default.
    """
    options: dict[str, Any] = {"method": method, "gaps": gaps}
    is_linear = isinstance(model, LinearGaussian)
    weights = None if is_linear else 1 / volatility(model, params, y, exog, **options)

    def errors(vector: Vector) -> Series:
        if weights is None:
            return residuals(model, model.unflatten(vector), y, exog, **options)
        return weights * residuals(model, model.unflatten(vector), y, exog, kind="raw", **options)

    vector = model.flatten(params)
    # A regression coefficient's scale is the change that would matter to the series.
    layout = model.layout
    columns = with_trend(y, layout.split_exog(exog)[0], layout.trend)
    magnitudes = xp.abs(xp.nan_to_num(columns)).max(axis=0)
    dynamic, _, scale = layout.split(xp.ones_like(vector))
    scales = layout.join(dynamic, extremes(xp.abs(y))[1] / magnitudes, scale)
    derivatives = jacobian(errors, vector, scales)
    in_mean = [name in model.mean_parameters for name in layout.dynamic_names]
    in_mean += [True] * magnitudes.size
    used = (free[layout.coefficients] > 0) & xp.asarray(in_mean, bool)
    found, derivatives = errors(vector), derivatives[:, layout.coefficients]
    found, derivatives = found / safe_unit(found), derivatives / safe_unit(derivatives)[None]
    if weights is not None:
        # Variances move the predictions only by their ratios, so a derivative may add nothing.
        def is_collinear(used: Array) -> Array:
            return xp.arange(used.size) == solve(derivatives, found, used).first_collinear

        if used.size:
            used = lax.while_loop(
                lambda x: (x & is_collinear(x)).any(), lambda x: x & ~is_collinear(x), used
            )
        # Such estimates are not least squares, so the derivatives still explain a little.
        found = residuals_or_nan(solve(derivatives, found, used), derivatives, found)
    return _lagrange_multiplier(
        found, derivatives, used, None if most is None else Lags(lags, most)
    )


def _lagrange_multiplier(
    errors: Series, x: Regressors, free: Array | None, lags: Lags | None
) -> Test:
    """n R^2 from regressing the errors on x and on their own lags, which start at zero."""
    chosen, index = _lags_and_index(errors, lags)
    count = count_values(errors)
    columns = xp.concatenate(
        [xp.ones(x.shape[1], bool) if free is None else free, index.astype(xp.int32) <= chosen]
    )
    padded = xp.pad(xp.nan_to_num(errors), (index.size, 0))
    earlier = lagged_columns(padded, index.size)[index.size :]
    solution = solve([x, earlier], errors, columns)
    squares = solution.effects**2
    statistic = count.astype(errors.dtype) * squares[:-1].sum() / squares.sum()
    # An AR model's derivatives are nearly sums of the lags, which leaves R^2 well defined.
    usable = xp.isfinite(solution.coefficients).all() if free is None else count > columns.sum()
    statistic = xp.where(usable, statistic, xp.nan)
    return Test(statistic, chi2_tail(statistic, chosen), count, chosen, chosen)


def arch(lags: int | None) -> Statistic:
    """Engle's ARCH LM test."""
    return Statistic(
        _arch_test,
        "ARCH LM test" if lags is None else f"ARCH LM test with {lags} lags",
        Needs(2 * (lags or 1) + 2, gaps=True),
        {"lags": lags},
        takes=("gaps",),
        undefined="the squares are constant, or their lags are collinear",
        columns=0 if lags else 4 * DEFAULT_LAGS,
        bound=fine_bound,
        columns_a_lag=4,
    )


def _arch_test(y: Series, lags: Lags | None, gaps: bool) -> Test:
    """n R^2 from regressing the squares on a constant and their own lags."""
    # Under the null the values are independent, and so they are with the gaps closed up.
    y = close_gaps(y) if gaps else y
    chosen, index = _lags_and_index(y, lags)
    squares = xp.where(xp.isnan(y), xp.nan, xp.nan_to_num(unit_scale(y)) ** 2)
    squares = squares - mean_value(squares)
    x = [xp.ones_like(y)[:, None], lagged_columns(squares, index.size)]
    solution = solve(
        x, squares, xp.pad(index.astype(xp.int32) <= chosen, (1, 0), constant_values=True)
    )
    explained = solution.effects[1:] ** 2
    rows = solution.rows.sum()
    statistic = rows.astype(y.dtype) * explained[:-1].sum() / explained.sum()
    varies = explained.sum() > (100 * xp.finfo(y.dtype).eps) ** 2
    statistic = xp.where(varies & xp.isfinite(solution.coefficients).all(), statistic, xp.nan)
    return Test(statistic, chi2_tail(statistic, chosen), rows, chosen, chosen)


def _lags_and_index(y: Series, lags: Lags | None) -> tuple[Array, Array]:
    """The number of lags, and every lag from 1 that it could reach."""
    if lags is None:
        return default_lags(y), xp.arange(1, DEFAULT_LAGS + 1)
    return xp.asarray(lags.wanted, xp.int32), xp.arange(1, lags.most + 1)
