"""Traces, and the parts of JAX that any release may move. Importing jaxts needs none of those."""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from importlib import import_module
from secrets import token_hex
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from jaxts.annotations import PyTree
from jaxts.precision import is_traced, without_mesh

# JAX's classes for these are among the parts that a release may move.
_Jaxpr: TypeAlias = Any
_Equation: TypeAlias = Any

SERIALIZER = "jax.experimental.serialize_executable"
# It is part of the key of JAX's caches.
_TRACE = jax.make_user_context(None)
# A trace's text names a callback by its address, which differs between processes.
_ADDRESS = re.compile(r"0x[0-9a-f]+")


def find(module: str, name: str) -> Any:
    """That name in that module, or None if it is no longer there."""
    try:
        return getattr(import_module(module), name, None)
    except (ImportError, AttributeError):
        return None


# Some releases change the key of their caches as this is imported, which must not be mid-trace.
find("jax.extend.core", "jaxpr_as_fun")


def trace_once(
    function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[_Jaxpr, PyTreeDef, Callable[..., list[Array]]]:
    """The jaxpr, the result's structure, and a function that gives the result's leaves."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def trace_again(*arguments: PyTree) -> list[Array]:
        return jax.tree.leaves(function(*arguments))

    jaxpr_as_fun = find("jax.extend.core", "jaxpr_as_fun")
    return traced, jax.tree.structure(shapes), jaxpr_as_fun(traced) if jaxpr_as_fun else trace_again


def sparse_jvp(
    function: Callable[..., PyTree], primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` for a rule with symbolic zeros, whose leaves it leaves constant."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = {i: x for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> PyTree:
        merged = [moved.get(i, x) for i, x in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def instantiated(tangent: PyTree) -> PyTree:
    """Zeros in place of a symbolic zero."""
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def inputs_read(
    function: Callable[..., list[Array]], inputs: list[Array], *others: PyTree
) -> list[set[int]]:
    """For each result, the places of the `inputs` that it may depend on."""
    traced = jax.make_jaxpr(function)(inputs, *others).jaxpr
    sources = {id(x): {place} for place, x in enumerate(traced.invars[: len(inputs)])}
    for equation in traced.eqns:
        read = {place for x in equation.invars for place in sources.get(id(x), ())}
        sources |= {id(x): read for x in equation.outvars}
    return [sources.get(id(x), set()) for x in traced.outvars]


def marker() -> Callable[..., PyTree] | None:
    """JAX's function that puts attributes on a call, or None."""
    return find("jax.experimental.xla_metadata", "set_xla_metadata")


def as_one_kernel(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The call, with the undocumented attribute that makes it one native function on the CPU.

    XLA aborts if optimisation leaves any of the arguments unused.
    """
    if (mark := marker()) is None:
        raise ImportError("jax.experimental.xla_metadata has moved")
    outputs = jax.jit(function)(*arguments)
    return mark(outputs, xla_cpu_small_call="true", inlineable="false")


def trace_uncached(function: Callable[[PyTree], PyTree], argument: PyTree) -> _Jaxpr:
    """The function's jaxpr, with none of JAX's old traces of it, its branches or its loops."""
    # It may be replayed on another mesh or on none, unless this is inside a `shard_map`.
    is_manual = jax.sharding.get_abstract_mesh().manual_axes
    with _TRACE(token_hex()), nullcontext() if is_manual else without_mesh():
        return jax.make_jaxpr(function)(argument)


def is_literal(operand: object) -> bool:
    return hasattr(operand, "val")


def fingerprint_of(traced: _Jaxpr) -> str:
    """A digest of a trace's text, and of the arrays in it that the text leaves out."""
    text = str(traced)
    digest = hashlib.sha256(_ADDRESS.sub("", text).encode())
    for value in _arrays_in(traced):
        if is_traced(value):
            return token_hex()
        is_key = jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return " ".join([digest.hexdigest(), *_ADDRESS.findall(text)])


def equations_in(traced: _Jaxpr) -> Iterator[_Equation]:
    """The equations of a trace, and of those of its loops, branches and calls."""
    for equation in getattr(traced, "eqns", ()):
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from equations_in(inner)


def _arrays_in(value: object) -> Iterator[Array]:
    """The constants of a trace, and of those of its loops, branches and calls."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _arrays_in(item)
    yield from getattr(value, "consts", ())
    for equation in getattr(value, "eqns", ()):
        yield from (operand.val for operand in equation.invars if is_literal(operand))
        yield from _arrays_in(list(equation.params.values()))
