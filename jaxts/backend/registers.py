"""A loop over time whose state stays in the CPU's registers.

XLA keeps a loop's carry in memory, so a step costs some 30 cycles however little it does.
A reduction's accumulators are the exception. XLA does not promise to reduce in order, so
each step checks that it follows the one before, and otherwise an ordinary loop runs.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
Step = Callable[[T, Sequence[Array], Array], T]

# A reduction has a fixed length, so an ordinary loop runs as many as the series needs.
_BLOCK = 64


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def fold(step: Step[T], state: T, rows: Array, length: Array) -> T:
    """Repeat `state = step(state, rows[:, time], float(time == 0))` up to `length`.

    Some steps on zeros may come first, and must leave the starting state as it is. The
    state is a pytree of scalars of the rows' type, more in number than the rows, and `step`
    may not close over a traced value.
    """
    result, in_order = _by_reduction(step, state, rows, length)

    def one(time: Array, state: T) -> T:
        return step(state, list(rows[:, time]), (time == 0).astype(rows.dtype))

    return lax.cond(in_order, lambda: result, lambda: lax.fori_loop(0, length, one, state))


@fold.defjvp
def _(*_: Any) -> NoReturn:
    raise NotImplementedError("A reduction's derivative would take the steps out of order.")


def _by_reduction(step: Step[T], state: T, rows: Array, length: Array) -> tuple[T, Array]:
    """`fold`'s result if the steps ran in order, and whether they did."""
    leaves, structure = jax.tree.flatten(state)
    count = len(rows)
    padded = jnp.pad(rows, ((0, 0), (_BLOCK, 0)))
    length = length.astype(jnp.int32)
    blocks = (length + _BLOCK - 1) // _BLOCK
    first = length - (blocks - 1) * _BLOCK

    # JAX's caches keep this function, so it holds no traced value.
    def one(carry: Sequence[Array], values: Sequence[Array]) -> tuple[Array, ...]:
        *leaves, expected = carry
        state = step(jax.tree.unflatten(structure, leaves), values[:count], values[count])
        # Places come negated, so that neither argument can pass for the other.
        return *jax.tree.leaves(state), expected + (expected == -values[-1])

    def block(index: Array, carry: tuple[Array, ...]) -> Any:
        start = first + index * _BLOCK
        part = lax.dynamic_slice_in_dim(padded, start, _BLOCK, axis=1, allow_negative_indices=False)
        places = start + jnp.arange(_BLOCK, dtype=jnp.int32)
        impulse = (places == _BLOCK).astype(rows.dtype)
        # Every accumulator must have an operand, though few are read.
        operands = *part, *[impulse] * (len(leaves) - count), -places
        return lax.reduce(operands, carry, one, (0,))

    *leaves, expected = lax.fori_loop(jnp.int32(0), blocks, block, (*leaves, first))
    return jax.tree.unflatten(structure, leaves), expected == length + _BLOCK
