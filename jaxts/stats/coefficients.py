"""Tests of estimates, given their covariance.

`df` is the residual degrees of freedom, or None for the large-sample normal. Each
function takes any leading axes of series.
"""

from collections.abc import Callable

from jax import Array

from jaxts.backend import vmap, xp
from jaxts.recursions.linalg import congruence, dot, invert, outer
from jaxts.stats.significance import chi2_tail, f_tail, normal_tails, t_multiple, t_tails


def t_ratios(values: Array, cov: Array) -> Array:
    return values / standard_deviations(cov)


def p_values(values: Array, cov: Array, df: Array | None) -> Array:
    """Two-sided, for each estimate being zero."""
    ratios = t_ratios(values, cov)
    return normal_tails(ratios) if df is None else t_tails(ratios, df[..., None])


def t_intervals(values: Array, cov: Array, df: Array, normal_multiple: Array) -> Array:
    """(estimate, 2): the lower and upper ends."""
    reach = t_multiple(normal_multiple, df)[..., None] * standard_deviations(cov)
    return xp.stack([values - reach, values + reach], axis=-1)


def standard_deviations(cov: Array) -> Array:
    return xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1))


def wald(
    values: Array, cov: Array, df: Array | None, matrix: Array, right: Array
) -> tuple[Array, Array]:
    """The statistic and p-value of matrix @ values = right: F given `df`, else chi-squared."""
    # An estimate with no variance matters only if it is being tested.
    tested, count = (matrix != 0).any(axis=0), len(matrix)

    def squared_distance(values: Array, cov: Array) -> Array:
        distance = dot(matrix, xp.where(tested, values, 0)) - right
        inverse, definite = invert(congruence(matrix, xp.where(outer(tested, tested), cov, 0)))
        return xp.where(definite, dot(distance, dot(inverse, distance)), xp.nan)

    function: Callable[..., Array] = squared_distance
    for _ in values.shape[:-1]:
        function = vmap(function)
    statistic = function(values, cov)
    if df is None:
        return statistic, chi2_tail(statistic, count)
    return statistic / count, f_tail(statistic / count, count, df)
