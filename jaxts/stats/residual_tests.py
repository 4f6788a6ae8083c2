"""The Durbin-Watson test, and the Lagrange multiplier tests of Godfrey and of Engle."""

from jax import Array

from jaxts.backend import jacobian, xp
from jaxts.models.base import Model
from jaxts.models.likelihood import residuals
from jaxts.models.params import Params
from jaxts.recursions.linalg import dot
from jaxts.stats.least_squares import residuals_of, solve, with_trend
from jaxts.stats.missing import count_values, extremes
from jaxts.stats.significance import Test, chi2_tail, normal_tails
from jaxts.stats.transforms import lag_matrix


def durbin_watson(y: Array) -> Test:
    """The p-value is two-sided, from the large-sample normal with mean 2 and variance 4 / n."""
    pairs = ~xp.isnan(y[1:] - y[:-1])
    count, values = count_values(y), xp.nan_to_num(y)
    changes = xp.where(pairs, xp.diff(values), 0)
    # Gaps remove pairs but not their ends, which would pull the ratio towards zero.
    statistic = (
        dot(changes, changes) / dot(values, values) * ((count - 1).astype(y.dtype) / pairs.sum())
    )
    z = (statistic - 2) * xp.sqrt(pairs.sum().astype(y.dtype) + 1) / 2
    return Test(statistic, normal_tails(z), count)


def godfrey(y: Array, x: Array | None, lags: int, trend: str) -> Test:
    """The LM test on the residuals of a least-squares regression."""
    x = with_trend(y, x, trend)
    first = solve(x, y)
    return _lagrange_multiplier(
        xp.where(first.rows, residuals_of(first, x, y), xp.nan), x, None, lags
    )


def godfrey_of_model(
    model: Model,
    params: Params,
    y: Array,
    exog: Array | None,
    free: Array,
    *,
    lags: int,
    method: str,
    gaps: bool,
) -> Test:
    """The same for a model, whose regressors are the residuals' derivatives."""

    def errors(vector: Array) -> Array:
        return residuals(model, model.unflatten(vector), y, exog, method=method, gaps=gaps)

    vector = model.flatten(params)
    # A regression coefficient's scale is the change that would matter to the series.
    reach = xp.abs(xp.nan_to_num(with_trend(y, exog, model.trend))).max(axis=0)
    scales = xp.pad(extremes(xp.abs(y))[1] / reach, (model.dynamic_size, 1), constant_values=1)
    slopes = jacobian(errors, vector, scales)
    return _lagrange_multiplier(errors(vector), slopes[:, :-1], free[:-1] > 0, lags)


def _lagrange_multiplier(errors: Array, x: Array, columns: Array | None, lags: int) -> Test:
    """n R^2 from regressing the errors on x and on their own lags, which start at zero."""
    x = xp.column_stack([x, xp.nan_to_num(lag_matrix(errors, lags))])
    if columns is not None:
        columns = xp.pad(columns, (0, lags), constant_values=True)
    solution = solve(x, errors, columns)
    squares = solution.effects**2
    statistic = count_values(errors).astype(errors.dtype) * squares[:-1].sum() / squares.sum()
    # An AR model's derivatives are nearly sums of the lags, which leaves R^2 well defined.
    usable = (
        xp.isfinite(solution.coefficients).all()
        if columns is None
        else count_values(errors) > x.shape[1]
    )
    statistic = xp.where(usable, statistic, xp.nan)
    return Test(
        statistic, chi2_tail(statistic, lags), count_values(errors), xp.int32(lags), xp.int32(lags)
    )
