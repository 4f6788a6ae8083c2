"""Whether one model is a special case of another, and the test of one against the other."""

from typing import NamedTuple

from jax import Array

from jaxts.backend import xp
from jaxts.models.base import Model
from jaxts.recursions.differencing import Differences
from jaxts.stats.least_squares import with_trend
from jaxts.stats.significance import Test, chi2_tail

# A search ends this near its peak's log-likelihood, or nearer.
_SEARCH_ERROR = 1e-4


class Terms(NamedTuple):
    """Some parameters of a model, on the last axis. One that it lacks is held at zero."""

    values: Array
    free: Array


def likelihood_ratio(restricted: Array, full: Array, df: Array, nobs: Array) -> Test:
    """Twice the gain in log-likelihood. It is NaN for a loss, which no maximum can have."""
    gain = full - restricted
    statistic = xp.where(gain >= -_SEARCH_ERROR, 2 * xp.maximum(gain, 0), xp.nan)
    return Test(statistic, chi2_tail(statistic, df), nobs, df=df)


def frees_or_keeps(restricted: Terms, full: Terms) -> Array:
    """Whether every parameter that the full model holds is held at that value in the other."""
    same = ~restricted.free & (restricted.values == full.values)
    return (full.free | same).all(axis=-1)


def regression_of(
    model: Model, y: Array, exog: Array | None, coefficients: Terms
) -> tuple[Array, Array]:
    """The columns (time, k) whose coefficients are estimated, and the sum of the other terms."""
    x = with_trend(y, exog, model.trend)
    held = xp.where(coefficients.free, 0, coefficients.values)
    return xp.where(coefficients.free, x, 0), x @ held


def spans(columns: Array, others: Array, y: Array, differences: Differences) -> Array:
    """Whether `others` are combinations of `columns`, after differences, where y is observed."""
    both = xp.where(xp.isnan(y), xp.nan, xp.column_stack([columns, others]).T)
    both = differences.apply(both)[:, differences.order :].T
    both = xp.where(xp.isnan(both).any(axis=1, keepdims=True), 0, both)
    sizes = xp.linalg.norm(both, axis=0)
    basis, targets = xp.split(both / xp.where(sizes > 0, sizes, 1), [columns.shape[1]], axis=1)
    rest = targets - basis @ (xp.linalg.pinv(basis) @ targets)
    return (xp.linalg.norm(rest, axis=0) < 1e-6).all()
