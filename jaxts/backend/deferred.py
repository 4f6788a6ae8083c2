"""A call that is traced only when it is lowered, and that has a second route to fall back on.

Transformations wrap each route and trace neither. So a branch for another platform costs
nothing, and the choice of route is made last, outside every `vmap` and derivative. An
ordinary `cond` would run both routes under `vmap`, store both for reverse mode, and let
the NaN of the one that failed into the other's gradient.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

#: From a list of arrays to a list of results, and whether to trust them: None for always.
Route = Callable[[list[Any]], tuple[list[Array], Any]]

_deferred_p = Primitive("deferred")
_deferred_p.multiple_results = True


def deferred(routes: Sequence[Route], arguments: Sequence[Any], types: Sequence[Any]) -> list[Any]:
    """The results, of these types, of the first route that is trusted throughout the batch."""
    return _deferred_p.bind(*arguments, routes=tuple(routes), types=tuple(types))


def _run(*arguments: Any, routes: tuple[Route, ...], types: tuple[Any, ...]) -> list[Array]:
    # Lowering may happen outside the block that enabled float64 for these arguments.
    with jax.enable_x64(any(x.dtype.itemsize == 8 for x in (*arguments, *types))):
        results, trusted = routes[0](list(arguments))
        if trusted is None:
            return results
        otherwise = partial(_run, *arguments, routes=routes[1:], types=types)
        return lax.cond(jnp.all(trusted), lambda: results, otherwise)


def _batch(axis: Any, arguments: Any, dims: Any, *, routes: Any, types: Any) -> tuple[Any, Any]:
    if all(dim is None for dim in dims):
        return deferred(routes, arguments, types), [None] * len(types)
    routes = [jax.vmap(route, (list(dims),)) for route in routes]
    types = [unmapped_aval(axis.size, 0, each, axis.explicit_mesh_axis) for each in types]
    return deferred(routes, arguments, types), [0] * len(types)


def _jvp(primals: Any, tangents: Any, *, routes: Any, types: Any) -> tuple[Any, Any]:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    real = [jnp.issubdtype(each.dtype, jnp.inexact) for each in types]

    def push(route: Route, arguments: list[Any]) -> tuple[list[Array], Array]:
        at, along = arguments[: len(moving)], arguments[len(moving) :]
        _, changes, trusted = jax.jvp(
            lambda some: route(_merge(moving, some, _pick(moving, at, False))),
            (_pick(moving, at),),
            (along,),
            has_aux=True,
        )
        return _pick(real, changes), trusted

    # The values get a call of their own, which reverse mode can make before it has any
    # tangent. The compiler merges what the two calls share.
    changes = deferred(
        [partial(push, route) for route in routes],
        [*primals, *_pick(moving, tangents)],
        _pick(real, types),
    )
    zeros = [ad.Zero(each.to_tangent_aval()) for each in _pick(real, types, False)]
    return deferred(routes, primals, types), _merge(real, changes, zeros)


def _transpose(cotangents: Any, *arguments: Any, routes: Any, types: Any) -> list[Any]:
    linear = [ad.is_undefined_primal(x) for x in arguments]
    given = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    known = _pick(linear, arguments, False)
    wanted = [x.aval for x in _pick(linear, arguments)]
    count = len(known)

    def pull(route: Route, arguments: list[Any]) -> tuple[list[Array], Array]:
        def forward(some: list[Array]) -> tuple[list[Array], Array]:
            results, trusted = route(_merge(linear, some, arguments[:count]))
            return _pick(given, results), trusted

        origin = [jnp.zeros(each.shape, each.dtype) for each in wanted]
        _, backward, trusted = jax.vjp(forward, origin, has_aux=True)
        return backward(arguments[count:])[0], trusted

    pulled = deferred(
        [partial(pull, route) for route in routes], [*known, *_pick(given, cotangents)], wanted
    )
    return _merge(linear, pulled, [None] * count)


def _pick(flags: Sequence[Any], items: Sequence[Any], wanted: bool = True) -> list[Any]:
    return [item for flag, item in zip(flags, items, strict=True) if flag == wanted]


def _merge(flags: Sequence[Any], flagged: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    first, second = iter(flagged), iter(others)
    return [next(first) if flag else next(second) for flag in flags]


_deferred_p.def_impl(_run)

_deferred_p.def_abstract_eval(lambda *_, routes, types: types)

mlir.register_lowering(_deferred_p, mlir.lower_fun(_run, multiple_results=True))

batching.fancy_primitive_batchers[_deferred_p] = _batch

ad.primitive_jvps[_deferred_p] = _jvp

ad.primitive_transposes[_deferred_p] = _transpose
