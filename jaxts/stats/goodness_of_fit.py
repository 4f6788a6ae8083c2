"""How much of a series a model explains, and what it is compared with."""

from typing import NamedTuple

from jax import Array

from jaxts.backend import xp
from jaxts.models.base import Model
from jaxts.models.likelihood import regression_errors, residuals, restore
from jaxts.models.params import Params
from jaxts.recursions.linalg import dot
from jaxts.stats.missing import centre


class Explained(NamedTuple):
    r2: Array
    adjusted_r2: Array
    errors: Array | None


def r_squared(
    model: Model,
    params: Params,
    y: Array,
    exog: Array | None,
    estimated: Array,
    centred: Array,
    *,
    method: str,
    gaps: bool,
    keep_errors: bool,
) -> Explained:
    """The share of the differenced series' variation that the one-step predictions explain.

    It is about the mean if `centred` is 1, and about zero if it is 0. `estimated` counts the
    coefficients. The errors, scaled to one variance, come too if they are to be kept.
    """
    errors = residuals(model, params, y, exog, method=method, gaps=gaps)
    kept, target = errors, model.differences.apply(y)
    if model.variance_changes:
        errors = residuals(model, params, y, exog, method=method, gaps=gaps, kind="raw")
    used = ~xp.isnan(errors + target)
    deviations, count = centre(xp.where(used, target, xp.nan))
    deviations = xp.where(centred > 0, deviations, xp.where(used, target, 0))
    total = dot(deviations, deviations)
    unexplained = xp.sum(xp.where(used, errors, 0) ** 2) / xp.where(total > 0, total, xp.nan)
    df = xp.where(count > estimated, count - estimated, xp.nan)
    adjusted = 1 - unexplained * (count - centred) / df
    return Explained(1 - unexplained, adjusted, kept if keep_errors else None)


def stationary_part(
    model: Model, params: Params, y: Array, exog: Array | None, *, method: str, gaps: bool
) -> Array:
    """The series less its regression and differenced, which the implied moments describe."""
    errors = regression_errors(model, params, y, exog, method, gaps)
    changes = model.differences.apply(
        xp.where(errors.sample.mask(), errors.sample.columns[0], xp.nan)
    )
    known = xp.arange(y.size) >= model.differences.order
    return errors.only_if_valid(restore(xp.where(known, changes, xp.nan), y))
