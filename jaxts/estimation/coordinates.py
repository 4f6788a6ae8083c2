"""Between a search's point, which has only the free coordinates, and the model's blocks."""

import numpy as np
from jax import Array

from jaxts.backend import xp
from jaxts.estimation.plan import Plan
from jaxts.models.blocks import Held
from jaxts.recursions.linalg import dot


def spread(plan: Plan, point: Array, held: Held | None) -> Array:
    """A coordinate for every dynamic coefficient, with zeros for those that are held."""
    return point if held is None else dot(_selection(plan, held, point.dtype), point)


def gather(plan: Plan, coordinates: Array, held: Held | None) -> Array:
    """The inverse of `spread`."""
    if held is None:
        return coordinates
    return dot(_selection(plan, held, coordinates.dtype).T, xp.where(held.free, coordinates, 0))


def _selection(plan: Plan, held: Held, dtype: np.dtype) -> Array:
    """The matrix that deals a point's entries out to the free coefficients.

    A scatter would be plainer, but a fused kernel cannot hold one.
    """
    free = held.free.astype(dtype)
    rank = dot(xp.tri(free.size, k=-1, dtype=dtype), free)
    return free[:, None] * (rank[:, None] == xp.arange(plan.size))
