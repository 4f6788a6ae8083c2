"""Least squares by QR, with classic and robust covariances."""

from typing import NamedTuple

from jax import Array

from jaxts.backend import lax, matmul, uses_numpy, xp
from jaxts.models.sample import design, span
from jaxts.recursions.linalg import congruence, dot, invert, qr
from jaxts.stats.missing import centre
from jaxts.stats.significance import Test, chi2_tail, f_tail, t_tails

COVARIANCES = ("classic", "hc0", "hc1", "hc2", "hc3", "hac")


class Solution(NamedTuple):
    """A least-squares solution. Its coefficients are NaN if it is singular.

    Attributes:
        inverse_root: inv(R), so that inv(X'X) = inv(R) inv(R)'.
        effects: Q'y. Its first squares are what each column in turn explains, and
            the last is the residual sum of squares.
        rows: Which rows were complete, and so used.
        culprit: The first column that those before it explain, or the number of columns.
    """

    coefficients: Array
    inverse_root: Array
    effects: Array
    rows: Array
    culprit: Array


class Regression(NamedTuple):
    params: Array
    cov: Array
    pvalues: Array
    residuals: Array
    sigma2: Array
    r2: Array
    adjusted_r2: Array
    loglik: Array
    nobs: Array
    lags: Array
    culprit: Array


def solve(x: Array, y: Array, columns: Array | None = None) -> Solution:
    """Regress on the chosen columns, over the rows with no NaN. The others get zero."""
    size = x.shape[1]
    columns = xp.ones(size, bool) if columns is None else columns
    x = xp.where(columns, x, 0)
    rows = ~(xp.isnan(x).any(axis=1) | xp.isnan(y))
    data = xp.where(rows[:, None], xp.column_stack([x, y]), 0)
    # A row of its own keeps each idle column from making the problem singular.
    spare = xp.diag(xp.append(~columns, False)).astype(y.dtype)
    triangle, inverse = qr(_shortened(xp.concatenate([data.T, spare], axis=1)))
    root, inverse_root, effects = triangle[:size, :size], inverse[:size, :size], triangle[:, size]
    tolerance = xp.finfo(y.dtype).eps ** 0.7 * xp.linalg.norm(root, axis=0)
    dependent = ~(xp.abs(xp.diagonal(root)) > tolerance)
    solvable = ~dependent.any() & (rows.sum() > columns.sum())
    coefficients = xp.where(solvable, dot(inverse_root, effects[:size]), xp.nan)
    culprit = xp.min(xp.where(dependent, xp.arange(size), size), initial=size)
    return Solution(coefficients, inverse_root, effects, rows, culprit)


def with_trend(y: Array, x: Array | None, trend: str) -> Array:
    """(time, column): a constant and a time that is 1 at y's first value, if asked, then x."""
    time = (xp.arange(1, y.size + 1) - span(y)[0]).astype(y.dtype)
    return design(trend, time, x).T


def residuals_of(solution: Solution, x: Array, y: Array) -> Array:
    """Zero in the rows that were not used."""
    fitted = dot(xp.where(xp.isnan(x), 0, x), solution.coefficients)
    return xp.where(solution.rows, xp.where(solution.rows, y, 0) - fitted, 0)


def long_run_products(scores: Array, lags: Array, most: int) -> Array:
    """The Bartlett-weighted sum of scores[t] scores[s]', for `lags` no greater than `most`."""
    padded = xp.pad(scores, ((most, 0), (0, 0)))

    def add(smoothed: Array, lag: Array) -> tuple[Array, None]:
        weight = xp.maximum(1 - lag.astype(scores.dtype) / (lags + 1).astype(scores.dtype), 0)
        return smoothed + weight * lax.dynamic_slice_in_dim(padded, most - lag, len(scores)), None

    smoothed = lax.scan(add, scores / 2, xp.arange(1, most + 1))[0] if most else scores / 2
    half = matmul(scores.T, smoothed)
    return half + half.T


def ols(y: Array, x: Array | None, trend: str, cov: str, lags: int | None) -> Regression:
    x = with_trend(y, x, trend)
    solution = solve(x, y)
    errors, count = residuals_of(solution, x, y), solution.rows.sum().astype(y.dtype)
    df, squares = count - x.shape[1], dot(errors, errors)
    sigma2, width = squares / df, xp.int32(0)
    if cov == "classic":
        middle = sigma2 * xp.eye(x.shape[1], dtype=y.dtype)
    else:
        used = xp.where(solution.rows[:, None], x, 0)
        q = matmul(used, solution.inverse_root)
        power = {"hc2": 0.5, "hc3": 1.0}.get(cov, 0.0)
        most = 0
        if cov == "hac":
            most = int(_newey_west_lags(y.size)) if lags is None else lags
            width = xp.asarray(_newey_west_lags(count) if lags is None else lags).astype(xp.int32)
        middle = long_run_products(q * (errors / (1 - dot(q, q)) ** power)[:, None], width, most)
        if cov in ("hc1", "hac"):
            middle = middle * count / df
    matrix = congruence(solution.inverse_root, middle)
    values = xp.where(solution.rows, y, xp.nan)
    about = centre(values)[0] if "c" in trend else xp.nan_to_num(values)
    r2 = 1 - squares / dot(about, about)
    return Regression(
        params=solution.coefficients,
        cov=matrix,
        pvalues=t_tails(solution.coefficients * lax.rsqrt(xp.diagonal(matrix)), df),
        residuals=xp.where(solution.rows, errors, xp.nan),
        sigma2=sigma2,
        r2=r2,
        adjusted_r2=1 - (1 - r2) * (count - ("c" in trend)) / df,
        loglik=-count / 2 * (xp.log(2 * xp.pi * squares / count) + 1),
        nobs=solution.rows.sum(),
        lags=width,
        culprit=solution.culprit,
    )


def wald(params: Array, cov: Array, nobs: Array, matrix: Array, values: Array, use_f: bool) -> Test:
    """The test of matrix @ params = values, as chi-squared or as F."""
    distance, count = dot(matrix, params) - values, len(matrix)
    inverse, definite = invert(congruence(matrix, cov))
    statistic = xp.where(definite, dot(distance, dot(inverse, distance)), xp.nan)
    if use_f:
        statistic = statistic / count
    pvalue = f_tail(statistic, count, nobs - params.size) if use_f else chi2_tail(statistic, count)
    return Test(statistic, pvalue, nobs, df=xp.int32(count))


def detrend(y: Array, trend: str) -> Array:
    """What is left of the series after its least-squares trend."""
    x = with_trend(y, None, trend)
    solution = solve(x, y)
    return xp.where(solution.rows, residuals_of(solution, x, y), xp.nan)


def _shortened(rows: Array) -> Array:
    """Rows with the same inner products, which on NumPy LAPACK makes as short as they are few."""
    return xp.linalg.qr(rows.T, mode="r").T if uses_numpy() else rows


def _newey_west_lags(count: Array | int) -> Array | float:
    return 4 * (count / 100) ** (2 / 9) + 1e-6
