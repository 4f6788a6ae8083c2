"""One series' loops as one native function on the CPU.

XLA's CPU runtime dispatches a loop's body operation by operation, which costs 10 to 35
times the arithmetic on one series. It has an attribute that makes a call one native
function instead. The attribute is undocumented, so `compiler` first checks that it works.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.sharding import get_abstract_mesh

from jaxts.annotations import PyTree
from jaxts.backend import compiler
from jaxts.backend.platforms import cpu_path
from jaxts.backend.sharding import in_turn
from jaxts.backend.tracing import as_one_kernel, equations_in, instantiated, trace_once

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

_Function = Callable[[Array, PyTree], PyTree]

# XLA hands products, and sums of 4,096 numbers, to a library that such a call cannot hold.
_FOR_A_LIBRARY, _LARGEST_SUM = ("dot_general", "conv_general_dilated"), 2_048


def fused(quick: Callable[..., PyTree], plain: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Inside a caller's trace: `quick(*arguments)` as one kernel if it can be, or else `plain`.

    Under `vmap` the series take turns, so none waits for another's loops. It has no
    derivative, and `quick` may not close over a traced value.
    """
    if not compiler.abilities().fuses:
        return plain(*arguments)
    with jax.numpy_dtype_promotion("standard"):
        vector, unravel = ravel_pytree(arguments)

    def of_vector(function: Callable[..., PyTree], vector: Array) -> PyTree:
        # A `vmap` may trace this later, outside the caller's context.
        with cpu_path():
            return function(*unravel(vector))

    mesh = get_abstract_mesh()
    traced, structure, replay = trace_once(partial(of_vector, quick), vector)
    if _needs_a_library(traced):
        return plain(*arguments)

    def call(vector: Array) -> PyTree:
        # A trace has its mesh in its types, so one device's shard needs another.
        kernel = replay if get_abstract_mesh() == mesh else partial(of_vector, quick)
        # The barrier keeps a constant from being folded in, which would leave no argument.
        results = as_one_kernel(kernel, lax.optimization_barrier(vector))
        return jax.tree.unflatten(structure, jax.tree.leaves(results))

    return in_turn(call, partial(of_vector, plain))(vector)


def fused_in_few(quick: _Function, plain: _Function, x: Array, data: PyTree) -> PyTree:
    """`fused`, with its gradient in a short vector `x` by forward mode.

    Derivatives in the data, and higher ones, are those of `plain`.
    """

    @jax.custom_jvp
    def gradient_and_value(x: Array, data: PyTree) -> PyTree:
        return fused(_with_gradient(quick), _with_gradient(plain), x, data)

    gradient_and_value.defjvp(partial(jax.jvp, _with_gradient(plain)))

    @jax.custom_jvp
    def value(x: Array, data: PyTree) -> PyTree:
        return fused(quick, plain, x, data)

    @partial(value.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        if not all(isinstance(each, SymbolicZero) for each in jax.tree.leaves(tangents[1])):
            return jax.jvp(plain, primals, jax.tree.map(instantiated, tangents))
        gradient, result = gradient_and_value(*primals)
        return result, jnp.sum(gradient * instantiated(tangents[0]))

    return value(x, data)


def _with_gradient(function: _Function) -> _Function:
    def twice(x: Array, data: PyTree) -> tuple[PyTree, PyTree]:
        result = function(x, data)
        return result, result

    return jax.jacfwd(twice, has_aux=True)


def _needs_a_library(jaxpr: "ClosedJaxpr") -> bool:
    for equation in equations_in(jaxpr):
        name = equation.primitive.name
        sizes = (math.prod(x.aval.shape) for x in equation.invars)
        if name in _FOR_A_LIBRARY or (name.startswith("reduce") and max(sizes) > _LARGEST_SUM):
            return True
    return False
