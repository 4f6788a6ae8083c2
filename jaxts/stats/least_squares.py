"""Least squares by QR, on the rows that have no NaN."""

from typing import NamedTuple

from jax import Array

from jaxts.backend import lax, matmul, uses_numpy, xp
from jaxts.models.sample import design, span
from jaxts.recursions.linalg import dot, qr

# BLAS starts threads for more than this, and on a busy machine they cost ten times the work.
_NUMBERS_A_BLOCK = 8000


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


def residuals_or_nan(solution: Solution, x: Array, y: Array) -> Array:
    """NaN in the rows that were not used."""
    return xp.where(solution.rows, residuals_of(solution, x, y), xp.nan)


def less_regression(y: Array, exog: Array | None, trend: str) -> Array:
    """The residuals from the trend and regressors; y itself if there are none, or no solution."""
    if exog is None:
        return y
    x = with_trend(y, exog, trend)
    solution = solve(x, y)
    return xp.where(xp.isfinite(solution.coefficients).all(), residuals_or_nan(solution, x, y), y)


def long_run_products(scores: Array, lags: Array, most: int) -> Array:
    """The Bartlett-weighted sum of scores[t] scores[s]', for `lags` no greater than `most`."""
    padded = xp.pad(scores, ((most, 0), (0, 0)))

    def add(smoothed: Array, lag: Array) -> tuple[Array, None]:
        weight = xp.maximum(1 - lag.astype(scores.dtype) / (lags + 1).astype(scores.dtype), 0)
        return smoothed + weight * lax.dynamic_slice_in_dim(padded, most - lag, len(scores)), None

    smoothed = lax.scan(add, scores / 2, xp.arange(1, most + 1))[0] if most else scores / 2
    half = matmul(scores.T, smoothed)
    return half + half.T


def complete_rows(x: Array) -> Array:
    """For each column, how many rows have no NaN up to it."""
    columns = xp.arange(x.shape[1])
    first_nan = xp.where(xp.isnan(x), columns, x.shape[1]).min(axis=1)
    return (first_nan[:, None] > columns).sum(axis=0)


def rows_without_regressors(y: Array, residuals: Array) -> Array:
    """How many of y's values have no residual, between the first residual and the last."""
    first, length = span(residuals)
    place = xp.arange(y.size) - first
    return xp.sum((place >= 0) & (place < length) & xp.isnan(residuals) & ~xp.isnan(y))


def affordable_lags(rows: Array) -> Array:
    """The most lags that keep half of the rows, given the rows from 0 lags on.

    Each lag costs a row for each gap, and lags cannot be compared on the few left over.
    """
    return (2 * rows[1:] >= rows[0]).sum()


def is_exact(solution: Solution) -> Array:
    """Whether the residuals are only rounding error."""
    tolerance = xp.finfo(solution.effects.dtype).eps ** 0.7
    return xp.abs(solution.effects[-1]) <= tolerance * xp.linalg.norm(solution.effects)


def detrend(y: Array, trend: str) -> Array:
    """What is left of the series after its least-squares trend."""
    x = with_trend(y, None, trend)
    return residuals_or_nan(solve(x, y), x, y)


def _shortened(rows: Array) -> Array:
    """Rows with the same inner products, which on NumPy LAPACK makes as short as they are few."""
    if not uses_numpy():
        return rows
    tall, width = rows.T, len(rows)
    height = max(_NUMBERS_A_BLOCK // width, 2 * width)
    while len(tall) > height:
        blocks = xp.pad(tall, ((0, -len(tall) % height), (0, 0))).reshape(-1, height, width)
        tall = xp.linalg.qr(blocks, mode="r").reshape(-1, width)
    return xp.linalg.qr(tall, mode="r").T
