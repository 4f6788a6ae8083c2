"""How much of a series a model explains."""

from jax import Array

from jaxts.backend import xp
from jaxts.models.base import Model
from jaxts.models.likelihood import residuals
from jaxts.models.params import Params
from jaxts.recursions.linalg import dot
from jaxts.stats.missing import centre


def r_squared(
    model: Model, params: Params, y: Array, exog: Array | None, *, method: str, gaps: bool
) -> Array:
    """The share of the differenced series' variance that the one-step predictions explain."""
    errors = residuals(model, params, y, exog, method=method, gaps=gaps)
    target = model.differences.apply(y)
    used = ~xp.isnan(errors + target)
    deviations, _ = centre(xp.where(used, target, xp.nan))
    return 1 - xp.sum(xp.where(used, errors, 0) ** 2) / dot(deviations, deviations)
