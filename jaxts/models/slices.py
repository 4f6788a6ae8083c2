"""Moving about in an admissible region while some coefficients are held or absent.

Such a slice of the region need not be convex or connected, nor hold the origin, so no box
maps onto it. A *gauge* takes coefficients to numbers that all lie in (-1, 1) exactly
when the coefficients are admissible, as partial autocorrelations do.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.recursions.linalg import dot, invert

Gauge = Callable[[Array], Array]

# The last share of the way to the boundary, within which `fold` is not the identity.
_SHELL = 0.05
# The longest step of `enter` in any stretched gauge, and how many it may take.
_STRIDE, _MOST_STRIDES = 0.4, 200


def limit(dtype: jnp.dtype) -> float:
    """How near a gauge may come to 1. The margin keeps a stationary variance finite."""
    return 1 - 4 * float(jnp.finfo(dtype).eps) ** 0.5


def fold(gauge: Gauge, point: Array, centre: Array) -> Array:
    """Admissible coefficients for a point, or NaN if it is far outside the region.

    Most of the region maps to itself, so every part of it can be reached. Near the
    boundary, the distance along the ray from `centre` bends over in a parabola. That
    makes a maximum on the boundary an ordinary stationary point.
    """
    ray, one = point - centre, jnp.ones((), point.dtype)
    nearest, farthest = one / (1 + 3 * _SHELL), one / (1 - _SHELL)

    def room(stretch: Array) -> Array:
        return limit(point.dtype) - jnp.abs(gauge(centre + stretch * ray)).max()

    starts_inside, inside, clear = lax.map(room, jnp.stack([nearest, one, farthest])) > 0
    clear &= inside

    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            fits = function(middle) > 0
            return jnp.where(fits, middle, ends[0]), jnp.where(fits, ends[1], middle)

        low = jnp.where(clear, farthest, jnp.where(inside, one, nearest))
        ends = low, jnp.where(inside, farthest, one)
        return lax.while_loop(lambda x: x[1] - x[0] > 4 * jnp.finfo(one.dtype).eps, halve, ends)[0]

    edge = lax.custom_root(
        lambda stretch: jnp.where(clear, farthest - stretch, room(stretch)),
        one,
        bisect,
        lambda slope, change: change / slope(one),
    )
    depth = 1 / edge - (1 - _SHELL)
    bent = centre + (1 - edge * depth**2 / (4 * _SHELL)) * ray
    admitted = starts_inside & (jnp.abs(gauge(bent)).max() < 1)
    return jnp.where(clear, point, jnp.where(admitted, bent, jnp.where(inside, point, jnp.nan)))


def enter(gauge: Gauge, start: Array, free: Array, values: Array, settling: int = 0) -> Array:
    """Walk from an admissible start until the held coefficients have their values.

    At each step the free ones make up for the held ones' move, and draw the gauges towards
    zero. The walk goes on for at least `settling` steps, to end nearer the middle. It
    ends outside the region if it finds no way in, as when the slice is empty.
    """

    def stretched(coefficients: Array) -> tuple[Array, Array]:
        gauges = jnp.arctanh(gauge(coefficients))
        return gauges, gauges

    def admits(coefficients: Array) -> Array:
        return jnp.abs(gauge(coefficients)).max() < limit(start.dtype)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        here, stride, count = state
        slopes, gauges = jax.jacfwd(stretched, has_aux=True)(here)
        levers = slopes.T * free[:, None]
        inverse, _ = invert(dot(levers[:, None], levers))
        due = jnp.where(free, 0, values - here)
        moves = (
            due - dot(inverse, dot(levers, dot(slopes, due))),
            -dot(inverse, dot(levers, gauges)),
        )
        there = here + sum(
            x * jnp.minimum(1, stride / jnp.abs(dot(slopes, x)).max()) for x in moves
        )
        taken = admits(there)
        stride = jnp.where(taken, jnp.minimum(2 * stride, _STRIDE), stride / 4)
        return jnp.where(taken, there, here), stride, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        here, stride, count = state
        arrived = admits(jnp.where(free, here, values)) & (count >= settling)
        return ~arrived & (count < _MOST_STRIDES) & (stride > 1e-6)

    first = start, jnp.asarray(_STRIDE, start.dtype), jnp.int32(0)
    return jnp.where(free, lax.while_loop(unfinished, step, first)[0], values)
