"""A random walk that needs no fit."""

import math

from jax import Array

from jaxts.backend import xp


def last_and_step(y: Array) -> Array:
    """A random walk's last value and its steps' deviation. With no step, the value's own size."""
    values = y[xp.argsort(xp.isnan(y), stable=True)]
    count = xp.sum(~xp.isnan(y))
    last = values[xp.maximum(count - 1, 0)]
    step = math.sqrt(math.pi / 2) * xp.nansum(xp.abs(xp.diff(values)) / xp.maximum(count - 1, 1))
    return xp.stack([last, xp.where(step > 0, step, xp.where(last == 0, 1, xp.abs(last)))])
