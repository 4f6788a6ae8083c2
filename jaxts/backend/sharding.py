"""Keeping a batch that is sharded over series on its devices.

The core knows nothing of meshes. It is traced with automatic axes, and XLA partitions whatever
`vmap` makes of it. That leaves a loop over series and the FFT, for which XLA would gather the
whole batch on every device: see `in_turn`, and the module `fourier`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import AxisType, PartitionSpec, get_abstract_mesh, use_abstract_mesh

from jaxts.annotations import PyTree
from jaxts.backend.compiler import warn_once
from jaxts.backend.tracing import find

T = TypeVar("T")
_OfArray = Callable[[Array], PyTree]
_NO_LOOP_ON_A_MESH = (
    "This JAX release has moved what jaxts needs to run a fused kernel on each device of a mesh. "
    "The results are the same, but a sharded batch takes longer on the CPU."
)


def on_any_mesh(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, traced for their mesh or the caller's, if there is one."""
    own = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    mesh = next((mesh for mesh in (get_abstract_mesh(), *own) if not mesh.empty), None)
    if mesh is None:
        return function(*arguments)
    if mesh.manual_axes and (untracked := find("jaxts.backend.varying", "untracked")):
        function = partial(untracked, function)
    if mesh.explicit_axes:
        function = partial(_with_auto_axes, function)
    with use_abstract_mesh(mesh):
        return function(*arguments)


def auto_axes() -> dict[str, int]:
    """The size of each mesh axis over which XLA may partition the code being traced."""
    mesh = get_abstract_mesh()
    return {name: mesh.shape[name] for name in mesh.auto_axes if mesh.shape[name] > 1}


def in_turn(function: _OfArray, vectorisable: _OfArray) -> _OfArray:
    """`sequential_vmap(function)`, where on a mesh each device loops over its own rows.

    An array's type does not say how automatic axes split it. So where the mesh or the batch has
    several axes, `vectorisable`, which gives the same results, is vectorised instead.
    """
    if not (axes := auto_axes()):
        return sequential_vmap(function)

    def by_device(rows: Array) -> PyTree:
        # A `vmap` over an explicit axis reserves its name, even from its own batching rules.
        release = find("jax._src.core", "remove_explicit_mesh_axis_names")
        if release is None:
            warn_once("shards", _NO_LOOP_ON_A_MESH)
        if release is None or len(axes) > 1:
            return jax.vmap(vectorisable)(rows)
        loop, spec = partial(lax.map, function), PartitionSpec(*axes)
        if len(rows) % math.prod(axes.values()):
            return loop(rows)
        with release(tuple(axes)):
            return jax.shard_map(loop, in_specs=spec, out_specs=spec, check_vma=False)(rows)

    return _batched_as(function, _batched_as(by_device, jax.vmap(jax.vmap(vectorisable))))


def _with_auto_axes(function: Callable[..., T], *arguments: PyTree) -> T:
    """JAX has no explicit sharding for much that `vmap` makes of branches and indexing.

    A result is sharded as the first sharded argument is, along the axes whose sizes agree.
    """
    # This gives every argument the mesh. Without one, `vmap` could not shard its gradient.
    arguments = jax.tree.map(lambda x: lax.select(True, x, x), arguments)
    types = map(jax.typeof, jax.tree.leaves(arguments))
    first = max(types, key=lambda each: any(each.sharding.spec))
    mesh = get_abstract_mesh()
    auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with use_abstract_mesh(auto):
        results = function(*jax.reshard(arguments, PartitionSpec()))

    def like_first(result: Array) -> Array:
        axes = zip(result.shape, first.shape, first.sharding.spec, strict=False)
        return jax.reshard(result, PartitionSpec(*(x if a == b else None for a, b, x in axes)))

    return jax.tree.map(like_first, results)


def _batched_as(function: _OfArray, batched: _OfArray) -> _OfArray:
    def rule(size: int, is_batched: list[bool], rows: Array) -> tuple[PyTree, PyTree]:
        results = batched(rows)
        return results, jax.tree.map(lambda _: True, results)

    call = custom_vmap(function)
    call.def_vmap(rule)
    return call
