"""Linear algebra for small matrices, in elementwise operations only.

LAPACK calls cannot be part of a fused CPU kernel, and batched ones wait on XLA's
thread pool, so that enough of them at once deadlock. A GPU's float32 matrix product
drops digits. At these sizes neither would be faster.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from jaxts.annotations import PyTree
from jaxts.backend import lax, uses_numpy, xp
from jaxts.backend.platforms import unrolled

T = TypeVar("T")

_LEAST_STAGE = 5


def dot(left: Array, right: Array) -> Array:
    """Contract the last axes, broadcasting the others."""
    rank = max(left.ndim, right.ndim)
    return xp.sum(with_rank(left, rank) * with_rank(right, rank), axis=-1)


def with_rank(x: Array, rank: int) -> Array:
    """Add leading axes, as broadcasting would if the user had not forbidden it."""
    return x if x.ndim >= rank else x[(None,) * (rank - x.ndim)]


def outer(left: Array, right: Array) -> Array:
    """The outer product of two vectors."""
    return left[:, None] * right[None]


def product(left: Array, right: Array) -> Array:
    """The product of two matrices."""
    return dot(left[:, None], right.T)


def ratio(x: Array | float, divisor: Array) -> Array:
    """x / divisor, or 0 if that is 0. No square that could overflow enters its derivative."""
    safe = xp.where(divisor == 0, 1, divisor)
    scale = lax.stop_gradient(1 / safe)
    return xp.where(divisor == 0, 0, (x * scale) / (safe * scale))


def running_sums(first: Array, rows: Array) -> Array:
    """`first`, and then its sum with each further row."""
    sums = xp.concatenate([first[None], rows])
    if uses_numpy():
        return xp.cumsum(sums, axis=0)
    # Unlike `cumsum`, a few shifts fuse with their neighbours.
    for power in range((len(sums) - 1).bit_length()):
        sums = sums + xp.pad(sums[: -(2**power)], [(2**power, 0)] + [(0, 0)] * first.ndim)
    return sums


def congruence(left: Array, middle: Array) -> Array:
    """`left @ middle @ left.T` for a symmetric `middle`."""
    return dot(dot(left[:, None], middle)[:, None], left)


def repeat(count: Array | int, body: Callable[[Array | int, T], T], state: T) -> T:
    """`lax.fori_loop`, without the loop where there is at most one pass."""
    if isinstance(count, int) and count <= 1:
        return body(0, state) if count else state
    return lax.fori_loop(0, count, body, state, **unrolled())


def sweep(matrix: Array, count: Array | int, tolerance: float = 0.0) -> tuple[Array, Array]:
    """Sweep a symmetric matrix on its first `count` pivots.

    [[A, b], [b', c]] becomes [[-inv(A), inv(A) b], [b' inv(A), c - b' inv(A) b]].
    A row of zeros is left out, so masked variables get zero coefficients. So is
    one whose pivot is within `tolerance` of zero, as a share of its diagonal entry.

    Returns:
        The swept matrix, and the least pivot as a share of its diagonal entry.
        That share is positive exactly when A is positive definite.
    """
    diagonal = xp.abs(xp.diagonal(matrix))
    index = xp.arange(matrix.shape[0])

    def eliminate(j: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, least = state
        row, here = matrix[j], index == j
        pivot = row[j]
        skip = xp.abs(pivot) <= tolerance * diagonal[j]
        reciprocal = xp.where(skip, 0, 1 / xp.where(skip, 1, pivot))
        row = xp.where(here, -1, row)
        rest = xp.where(here[:, None] | here[None], 0, matrix)
        share = pivot / xp.where(diagonal[j] == 0, 1, diagonal[j])
        return rest - outer(row, row) * reciprocal, xp.minimum(least, share)

    return repeat(count, eliminate, (matrix, xp.ones((), matrix.dtype)))


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix, and whether it is safely positive definite."""
    swept, least = sweep(matrix, matrix.shape[0])
    return -swept, least > xp.finfo(matrix.dtype).eps ** 0.7


@jax.custom_jvp
def factor_and_invert(matrix: Array) -> tuple[Array, Array, Array]:
    """A positive definite matrix's inverse, pivots and log-determinant, for an accelerator."""
    size = len(matrix)
    rows, columns = xp.arange(size + 1), xp.arange(size)

    # The pivots ride in an extra row, which leaves one kernel for each.
    def eliminate(j: Array | int, table: Array) -> Array:
        pivot, here = table[j, j], columns == j
        row = xp.where(here, -1, table[j])
        rest = xp.where((rows == j)[:, None] | here[None], 0, table)
        swept = rest - outer(xp.pad(row, (0, 1)), row) * (1 / pivot)
        return xp.where((rows == size)[:, None] & here[None], pivot, swept)

    table = repeat(size, eliminate, xp.pad(matrix, ((0, 1), (0, 0))))
    return -table[:-1], table[-1], xp.log(table[-1]).sum()


@factor_and_invert.defjvp
def _factor_and_invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (change,) = tangents
    inverse, pivots, logdet = factor_and_invert(*primals)
    # The pivots only judge the accuracy.
    changes = -congruence(inverse, change), xp.zeros_like(pivots), xp.sum(inverse * change)
    return (inverse, pivots, logdet), changes


def cholesky(matrix: Array) -> Array:
    """An upper triangular R with R'R = matrix, which may be only semidefinite."""

    def step(rest: Array, j: Array) -> tuple[Array, Array]:
        usable = rest[j, j] > xp.finfo(matrix.dtype).eps * matrix[j, j]
        row = xp.where(usable, rest[j] * lax.rsqrt(xp.where(usable, rest[j, j], 1)), 0)
        return rest - outer(row, row), row

    return lax.scan(step, matrix, xp.arange(len(matrix)))[1]


def qr(rows: Array) -> tuple[Array, Array]:
    """R and its inverse, for the matrix whose columns are these rows, by modified Gram-Schmidt.

    With the response as the last row, that solves least squares as accurately as
    Householder's method. A column with nothing left is scaled by 1 in the inverse.
    """

    def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], PyTree]:
        rows, steps = state
        index = xp.arange(len(rows))
        products = xp.where(index >= j, dot(rows, rows[j]), 0)
        scale = lax.rsqrt(xp.where(products[j] > 0, products[j], 1))
        shares = xp.where(index > j, products * scale**2, 0)
        state = rows - outer(shares, rows[j]), steps - outer(shares, steps[j])
        return state, (products * scale, steps[j] * scale)

    size = len(rows)
    steps, roots, inverses = xp.eye(size, dtype=rows.dtype), [], []
    # Finished rows are dropped after each of three stages, which saves a third of the work.
    stage = max(-(-size // 3), _LEAST_STAGE)
    for done in range(0, size, stage):
        pivots = xp.arange(min(stage, size - done))
        (rows, steps), (root, inverse) = lax.scan(step, (rows, steps), pivots)
        rows, steps = rows[stage:], steps[stage:]
        roots.append(xp.pad(root, ((0, 0), (done, 0))))
        inverses.append(inverse)
    return xp.concatenate(roots), xp.concatenate(inverses).T
