"""Derivatives by forward mode, which stores nothing along a recursion.

Each takes every direction at once, or else only those that are `wanted`, one after
another. That suits a kernel with room for far more parameters than most series use.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxts.annotations import PyTree
from jaxts.backend import choose
from jaxts.backend.tracing import sparse_jvp
from jaxts.filters.linalg import dot, outer, with_rank

# Work in every pair of directions at once may hold this many numbers.
_MOST_AT_ONCE = 2**24
# For float64 coordinates of order 1. A shorter step would let more rounding into a maximum.
_STEP = 1e-6


def fits_at_once(size: int, length: int) -> bool:
    """Whether there is room for an array of this length for each pair of `size` directions."""
    return size**2 * length <= _MOST_AT_ONCE


def first_order(
    function: Callable[[Array], tuple[Array, PyTree]], x: Array, wanted: Array | None = None
) -> tuple[Array, Array, PyTree]:
    """The value, the derivative, and what the function returns beside its value."""

    def twice(x: Array) -> tuple[Array, tuple[Array, PyTree]]:
        value, extra = function(x)
        return value, (value, extra)

    if wanted is None:
        gradient, (value, extra) = jax.jacfwd(twice, has_aux=True)(x)
        return value, gradient, extra

    @jax.jit
    def along(direction: Array) -> tuple[Array, Array, PyTree]:
        value, change, extra = jax.jvp(function, (x,), (direction,), has_aux=True)
        return value, change[..., None] * with_rank(direction, change.ndim + 1), extra

    def add(index: Array, sums: PyTree) -> tuple[Array, Array, PyTree]:
        value, gradient, extra = along(directions[index])
        return value, sums[1] + gradient, extra

    directions, count = _directions(wanted, x.dtype)
    return lax.fori_loop(0, count, add, _zeros(along, x))


def finite_differences(
    function: Callable[[Array], tuple[Array, Array]], x: Array, wanted: Array
) -> tuple[Array, Array, Array]:
    """`first_order` of a number to about six digits, for as little as half of the cost."""
    function = jax.jit(function)

    def add(index: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, extra = function(x + _STEP * steps[index])
        base, extra = choose(index == 0, (value, extra), found[::2])
        return base, found[1] + steps[index] * (value - base) / _STEP, extra

    steps = jnp.pad(_directions(wanted, x.dtype)[0], ((1, 0), (0, 0)))
    value, extra = _zeros(function, x)
    count = 1 + wanted.sum(dtype=jnp.int32)
    return lax.fori_loop(jnp.int32(0), count, add, (value, jnp.zeros_like(x), extra))


def second_order(
    function: Callable[[Array], Array], x: Array, wanted: Array | None = None, length: int = 1
) -> tuple[Array, Array, Array]:
    """The value and two derivatives of a function that holds arrays of this `length`."""
    if wanted is None:

        def gradient_of(x: Array) -> tuple[Array, Array]:
            value, gradient, _ = first_order(lambda x: (function(x), None), x)
            return gradient, value

        gradient, hessian, value = jacobian_within_memory(gradient_of, x, length)
        return value, gradient, (hessian + hessian.mT) / 2

    @jax.jit
    def along(first: Array, second: Array) -> tuple[Array, Array, Array]:
        (value, change), (_, second_change) = jax.jvp(
            lambda x: jax.jvp(function, (x,), (first,)), (x,), (second,)
        )
        pair = with_rank(jnp.maximum(outer(first, second), outer(second, first)), value.ndim + 2)
        gradient = change[..., None] * with_rank(first * second, value.ndim + 1)
        return value, gradient, second_change[..., None, None] * pair

    def add(state: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
        row, column, sums = state
        value, gradient, hessian = along(directions[row], directions[column])
        ends = column == row
        return (
            jnp.where(ends, row + 1, row),
            jnp.where(ends, 0, column + 1),
            (value, sums[1] + gradient, sums[2] + hessian),
        )

    directions, count = _directions(wanted, x.dtype)
    start = jnp.int32(0), jnp.int32(0), _zeros(along, x, x)
    return lax.while_loop(lambda state: state[0] < count, add, start)[2]


def jacobian_within_memory(
    function: Callable[[Array], tuple[Array, PyTree]], x: Array, length: int
) -> tuple[Array, Array, PyTree]:
    """`first_order` of a gradient, a direction at a time unless all fit at once."""
    wanted = None if fits_at_once(x.size, length) else jnp.ones(x.size, bool)
    return first_order(function, x, wanted)


def outer_products(scores: Array) -> Array:
    """The sum over time of those of (time, parameter) scores."""
    rows = scores.T
    if fits_at_once(*rows.shape):
        return dot(rows[:, None], rows)
    return lax.map(lambda row: dot(rows, row), rows)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def already_computed(function: Callable[..., Array], result: Array, *arguments: PyTree) -> Array:
    """`function(*arguments)`, which is `result`. The function is traced only for derivatives."""
    return result


@partial(already_computed.defjvp, symbolic_zeros=True)
def _(function: Callable[..., Array], primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return already_computed(function, *primals), sparse_jvp(function, primals[1:], tangents[1:])[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def through_few(function: Callable[[Array, PyTree], PyTree], few: Array, data: PyTree) -> PyTree:
    """`function(few, data)`, differentiated once for each entry of a short vector.

    That saves work where a caller takes derivatives in many directions, which all act through it.
    """
    return function(few, data)


@partial(through_few.defjvp, symbolic_zeros=True)
def _(function: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    if not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents[1])):
        return sparse_jvp(function, primals, tangents)

    def with_jacobian(few: Array, data: PyTree) -> tuple[PyTree, PyTree]:
        return first_order(lambda x: (function(x, data), None), few)[:2]

    value, jacobian = through_few(with_jacobian, *primals)
    return value, jax.tree.map(lambda leaf: dot(leaf, tangents[0]), jacobian)


def _directions(wanted: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Unit vectors as rows, and how many. If none is wanted, a row of zeros gets the value."""
    index = jnp.arange(wanted.size)
    rank = jnp.sum((index[None] < index[:, None]) & wanted[None], axis=1)
    rows = (rank[None] == index[:, None]) & wanted[None]
    return rows.astype(dtype), jnp.maximum(wanted.sum(dtype=jnp.int32), 1)


def _zeros(function: Callable[..., PyTree], *arguments: Array) -> PyTree:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))
