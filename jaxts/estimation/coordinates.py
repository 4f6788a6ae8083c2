"""The coordinates in which the search moves.

Maxima on the boundary are common, and a transform such as tanh puts them at
infinity, where a search crawls. Here each partial autocorrelation is a periodic
function of its coordinate, so the boundary is an ordinary stationary point:

- a sine, which also gives every AR coefficient the same information;
- for the exact MA likelihood, which is already level there, a plain reflection.

Blocks with missing lags or fixed entries are searched in their own coefficients.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxts.estimation.plan import Given, Plan
from jaxts.models.blocks import Block
from jaxts.recursions.linalg import dot


def to_coefficients(plan: Plan, point: Array, given: Given) -> Array:
    """All the dynamic coefficients, from the free ones' coordinates."""
    point = spread(plan, point, given)
    parts = [point[:0]]
    for block, where in plan.model.block_slices():
        part = point[where]
        if _boxed(plan, block, where):
            # The margin keeps a stationary variance finite.
            limit = 1 - float(jnp.finfo(point.dtype).eps) ** 0.5 * 4
            part = block.from_box(_reflect(part) if _level(plan, block) else limit * jnp.sin(part))
        parts.append(part)
    return jnp.concatenate(parts)


def spread(plan: Plan, point: Array, given: Given) -> Array:
    """A coordinate for every dynamic coefficient, those that are held included."""
    size = plan.model.dynamic_size
    if given.active is not None:
        return dot(_selection(plan, given), point)
    return point if point.size == size else given.values[:size].at[plan.free_dynamic].set(point)


def gather(plan: Plan, coordinates: Array, given: Given) -> Array:
    """The inverse of `spread`."""
    if given.active is not None:
        return dot(_selection(plan, given).T, coordinates)
    return coordinates if coordinates.size == plan.size else coordinates[plan.free_dynamic]


def to_coordinates(plan: Plan, coefficients: Array) -> Array:
    """Spread coordinates of a start near these coefficients, and admissible if they can be."""
    parts = [coefficients[:0]]
    for block, where in plan.model.block_slices():
        part = coefficients[where]
        if _boxed(plan, block, where):
            part = block.to_box(part, 0.97 if block.mirrored else 0.999)
            part = part if _level(plan, block) else jnp.arcsin(part)
        parts.append(part)
    return jnp.concatenate(parts)


def _selection(plan: Plan, given: Given) -> Array:
    """The matrix that deals a point's entries out to an envelope's active coefficients."""
    active = given.active[: plan.model.dynamic_size]
    rank = dot(jnp.tri(active.size, k=-1, dtype=active.dtype), active)
    return active[:, None] * (rank[:, None] == jnp.arange(plan.size))


def _boxed(plan: Plan, block: Block, where: slice) -> bool:
    return block.cheap and bool(np.all(plan.free[where]))


def _level(plan: Plan, block: Block) -> bool:
    return block.mirrored and plan.method == "exact"


def _reflect(x: Array) -> Array:
    """The identity on [-1, 1], folded back at each end."""
    folds = jnp.floor((x + 1) / 2)
    return (x - 2 * folds) * (1 - 2 * (folds - 2 * jnp.floor(folds / 2)))
