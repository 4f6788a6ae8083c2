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


def intervals(
    values: Array, cov: Array, df: Array | None, normal_multiple: Array, *, scale_last: bool
) -> Array:
    """(estimate, 2): the lower and upper ends. A scale's are symmetric in its log, so positive."""
    multiple = normal_multiple if df is None else t_multiple(normal_multiple, df)[..., None]
    reach = multiple * standard_deviations(cov)
    centre = values[..., None]
    reach = xp.stack([-reach, reach], axis=-1)
    ends = centre + reach
    if not scale_last:
        return ends
    scale = centre[..., -1:, :] * xp.exp(reach[..., -1:, :] / centre[..., -1:, :])
    return xp.concatenate([ends[..., :-1, :], scale], axis=-2)


def delta_stderr(slopes: Array, cov: Array, units: Array) -> Array:
    """A function's standard error, from slopes (series, ..., estimate) and each series' `cov`.

    `units` are those of the covariance's rows and columns.
    """
    slopes = xp.einsum("n...i,ni->n...i", slopes, units)
    # As shares of the largest, their squares cannot overflow.
    largest = xp.maximum(xp.abs(slopes).max(axis=-1), xp.finfo(cov.dtype).tiny)
    slopes = slopes / largest[..., None]
    # A missing variance matters only to the functions that depend on that estimate.
    unknown = xp.einsum("n...i,ni->n...", slopes != 0, xp.isnan(standard_deviations(cov)))
    variance = xp.einsum("n...i,nij,n...j->n...", slopes, xp.nan_to_num(cov), slopes)
    return xp.where(unknown, xp.nan, largest * xp.sqrt(xp.maximum(variance, 0)))


def standard_deviations(cov: Array) -> Array:
    return xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1))


def wald(
    values: Array,
    cov: Array,
    df: Array | None,
    matrix: Array,
    right: Array,
    cov_units: Array | None = None,
) -> tuple[Array, Array]:
    """The statistic and p-value of matrix @ values = right: F given `df`, else chi-squared."""
    # An estimate with no variance matters only if it is being tested.
    tested, count = (matrix != 0).any(axis=0), len(matrix)

    def squared_distance(values: Array, cov: Array, cov_units: Array) -> Array:
        rows = matrix * cov_units
        largest = xp.abs(rows).max(axis=1)
        distance = (dot(matrix, xp.where(tested, values, 0)) - right) / largest
        spread = congruence(rows / largest[:, None], xp.where(outer(tested, tested), cov, 0))
        # The inverse multiplies variances together, which would overflow in large units.
        units = standard_deviations(spread)
        distance = distance / units
        inverse, definite = invert(spread / outer(units, units))
        return xp.where(definite, dot(distance, dot(inverse, distance)), xp.nan)

    function: Callable[..., Array] = squared_distance
    for _ in values.shape[:-1]:
        function = vmap(function)
    statistic = function(values, cov, xp.ones_like(values) if cov_units is None else cov_units)
    if df is None:
        return statistic, chi2_tail(statistic, count)
    return statistic / count, f_tail(statistic / count, count, df)
