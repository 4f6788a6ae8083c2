"""Loops on scalars that stay in the processor's registers, and the gradients of their sums.

XLA keeps a loop's carry in memory, so a step costs some 30 cycles however little it does.
A reduction's accumulators are the exception. XLA does not promise to reduce in order, so
each step checks that it follows the one before, and otherwise an ordinary loop runs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations_with_replacement
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import register_dataclass

from jaxts.annotations import PyTree
from jaxts.backend.tracing import inputs_read, instantiated, sparse_jvp
from jaxts.fast.loops import at_time

T = TypeVar("T")
#: Vectors along time, of one length and type.
Rows = list[Array]
Step = Callable[[T, Sequence[Array], Array], T]
#: The next state, a term, and any variance.
Results = tuple[list[Array], Array, Array | None]
#: A number's derivatives, by the places of those inputs that can change it.
Derivatives = dict[int, Array]

#: A reduction has a fixed length, so an ordinary loop runs as many as the series needs.
BLOCK = 64
# With more scalars in its state, a derivative in registers would take too long to compile.
_MOST_WITH_DERIVATIVES = 26


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def fold(step: Step[T], state: T, rows: Rows, start: Array, blocks: Array) -> T:
    """Repeat `state = step(state, [x[time] for x in rows], time)` for so many blocks of times.

    The state is a pytree of scalars of the rows' type, and `step` may not close over a traced
    value.
    """

    @sequential_vmap
    def run(*arguments: PyTree) -> T:
        result, in_order = _by_reduction(step, *arguments)
        return lax.cond(in_order, lambda: result, lambda: _by_loop(step, *arguments))

    return run(state, rows, start, blocks)


@partial(fold.defjvp, symbolic_zeros=True)
def _(step: Step[T], primals: PyTree, tangents: PyTree) -> tuple[T, T]:
    """A reduction's own derivative would take the steps out of order."""
    rows_move = not all(isinstance(x, SymbolicZero) for x in tangents[1])
    if rows_move or len(jax.tree.leaves(primals[0])) > _MOST_WITH_DERIVATIVES:
        return sparse_jvp(partial(_by_loop, step), primals, tangents)
    change = jax.tree.map(instantiated, tangents[0])
    return _with_derivative(step)(change, *primals)


def _with_derivative(step: Step[T]) -> Callable[..., tuple[T, T]]:
    """`fold` and its change, where the directions of a `vmap` share one pass."""

    def step_all(carry: tuple[T, list[T]], row: Sequence[Array], time: Array) -> PyTree:
        state, linear = jax.linearize(lambda state: step(state, row, time), carry[0])
        return state, [linear(change) for change in carry[1]]

    def along_one(change: T, state: T, *rest: PyTree) -> tuple[T, T]:
        state, (change,) = fold(step_all, (state, [change]), *rest)
        return state, change

    def along_many(count: int, batched: PyTree, change: T, state: T, *rest: PyTree) -> PyTree:
        if series_differ := any(jax.tree.leaves(batched[1:])):
            axes = jax.tree.map(lambda x: 0 if x else None, tuple(batched))
            state, change = jax.vmap(along_one, axes)(change, state, *rest)
        else:
            stacked = jax.tree.map(lambda x: jnp.broadcast_to(x, count), change)
            changes = [jax.tree.map(itemgetter(i), stacked) for i in range(count)]
            state, changes = fold(step_all, (state, changes), *rest)
            change = jax.tree.map(lambda *each: jnp.stack(each), *changes)
        flags = jax.tree.map(lambda _: series_differ, state), jax.tree.map(lambda _: True, change)
        return (state, change), flags

    function = custom_vmap(along_one)
    function.def_vmap(along_many)
    return function


def blocks_for(length: Array) -> Array:
    return (length.astype(jnp.int32) + BLOCK - 1) // BLOCK


def in_blocks(rows: Rows) -> Rows:
    """The rows, with zeros up to the end of a block."""
    return [jnp.pad(x, (0, -x.size % BLOCK if x.size else BLOCK)) for x in rows]


def _by_loop(step: Step[T], state: T, rows: Rows, start: Array, blocks: Array) -> T:
    def one(time: Array, state: T) -> T:
        return step(state, [at_time(x, time) for x in rows], time)

    return lax.fori_loop(start, start + blocks * BLOCK, one, state)


def _by_reduction(
    step: Step[T], state: T, rows: Rows, start: Array, blocks: Array
) -> tuple[T, Array]:
    """`fold`'s result if the steps ran in order, and whether they did."""
    leaves, structure = jax.tree.flatten(state)
    count, used = len(rows), len(leaves)
    # Each operand needs an accumulator, and each accumulator an operand, though few are read.
    leaves += [jnp.zeros((), rows[0].dtype)] * (count - used)

    # JAX's caches keep this function, so it holds no traced value.
    def one(carry: Sequence[Array], values: Sequence[Array]) -> tuple[Array, ...]:
        # Times come negated, so that neither argument can pass for the other.
        (*leaves, expected), time = carry, -values[-1]
        state = step(jax.tree.unflatten(structure, leaves[:used]), values[:count], time)
        expected += (expected == time).astype(jnp.int32)
        return *jax.tree.leaves(state), *leaves[used:], expected

    def block(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        first = start + index * BLOCK
        parts = [lax.dynamic_slice(x, [first], [BLOCK], allow_negative_indices=False) for x in rows]
        times = first + jnp.arange(BLOCK, dtype=jnp.int32)
        return lax.reduce((*parts, *parts[:1] * (len(leaves) - count), -times), carry, one, (0,))

    *leaves, expected = lax.fori_loop(jnp.int32(0), blocks, block, (*leaves, start))
    return jax.tree.unflatten(structure, leaves[:used]), expected == start + blocks * BLOCK


class Product(NamedTuple):
    """A product of positive numbers, of any size, which spares a logarithm at each step.

    Attributes:
        mantissas: Two take turns, so that neither waits for the last step.
    """

    mantissas: tuple[Array, Array]
    exponent: Array

    @classmethod
    def of_none(cls, dtype: np.dtype) -> "Product":
        return cls((jnp.ones((), dtype),) * 2, jnp.zeros((), dtype))

    @property
    def log(self) -> Array:
        return jnp.log(self.mantissas[0] * self.mantissas[1]) + self.exponent * math.log(2)

    def times(self, factor: Array) -> "Product":
        mantissa, exponent = _frexp(self.mantissas[0] * factor)
        return Product((self.mantissas[1], mantissa), self.exponent + exponent)


@register_dataclass
@dataclass(frozen=True)
class Sum:
    """The sum over time of a recursion's terms, each less half the log of any variance.

    Its gradient in the weights and the first state takes one pass. That carries the state's
    derivatives forwards, and takes each step's own partial derivatives by reverse mode.

    Attributes:
        step: A function of the weights, the state and a row. It runs on to the end of a block,
            so a row must say if it is to add nothing, as a row of zeros does.
        weights: A pytree of scalars.
    """

    step: Callable[[PyTree, list[Array], Sequence[Array]], Results] = field(
        metadata={"static": True}
    )
    weights: PyTree
    state: list[Array]
    rows: Rows
    length: Array

    @property
    def inputs(self) -> list[Array]:
        return jax.tree.leaves((self.state, self.weights))

    def total(self) -> Array:
        return _total(self)

    def score_products(self, jacobian: Array) -> Array:
        """The sum of the outer products of the terms' gradients, given the `inputs`' Jacobian."""
        size = jacobian.shape[1]
        pairs = list(combinations_with_replacement(range(size), 2))

        def add(carry: PyTree, derivatives: Derivatives) -> PyTree:
            columns, sums = carry
            score = [sum(column[j] * x for j, x in derivatives.items()) for column in columns]
            return columns, [x + score[i] * score[j] for x, (i, j) in zip(sums, pairs, strict=True)]

        zeros = [jnp.zeros((), jacobian.dtype)] * len(pairs)
        _, (_, sums) = _run(self, add, ([list(column) for column in jacobian.T], zeros))
        places = [[pairs.index((min(i, j), max(i, j))) for j in range(size)] for i in range(size)]
        return jnp.stack(sums)[np.array(places)]


@jax.custom_jvp
def _total(terms: Sum) -> Array:
    return _run(terms)[0]


@partial(_total.defjvp, symbolic_zeros=True)
def _(primals: tuple[Sum], tangents: tuple[Sum]) -> tuple[Array, Array]:
    (terms,), (change,) = primals, tangents
    if not all(isinstance(x, SymbolicZero) for x in change.rows):
        return sparse_jvp(lambda terms: _run(terms)[0], primals, tangents)
    moving = {j: x for j, x in enumerate(change.inputs) if not isinstance(x, SymbolicZero)}

    def add(sums: Derivatives, derivatives: Derivatives) -> Derivatives:
        return {j: x + derivatives.get(j, 0) for j, x in sums.items()}

    zero = jnp.zeros((), terms.rows[0].dtype)
    total, gradient = _run(terms, add, dict.fromkeys(moving, zero), set(moving))
    return total, sum((gradient[j] * x for j, x in moving.items()), zero)


def _run(
    terms: Sum,
    add: Callable[[PyTree, Derivatives], PyTree] | None = None,
    sums: PyTree = None,
    wanted: set[int] | None = None,
) -> tuple[Array, PyTree]:
    """The total, and `sums` after `add` has had each term's `wanted` derivatives, or all."""
    function, size, structure = terms.step, len(terms.state), jax.tree.structure(terms.weights)
    zero = jnp.zeros((), terms.rows[0].dtype)

    def results(inputs: list[Array], row: Sequence[Array]) -> Results:
        return function(jax.tree.unflatten(structure, inputs[size:]), inputs[:size], row)

    def outputs(inputs: list[Array], row: Sequence[Array]) -> list[Array]:
        state, term, variance = results(inputs, row)
        return [*state, term if variance is None else term - _log(variance) / 2]

    reads = inputs_read(outputs, terms.inputs, [zero] * len(terms.rows)) if add else []
    reach = [own if wanted is None else own & wanted for own in _reached(reads, size)]

    def step(carry: PyTree, row: Sequence[Array], _: Array) -> PyTree:
        inputs, of_state, total, product, sums = carry
        if add is not None:
            partials = [
                jax.grad(lambda x, i=i: outputs(x, row)[i])(inputs) for i in range(size + 1)
            ]
            *of_state, of_term = map(partial(_chain_rule, of_state), partials, reads, reach)
            sums = add(sums, of_term)
        state, term, variance = results(inputs, row)
        product = product if variance is None else product.times(variance)
        return state + inputs[size:], of_state, total + term, product, sums

    identity = [{j: zero + int(i == j) for j in own} for i, own in enumerate(reach[:-1])]
    carry = terms.inputs, identity, zero, Product.of_none(zero.dtype), sums
    times = jnp.int32(0), blocks_for(terms.length)
    *_, total, product, sums = fold(step, carry, in_blocks(terms.rows), *times)
    return total - product.log / 2, sums


def _reached(reads: list[set[int]], size: int) -> list[set[int]]:
    """For each output, the inputs that act on it at some time. The first of both are the state."""
    reach = [own | {i} if i < size else own for i, own in enumerate(reads)]
    for _ in range(size):
        reach = [own.union(*(reach[j] for j in own if j < size)) for own in reach]
    return reach


def _chain_rule(
    of_state: list[Derivatives], partials: list[Array], read: set[int], reach: set[int]
) -> Derivatives:
    """An output's derivatives: through the state, and in a weight directly too."""

    def derivative(j: int) -> Array:
        parts = [partials[i] * own[j] for i, own in enumerate(of_state) if i in read and j in own]
        direct = partials[j] if j >= len(of_state) else jnp.zeros_like(partials[j])
        return sum(parts, direct)

    return {j: derivative(j) for j in sorted(reach)}


@jax.custom_jvp
def _frexp(x: Array) -> tuple[Array, Array]:
    """A mantissa in [1, 2) and an exponent, which is NaN unless x is positive and finite."""
    info, bits = jnp.finfo(x.dtype), x.view(f"int{8 * x.dtype.itemsize}")
    bias = info.maxexp - 1
    mantissa, exponent = (bits & (2**info.nmant - 1)) | (bias << info.nmant), bits >> info.nmant
    is_usual = (exponent > 0) & (exponent <= 2 * bias)
    return mantissa.view(x.dtype), jnp.where(is_usual, (exponent - bias).astype(x.dtype), jnp.nan)


@_frexp.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[PyTree, PyTree]:
    mantissa, exponent = _frexp(*primals)
    return (mantissa, exponent), (tangents[0] * (mantissa / primals[0]), jnp.zeros_like(exponent))


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, whose derivatives take no further division."""
    return 1 / x


@jax.custom_jvp
def _log(x: Array) -> Array:
    return jnp.log(x)


reciprocal.defjvps(lambda change, result, _: -change * result * result)
_log.defjvps(lambda change, _, x: change * reciprocal(x))
