"""Derivatives by forward mode, which stores nothing along a recursion.

Each takes every direction at once, or else only those that are `wanted`, one after
another. That suits a kernel with room for far more parameters than most series use.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def first_order(
    function: Callable[[Array], tuple[Array, Any]], x: Array, wanted: Array | None = None
) -> tuple[Array, Array, Any]:
    """The value, the derivative, and what the function returns beside its value."""

    def twice(x: Array) -> tuple[Array, tuple[Array, Any]]:
        value, extra = function(x)
        return value, (value, extra)

    if wanted is None:
        slope, (value, extra) = jax.jacfwd(twice, has_aux=True)(x)
        return value, slope, extra

    @jax.jit
    def along(direction: Array) -> tuple[Array, Array, Any]:
        value, change, extra = jax.jvp(function, (x,), (direction,), has_aux=True)
        return value, change[..., None] * direction, extra

    def add(index: Array, sums: Any) -> tuple[Array, Array, Any]:
        value, slope, extra = along(directions[index])
        return value, sums[1] + slope, extra

    directions, count = _directions(wanted, x.dtype)
    return lax.fori_loop(0, count, add, _zeros(along, x))


def second_order(
    function: Callable[[Array], Array], x: Array, wanted: Array | None = None
) -> tuple[Array, Array, Array]:
    """The value and two derivatives."""
    if wanted is None:

        def slope_of(x: Array) -> tuple[Array, Array]:
            value, slope, _ = first_order(lambda x: (function(x), None), x)
            return slope, value

        slope, curvature, value = first_order(slope_of, x)
        return value, slope, (curvature + curvature.mT) / 2

    @jax.jit
    def along(first: Array, second: Array) -> tuple[Array, Array, Array]:
        (value, change), (_, bend) = jax.jvp(
            lambda x: jax.jvp(function, (x,), (first,)), (x,), (second,)
        )
        pair = jnp.maximum(first[:, None] * second, second[:, None] * first)
        return value, change[..., None] * first * second, bend[..., None, None] * pair

    def add(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        row, column, sums = state
        value, slope, curvature = along(directions[row], directions[column])
        ends = column == row
        return (
            jnp.where(ends, row + 1, row),
            jnp.where(ends, 0, column + 1),
            (value, sums[1] + slope, sums[2] + curvature),
        )

    directions, count = _directions(wanted, x.dtype)
    start = jnp.int32(0), jnp.int32(0), _zeros(along, x, x)
    return lax.while_loop(lambda state: state[0] < count, add, start)[2]


def _directions(wanted: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Unit vectors as rows, and how many. If none is wanted, a row of zeros gets the value."""
    index = jnp.arange(wanted.size)
    rank = jnp.sum((index < index[:, None]) & wanted, axis=1)
    return ((rank == index[:, None]) & wanted).astype(dtype), jnp.maximum(wanted.sum(), 1)


def _zeros(function: Any, *arguments: Array) -> Any:
    return jax.tree.map(jnp.zeros_like, function.eval_shape(*arguments))
