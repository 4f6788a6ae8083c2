"""Calling the core inside a caller's `shard_map`, which tracks what varies between devices.

A loop's carry must vary from its start if it does later, and the core starts many from constants.
It never communicates either, so it can run on types that do not say what varies.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType

from jaxts.annotations import PyTree

T = TypeVar("T")

# The identity, but for its result's type. Unlike `lax.pcast`, its transpose sums nothing.
_retype_p = Primitive("retype")


def untracked(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, with results that vary along every axis that an argument does."""
    axes = frozenset[str]().union(*map(_varying, jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)

    def hidden(x: Array) -> Array:
        # This is what sums the gradient of a shared argument over the devices.
        x = lax.pcast(x, tuple(axes - _varying(x)), to="varying")
        return _retype_p.bind(x, axes=frozenset())

    results = function(*jax.tree.map(hidden, arguments))
    return jax.tree.map(partial(_retype_p.bind, axes=axes), results)


def _varying(x: Array) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying


_retype_p.def_impl(lambda x, axes: x)
_retype_p.def_abstract_eval(lambda x, axes: x.update(manual_axis_type=ManualAxisType(varying=axes)))
mlir.register_lowering(_retype_p, lambda _, x, axes: [x])
batching.defvectorized(_retype_p)
ad.deflinear2(
    _retype_p, lambda ct, x, axes: [_retype_p.bind(ct, axes=x.aval.manual_axis_type.varying)]
)
