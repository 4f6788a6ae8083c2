"""Splitting a series into a trend and a cycle."""

from typing import Any, NamedTuple

from jax import Array

from jaxts.backend import lax, xp
from jaxts.models.base import Model
from jaxts.models.likelihood import regression_errors, restore
from jaxts.models.params import Params
from jaxts.models.sample import span
from jaxts.recursions.filtering import readings
from jaxts.recursions.linalg import dot
from jaxts.recursions.polynomials import delay, expand, resize
from jaxts.stats.least_squares import residuals_of, solve, with_trend


class Parts(NamedTuple):
    trend: Array
    cycle: Array
    multiplier: Array | None = None


def hp_filter(y: Array, smoothing: Array) -> Parts:
    """Minimise sum (y - trend)^2 + smoothing * sum (second difference of trend)^2.

    The normal equations have five bands, and two scans solve them. A gap has no
    first term, so the trend passes through it.
    """
    # The filter keeps a straight line, and taking one out first saves digits.
    x = with_trend(y, None, "ct")
    line = solve(x, y)
    first, length = span(y)
    position = xp.arange(y.size) - first
    inside = (position >= 0) & (position < length)
    weight = xp.where((position >= 0) & (position < length - 2), smoothing, 0)
    diagonal = (line.rows | ~inside) + weight + 4 * delay(weight, 1) + delay(weight, 2)
    bands = diagonal, -2 * (weight + delay(weight, 1)), weight
    trend = dot(x, line.coefficients) + _solve_pentadiagonal(*bands, residuals_of(line, x, y))
    return Parts(xp.where(inside, trend, xp.nan), y - trend)


def beveridge_nelson(
    model: Model, params: Params, y: Array, exog: Array | None, *, method: str, gaps: bool
) -> Parts:
    """The trend is the long-run forecast at each time, less the drift to come."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    ar, ma = (expand(factors, y.dtype) for factors in model.factors(errors.params))
    recursion = model.recursion(errors.params, errors.sample, method)
    if gaps:
        # The state holds forecasts of levels, and ar(B) of the last one has settled.
        limit = readings(recursion, lambda f: dot(f.state[0, ::-1], resize(ar, f.psi.size)))
        to_come = limit / ar.sum() - errors.sample.columns[0]
    else:
        to_come = readings(recursion, lambda f: f.state.sum()) / ar.sum()
    cycle = xp.where(xp.isnan(y), xp.nan, -restore(to_come, y))
    return Parts(*map(errors.only_if_valid, (y - cycle, cycle, ma.sum() / ar.sum())))


def _solve_pentadiagonal(diagonal: Array, first: Array, second: Array, right: Array) -> Array:
    """Solve a symmetric positive definite system by its L D L' factors."""

    def eliminate(pending: Array, row: Array) -> tuple[Array, Array]:
        # `pending` holds what earlier rows have taken from this row and the next.
        pivot, above, value = row[0] - pending[0], row[1] - pending[1], row[3] - pending[2]
        near, far = above / pivot, row[2] / pivot
        taken = [
            pending[3] + near * above,
            near * row[2],
            pending[4] + near * value,
            far * row[2],
            far * value,
        ]
        return xp.stack(taken), xp.stack([near, far, value / pivot])

    def substitute(later: tuple[Array, Array], row: Array) -> tuple[Any, Array]:
        value = row[2] - row[0] * later[0] - row[1] * later[1]
        return (value, later[0]), value

    zeros = xp.zeros(5, right.dtype)
    _, rows = lax.scan(eliminate, zeros, xp.column_stack([diagonal, first, second, right]))
    return lax.scan(substitute, (zeros[0], zeros[0]), rows, reverse=True)[1]
