"""The Durbin-Watson test, and the Lagrange multiplier tests of Godfrey and of Engle."""

from typing import Any

from jax import Array

from jaxts.backend import jacobian, xp
from jaxts.models.base import Model
from jaxts.models.likelihood import residuals, volatility
from jaxts.models.params import Params
from jaxts.recursions.linalg import dot
from jaxts.stats.guard import Outcome
from jaxts.stats.lag_bounds import Lags
from jaxts.stats.least_squares import (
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
from jaxts.stats.portmanteau import USUAL_LAGS, default_lags
from jaxts.stats.regression import error_autoregression, whiten
from jaxts.stats.significance import Test, chi2_tail, normal_tails
from jaxts.stats.transforms import lag_matrix


def durbin_watson(y: Array, dynamics: Array | None = None) -> Outcome:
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


def arch_test(y: Array, lags: Lags | None, gaps: bool) -> Test:
    """n R^2 from regressing the squares on a constant and their own lags."""
    # Under the null the values are independent, and so they are with the gaps closed up.
    y = close_gaps(y) if gaps else y
    chosen, index = _lags_and_index(y, lags)
    squares = xp.where(xp.isnan(y), xp.nan, xp.nan_to_num(unit_scale(y)) ** 2)
    squares = squares - mean_value(squares)
    x = [xp.ones_like(y)[:, None], lag_matrix(squares, index.size)]
    solution = solve(x, squares, xp.pad(index <= chosen, (1, 0), constant_values=True))
    explained = solution.effects[1:] ** 2
    rows = solution.rows.sum()
    statistic = rows.astype(y.dtype) * explained[:-1].sum() / explained.sum()
    varies = explained.sum() > (100 * xp.finfo(y.dtype).eps) ** 2
    statistic = xp.where(varies & xp.isfinite(solution.coefficients).all(), statistic, xp.nan)
    return Test(statistic, chi2_tail(statistic, chosen), rows, chosen, chosen)


def godfrey(y: Array, x: Array | None, lags: Lags | None, trend: str, order: int = 0) -> Outcome:
    """The LM test on the residuals of a regression, whose errors may be AR of this order."""
    x = with_trend(y, x, trend)
    y, x = y / safe_unit(y), x / safe_unit(x)
    ar = error_autoregression(y, x, order) if order else y[:0]
    response, regressors = whiten(y, ar), whiten(x.T, ar).T
    first = solve(regressors, response)
    errors = residuals_or_nan(first, regressors, response)
    earlier = lag_matrix(y - dot(x, first.coefficients), order)
    errors = xp.where(is_exact(first), xp.nan, errors)
    test = _lagrange_multiplier(errors, xp.column_stack([regressors, earlier]), None, lags)
    return Outcome(test, rows_without_regressors(y, errors))


def godfrey_of_model(
    model: Model,
    params: Params,
    y: Array,
    exog: Array | None,
    free: Array,
    lags: Array,
    *,
    most: int | None,
    method: str,
    gaps: bool,
) -> Test:
    """The same for a model, whose regressors are the residuals' derivatives.

    With no `most`, the lags are the default.
    """
    options: dict[str, Any] = {"method": method, "gaps": gaps}
    weights = 1 / volatility(model, params, y, exog, **options) if model.variance_changes else None

    def errors(vector: Array) -> Array:
        if weights is None:
            return residuals(model, model.unflatten(vector), y, exog, **options)
        return weights * residuals(model, model.unflatten(vector), y, exog, kind="raw", **options)

    vector = model.flatten(params)
    # A regression coefficient's scale is the change that would matter to the series.
    reach = xp.abs(xp.nan_to_num(with_trend(y, exog, model.trend))).max(axis=0)
    scales = xp.pad(extremes(xp.abs(y))[1] / reach, (model.dynamic_size, 1), constant_values=1)
    slopes = jacobian(errors, vector, scales)
    in_mean = [block.in_mean for block in model.blocks for _ in block.names]
    in_mean += [True] * (vector.size - 1 - len(in_mean))
    used = (free[:-1] > 0) & xp.asarray(in_mean, bool)
    found, slopes = errors(vector), slopes[:, :-1]
    found, slopes = found / safe_unit(found), slopes / safe_unit(slopes)
    if weights is not None:
        # Such estimates are not least squares, so the slopes still explain a little.
        found = residuals_or_nan(solve(slopes, found, used), slopes, found)
    return _lagrange_multiplier(found, slopes, used, None if most is None else Lags(lags, most))


def _lagrange_multiplier(errors: Array, x: Array, free: Array | None, lags: Lags | None) -> Test:
    """n R^2 from regressing the errors on x and on their own lags, which start at zero."""
    chosen, index = _lags_and_index(errors, lags)
    count = count_values(errors)
    columns = xp.concatenate([xp.ones(x.shape[1], bool) if free is None else free, index <= chosen])
    earlier = lag_matrix(xp.pad(xp.nan_to_num(errors), (index.size, 0)), index.size)[index.size :]
    solution = solve([x, earlier], errors, columns)
    squares = solution.effects**2
    statistic = count.astype(errors.dtype) * squares[:-1].sum() / squares.sum()
    # An AR model's derivatives are nearly sums of the lags, which leaves R^2 well defined.
    usable = xp.isfinite(solution.coefficients).all() if free is None else count > columns.sum()
    statistic = xp.where(usable, statistic, xp.nan)
    return Test(statistic, chi2_tail(statistic, chosen), count, chosen, chosen)


def _lags_and_index(y: Array, lags: Lags | None) -> tuple[Array, Array]:
    """The number of lags, and every lag from 1 that it could reach."""
    if lags is None:
        return default_lags(y), xp.arange(1, USUAL_LAGS + 1)
    return xp.asarray(lags.wanted, xp.int32), xp.arange(1, lags.most + 1)
