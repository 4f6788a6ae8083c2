"""The roots of lag polynomials."""

import numpy as np
from jax import Array

from jaxts.backend import lax, with_entry, xp

_MOST_ITERATIONS = 100


def inverse_roots(polynomial: Array) -> Array:
    """Reciprocals of the roots, the largest in modulus first."""
    order = polynomial.size - 1
    if order <= 1:
        return -polynomial[1:] + 0j
    finite = xp.isfinite(polynomial).all()
    companion = with_entry(xp.eye(order, k=-1, dtype=polynomial.dtype), 0, -polynomial[1:])
    roots = xp.linalg.eigvals(xp.where(finite, companion, 0)) + 0j
    return xp.where(finite, roots[xp.argsort(-xp.abs(roots))], xp.nan)


def inverse_roots_by_iteration(polynomial: Array) -> Array:
    """The same to a few digits and in no order, with no call to LAPACK, so any kernel can hold it.

    This is the Weierstrass (Durand-Kerner) iteration. Zeros at the polynomial's end give
    roots of exactly zero.
    """
    order = polynomial.size - 1
    if order <= 1:
        return -polynomial[1:]
    index = xp.arange(order)
    count = xp.max(xp.where(polynomial[1:] != 0, index + 1, 0))
    live = index < count

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, _, done = state

        def multiply_in(j: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            value, others = both
            distances = xp.where(index == j, 1, roots - roots[j])
            return value * roots + polynomial[j + 1], others * distances

        value, others = lax.fori_loop(0, count, multiply_in, (xp.ones_like(roots),) * 2)
        step = xp.where(live, value / others, 0)
        return roots - step, xp.max(step.real**2 + step.imag**2), done + 1

    # Powers of a number that is neither real nor a root of unity break every symmetry.
    spiral = xp.asarray((0.4 + 0.9j) ** np.arange(1, order + 1), xp.result_type(polynomial, 1j))
    start = xp.where(live, spiral, 0), xp.ones((), polynomial.dtype), xp.int32(0)
    return lax.while_loop(lambda x: (x[1] > 1e-10) & (x[2] < _MOST_ITERATIONS), improve, start)[0]
