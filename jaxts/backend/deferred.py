"""A call that is traced only when it is lowered, and that has a second branch to fall back on.

Transformations wrap each branch and trace neither. So the code for another platform costs
nothing, and the choice of branch is made last, outside every `vmap` and derivative. An
ordinary `cond` would run both branches under `vmap`, store both for reverse mode, and let
the NaN of the one that failed into the other's gradient.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

#: From a list of arrays to a list of results, and whether they are accurate: None for always.
_Branch = Callable[[list[Array]], tuple[list[Array], Array | None]]
#: The shape and dtype of a result, as an abstract value of JAX's.
_Aval: TypeAlias = Any
#: An array, or the symbolic zero or undefined primal that stands for one in a rule.
_Operand: TypeAlias = Any
T = TypeVar("T")

_deferred_p = Primitive("deferred")
_deferred_p.multiple_results = True


def deferred(
    branches: Sequence[_Branch], arguments: Sequence[Array], types: Sequence[_Aval]
) -> list[Array]:
    """The results, of these types, of the first branch that is accurate throughout the batch."""
    return _deferred_p.bind(*arguments, branches=tuple(branches), types=tuple(types))


def _run(*arguments: Array, branches: tuple[_Branch, ...], types: tuple[_Aval, ...]) -> list[Array]:
    # Lowering may happen outside the block that enabled float64 for these arguments.
    with jax.enable_x64(any(x.dtype.itemsize == 8 for x in (*arguments, *types))):
        results, accurate = branches[0](list(arguments))
        if accurate is None:
            return results
        otherwise = partial(_run, *arguments, branches=branches[1:], types=types)
        return lax.cond(jnp.all(accurate), lambda: results, otherwise)


def _batch(
    axis: Any,
    arguments: Sequence[Array],
    dims: Sequence[int | None],
    *,
    branches: Sequence[_Branch],
    types: Sequence[_Aval],
) -> tuple[list[Array], list[int | None]]:
    if all(dim is None for dim in dims):
        return deferred(branches, arguments, types), [None] * len(types)
    branches = [jax.vmap(branch, (list(dims),)) for branch in branches]
    types = [unmapped_aval(axis.size, 0, each, axis.explicit_mesh_axis) for each in types]
    return deferred(branches, arguments, types), [0] * len(types)


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[_Operand],
    *,
    branches: Sequence[_Branch],
    types: Sequence[_Aval],
) -> tuple[list[Array], list[_Operand]]:
    nonzero = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    inexact = [jnp.issubdtype(each.dtype, jnp.inexact) for each in types]

    def branch_jvp(branch: _Branch, arguments: list[Array]) -> tuple[list[Array], Array | None]:
        at, along = arguments[: len(nonzero)], arguments[len(nonzero) :]
        _, tangents_out, accurate = jax.jvp(
            lambda some: branch(_merge(nonzero, some, _pick(nonzero, at, False))),
            (_pick(nonzero, at),),
            (along,),
            has_aux=True,
        )
        return _pick(inexact, tangents_out), accurate

    # The values get a call of their own, which reverse mode can make before it has any
    # tangent. The compiler merges what the two calls share.
    tangents_out = deferred(
        [partial(branch_jvp, branch) for branch in branches],
        [*primals, *_pick(nonzero, tangents)],
        _pick(inexact, types),
    )
    zeros = [ad.Zero(each.to_tangent_aval()) for each in _pick(inexact, types, False)]
    return deferred(branches, primals, types), _merge(inexact, tangents_out, zeros)


def _transpose(
    cotangents: Sequence[_Operand],
    *arguments: _Operand,
    branches: Sequence[_Branch],
    types: Sequence[_Aval],
) -> list[_Operand]:
    linear = [ad.is_undefined_primal(x) for x in arguments]
    given = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    known = _pick(linear, arguments, False)
    wanted = [x.aval for x in _pick(linear, arguments)]
    count = len(known)

    def branch_vjp(branch: _Branch, arguments: list[Array]) -> tuple[list[Array], Array | None]:
        def forward(some: list[Array]) -> tuple[list[Array], Array | None]:
            results, accurate = branch(_merge(linear, some, arguments[:count]))
            return _pick(given, results), accurate

        origin = [jnp.zeros(each.shape, each.dtype) for each in wanted]
        _, backward, accurate = jax.vjp(forward, origin, has_aux=True)
        return backward(arguments[count:])[0], accurate

    cotangents_in = deferred(
        [partial(branch_vjp, branch) for branch in branches],
        [*known, *_pick(given, cotangents)],
        wanted,
    )
    return _merge(linear, cotangents_in, [None] * count)


def _pick(flags: Sequence[bool], items: Sequence[T], wanted: bool = True) -> list[T]:
    return [item for flag, item in zip(flags, items, strict=True) if flag == wanted]


def _merge(
    flags: Sequence[bool], flagged: Sequence[_Operand], others: Sequence[_Operand]
) -> list[_Operand]:
    first, second = iter(flagged), iter(others)
    return [next(first) if flag else next(second) for flag in flags]


_deferred_p.def_impl(_run)
_deferred_p.def_abstract_eval(lambda *_, branches, types: types)
mlir.register_lowering(_deferred_p, mlir.lower_fun(_run, multiple_results=True))
batching.fancy_primitive_batchers[_deferred_p] = _batch
ad.primitive_jvps[_deferred_p] = _jvp
ad.primitive_transposes[_deferred_p] = _transpose
