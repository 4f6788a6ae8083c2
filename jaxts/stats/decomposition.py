"""Splitting a series into a trend and a cycle."""

from typing import Any, NamedTuple

from jax import Array

from jaxts.backend import lax, xp
from jaxts.models.base import Model
from jaxts.models.likelihood import regression_errors, restore
from jaxts.models.params import Params
from jaxts.models.sample import rotate, span
from jaxts.recursions.filtering import readings
from jaxts.recursions.linalg import dot
from jaxts.recursions.polynomials import expand, resize
from jaxts.stats.least_squares import residuals_of, solve, with_trend
from jaxts.stats.missing import count_values, safe_unit


class Parts(NamedTuple):
    trend: Array
    cycle: Array
    multiplier: Array | None = None


def hp_filter(y: Array, smoothing: Array) -> Parts:
    """Minimise sum (y - trend)^2 + smoothing * sum (second difference of trend)^2.

    A gap has no first term, so the trend passes through it.
    """
    # The filter keeps a straight line, and taking one out first saves digits.
    x, unit = with_trend(y, None, "ct"), safe_unit(y)
    line = solve(x, y / unit)
    line = line._replace(coefficients=unit * line.coefficients)
    first, length = span(y)
    rest, weights = (
        rotate(z, first) for z in (residuals_of(line, x, y), line.rows.astype(y.dtype))
    )
    curve = restore(_smoothest_path(rest, weights, smoothing), y)
    trend, position = dot(x, line.coefficients) + curve, xp.arange(y.size) - first
    return Parts(xp.where((position >= 0) & (position < length), trend, xp.nan), y - trend)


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
    too_short = count_values(y) <= model.startup(method)
    cycle = xp.where(xp.isnan(y) | too_short, xp.nan, -restore(to_come, y))
    return Parts(*map(errors.only_if_valid, (y - cycle, cycle, ma.sum() / ar.sum())))


def _smoothest_path(y: Array, weights: Array, smoothing: Array) -> Array:
    """The filter's trend, by dynamic programming over its level and slope.

    The normal equations would add 1 to six times the smoothing, and lose it to rounding.
    Here the cost to come is a l^2 + 2 b l s + c s^2 - 2 u l - 2 v s at level l and slope s,
    and the smoothing only ever divides.
    """
    penalty = xp.asarray(smoothing)[()]

    def back(cost: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[Any, Any]:
        a, b, c, u, v = cost
        stiffness = penalty + c
        rule = (b / stiffness, c / stiffness, v / stiffness)
        kept = penalty / stiffness
        a, b, c, u, v = a - b * rule[0], b * kept, c * kept, u - b * rule[2], v * kept
        return (a + row[1], a + b, a + 2 * b + c, u + row[0], u + v), rule

    def forward(state: tuple[Array, Array], rule: tuple[Array, ...]) -> tuple[Any, Array]:
        level, slope = state[0] + state[1], state[1]
        return (level, slope + (rule[2] - rule[0] * level - rule[1] * slope)), state[0]

    zero = xp.zeros((), y.dtype)
    (a, b, c, u, v), rules = lax.scan(back, (zero,) * 5, (y, weights), reverse=True)
    slope = (v - b / a * u) / (c - b / a * b)
    return lax.scan(forward, ((u - b * slope) / a, slope), rules)[1]
