"""Whether a fit's forecasts keep to the size of the data."""

from typing import Any

from jax import Array

from jaxts.backend import xp
from jaxts.models.base import Model
from jaxts.models.sample import Sample
from jaxts.recursions.filtering import final_state, innovations
from jaxts.recursions.partials import is_stable

# The steps that are looked at, and how much a deviation may grow in those.
_HORIZON, _MOST_GROWTH = 100, 100
# The volatility's bounds, as multiples of the largest error and of the errors' mean size.
_MOST, _LEAST = 10, 0.01
# Normal and t shocks are this far down their log density at most 7% of the time. A share past
# the second, in a sample of the third's size, means that the scale has shrunk onto the others.
_FAR_DOWN, _MOST_FAR, _ENOUGH = 3, 0.2, 50


def has_unobserved_season(model: Model, y: Array) -> Array:
    """Whether a season has too few values to start the seasonal differences."""
    needed = sum(lag > 1 for lag in model.differences.lags)
    seasons = xp.pad(~xp.isnan(y), (0, -y.size % model.period)).reshape(-1, model.period)
    return seasons.sum(axis=0).min() < needed


def has_explosive_root(model: Model, coefficients: Array) -> Array:
    """Whether an AR polynomial is far from stationary, as one that no search chose can be."""
    params, explosive = model.dynamics(coefficients), xp.bool(False)
    for block in model.polynomials(-1):
        radius = _MOST_GROWTH ** min(block.period / _HORIZON, 1)
        explosive = explosive | ~is_stable(block.dense(getattr(params, block.field)), radius)
    return explosive


def volatility_out_of_range(
    model: Model, params: Any, errors: Sample, method: str
) -> tuple[Array, Array]:
    """Whether its forecasts explode, and whether they vanish."""
    recursion = model.recursion(params, errors, method, _HORIZON)
    steps = innovations(recursion)
    sizes = xp.abs(steps.errors)
    ahead = xp.sqrt(model.scale(params) * final_state(recursion).shock_variances(_HORIZON))
    explodes = ~(ahead <= _MOST * sizes.max()).all()
    shocks = sizes[:, 0] / xp.sqrt(model.scale(params) * steps.variances)
    fall = model.shock_log_density(params, 0 * shocks[0]) - model.shock_log_density(params, shocks)
    count = steps.counted.sum()
    too_narrow = xp.sum(fall > _FAR_DOWN) > _MOST_FAR * xp.maximum(count, _ENOUGH)
    return explodes, too_narrow | (ahead.min() * count < _LEAST * sizes.sum())
