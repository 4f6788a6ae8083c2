"""Linear algebra for tiny matrices, in elementwise operations only.

LAPACK calls cannot be part of a fused CPU kernel, and a GPU's float32 matrix
product drops digits. At these sizes neither would be faster.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def dot(left: Array, right: Array) -> Array:
    """Contract the last axes, broadcasting the others."""
    return jnp.sum(left * right, axis=-1)


def outer(left: Array, right: Array) -> Array:
    """The outer product of two vectors."""
    return left[:, None] * right


def congruence(left: Array, middle: Array) -> Array:
    """`left @ middle @ left.T` for a symmetric `middle`."""
    return dot(dot(left[:, None], middle)[:, None], left)


def repeat(count: int, body: Callable[[Array | int, T], T], state: T) -> T:
    """`lax.fori_loop`, without the loop where there is at most one pass."""
    if count <= 1:
        return body(0, state) if count else state
    return lax.fori_loop(0, count, body, state)


def sweep(matrix: Array, count: int) -> tuple[Array, Array]:
    """Sweep a symmetric matrix on its first `count` pivots.

    [[A, b], [b', c]] becomes [[-inv(A), inv(A) b], [b' inv(A), c - b' inv(A) b]].
    A row of zeros is left out, so masked variables get zero coefficients.

    Returns:
        The swept matrix, and the least pivot as a share of its diagonal entry.
        That share is positive exactly when A is positive definite.
    """
    diagonal = jnp.abs(jnp.diagonal(matrix))
    index = jnp.arange(matrix.shape[0])

    def eliminate(j: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, least = state
        row, here = matrix[j], index == j
        pivot = row[j]
        reciprocal = jnp.where(pivot == 0, 0, 1 / jnp.where(pivot == 0, 1, pivot))
        row = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here, 0, matrix)
        share = pivot / jnp.where(diagonal[j] == 0, 1, diagonal[j])
        return rest - outer(row, row) * reciprocal, jnp.minimum(least, share)

    return repeat(count, eliminate, (matrix, jnp.ones((), matrix.dtype)))


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix, and whether it is safely positive definite."""
    swept, least = sweep(matrix, matrix.shape[0])
    return -swept, least > jnp.finfo(matrix.dtype).eps ** 0.7
