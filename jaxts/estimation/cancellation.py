"""Finding AR and MA roots that nearly cancel."""

from itertools import product

from jax import Array

from jaxts.backend import lax, xp
from jaxts.models.base import Model
from jaxts.recursions.roots import inverse_roots_by_iteration

_DISTANCE = 0.15
# Removing the pair would cost less than this in twice the log-likelihood, which
# is within what the best of several starts finds in white noise.
_DEVIANCE = 9.0
_LONGEST_LAG = 60


def cancelling(model: Model, coefficients: Array, free: Array, nobs: Array) -> Array:
    """For each dynamic coefficient, whether it is free and in a nearly cancelling pair."""
    coefficients = lax.stop_gradient(xp.where(xp.isfinite(coefficients), coefficients, 0))
    flags = xp.zeros(coefficients.size, bool)
    index = xp.arange(coefficients.size)
    places = {block.field: where for block, where in model.block_slices()}
    for ar, ma in product(model.polynomials(-1), model.polynomials(1)):
        if ar.seasonal != ma.seasonal or max(ar.lags[-1], ma.lags[-1]) > _LONGEST_LAG:
            continue
        pair = [(block, places[block.field]) for block in (ar, ma)]
        poles, zeros = (inverse_roots_by_iteration(b.dense(coefficients[at])) for b, at in pair)
        distance = xp.abs(poles[:, None] - zeros)
        room = 1 - xp.minimum(xp.abs(poles)[:, None], xp.abs(zeros)) ** 2
        weak = nobs * distance**2 < _DEVIANCE * room
        # A root at exactly zero is a lag that the series' model does not have.
        near = weak & (distance < _DISTANCE) & (poles[:, None] != 0) & (zeros != 0)
        # A polynomial that is held whole pins its partner down.
        adrift = near.any() & free[places[ar.field]].any() & free[places[ma.field]].any()
        for _, where in pair:
            flags = flags | (adrift & (index >= where.start) & (index < where.stop))
    return flags & free
