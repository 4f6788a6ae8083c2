"""Least squares by QR, on the rows that have no NaN."""

from typing import Annotated, NamedTuple

from jax import Array

from jaxts.annotations import Regressors, Series
from jaxts.backend import lax, matmul, uses_numpy, xp
from jaxts.filters.linalg import dot, qr
from jaxts.models.sample import design, span
from jaxts.stats.missing import safe_unit

# BLAS starts threads for more than this, and on a busy machine they cost ten times the work.
_BLOCK_SIZE = 8000
# NumPy reads a long regression in passes of this many numbers, and never holds a copy of it all.
_PASS_SIZE = 2**19
MAX_REGRESSION_LAGS = 400


class Solution(NamedTuple):
    """A least-squares solution. Its coefficients are NaN if it is singular.

    Attributes:
        inverse_root: inv(R), so that inv(X'X) = inv(R) inv(R)'.
        effects: Q'y. Its first squares are what each column in turn explains, and
            the last is the residual sum of squares.
        rows: Which rows were complete, and so used.
        first_collinear: The first column that those before it explain, or the number of columns.
    """

    coefficients: Array
    inverse_root: Array
    effects: Array
    rows: Array
    first_collinear: Array


def solve(x: Regressors | list[Regressors], y: Series, columns: Array | None = None) -> Solution:
    """Regress on the chosen columns, over the rows with no NaN. The others get zero.

    `x` is (time, column), or a list of such to be put side by side.
    """
    parts = x if isinstance(x, list) else [x]
    size = sum(part.shape[1] for part in parts)
    columns = xp.ones(size, bool) if columns is None else columns
    # A row of its own keeps each unused column from making the problem singular.
    short = xp.diag(xp.append(~columns, False)).astype(y.dtype)
    height, complete = _PASS_SIZE // (size + 1) if uses_numpy() else y.size, []
    for start in range(0, y.size, height):
        *regressors, response = (z[start : start + height] for z in (*parts, y))
        chosen = xp.where(columns, xp.concatenate(regressors, axis=1), 0)
        complete.append(~(xp.isnan(chosen).any(axis=1) | xp.isnan(response)))
        data = xp.where(complete[-1][:, None], xp.column_stack([chosen, response]), 0)
        short = _compress(xp.concatenate([data.T, short], axis=1))
    rows = xp.concatenate(complete)
    triangle, inverse = qr(short)
    root, inverse_root, effects = triangle[:size, :size], inverse[:size, :size], triangle[:, size]
    tolerance = xp.finfo(y.dtype).eps ** 0.7 * xp.linalg.norm(root, axis=0)
    dependent = ~(xp.abs(xp.diagonal(root)) > tolerance)
    solvable = ~dependent.any() & (rows.sum() > columns.sum())
    coefficients = xp.where(solvable, dot(inverse_root, effects[:size]), xp.nan)
    first_collinear = xp.min(xp.where(dependent, xp.arange(size), size), initial=size)
    return Solution(coefficients, inverse_root, effects, rows, first_collinear)


def trend_size(trend: str) -> int:
    return len(trend.strip("n"))


def with_trend(y: Series, x: Regressors | None, trend: str) -> Regressors:
    """The design matrix: any constant, any time trend from 1 at y's first value, then x."""
    time = (xp.arange(1, y.size + 1, dtype=xp.int32) - span(y)[0]).astype(y.dtype)
    return design(trend, time, x).T


def residuals_of(solution: Solution, x: Regressors, y: Series) -> Series:
    """Zero in the rows that were not used."""
    fitted = matmul(xp.where(xp.isnan(x), 0, x), solution.coefficients)
    return xp.where(solution.rows, xp.where(solution.rows, y, 0) - fitted, 0)


def residuals_or_nan(solution: Solution, x: Regressors, y: Series) -> Series:
    """NaN in the rows that were not used."""
    return xp.where(solution.rows, residuals_of(solution, x, y), xp.nan)


def less_regression(y: Series, exog: Regressors | None, trend: str) -> Series:
    """The residuals from the trend and regressors; y itself if there are none, or no solution."""
    if exog is None:
        return y
    x = with_trend(y, exog / safe_unit(exog), trend)
    solution = solve(x, y)
    return xp.where(xp.isfinite(solution.coefficients).all(), residuals_or_nan(solution, x, y), y)


def long_run_products(
    scores: Annotated[Array, "time column"], lags: Array, most: int
) -> Annotated[Array, "column column"]:
    """The Bartlett-weighted sum of scores[t] scores[s]', for `lags` no greater than `most`."""
    padded = xp.pad(scores, ((most, 0), (0, 0)))

    def add(smoothed: Array, lag: Array) -> tuple[Array, None]:
        weight = xp.maximum(1 - lag.astype(scores.dtype) / (lags + 1).astype(scores.dtype), 0)
        return smoothed + weight * lax.dynamic_slice_in_dim(padded, most - lag, len(scores)), None

    smoothed = lax.scan(add, scores / 2, xp.arange(1, most + 1))[0] if most else scores / 2
    half = matmul(scores.T, smoothed)
    return half + half.T


def rows_without_regressors(y: Series, residuals: Array) -> Array:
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


def detrend(y: Series, trend: str) -> Series:
    """What is left of the series after its least-squares trend."""
    x, unit = with_trend(y, None, trend), safe_unit(y)
    return unit * residuals_or_nan(solve(x, y / unit), x, y / unit)


def _compress(rows: Array) -> Array:
    """Rows with the same inner products. On NumPy, a blocked QR makes the matrix square."""
    if not uses_numpy():
        return rows
    tall, width = rows.T, len(rows)
    height = max(_BLOCK_SIZE // width, 2 * width)
    while len(tall) > height:
        blocks = xp.pad(tall, ((0, -len(tall) % height), (0, 0))).reshape(-1, height, width)
        tall = xp.linalg.qr(blocks, mode="r").reshape(-1, width)
    return xp.linalg.qr(tall, mode="r").T
