"""Choosing between code for the CPU and code for accelerators.

On an accelerator each operation in a loop's body is a kernel launch, which costs some
microseconds however little it does. So it wants few, wide operations, and the CPU does not.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxts.annotations import PyTree
from jaxts.backend import on_numpy, uses_numpy
from jaxts.backend.compiler import warn_once
from jaxts.backend.tracing import trace_once

T = TypeVar("T")

# Whether code is being traced for an accelerator; None leaves that to the lowering.
# Unlike a context variable, it is part of the key of JAX's caches.
_ACCELERATED = jax.make_user_context(None)
_UNROLLED_STEPS = 16
_NO_ACCELERATOR_PATH = (
    "This JAX release has moved what jaxts needs to define a primitive, so an accelerator runs "
    "the CPU's recursions. The results are the same, but each step in time costs kernel launches."
)


def accelerator_path() -> AbstractContextManager[object]:
    """Within this block, and in this thread, compute as on a GPU whatever the device.

    On a CPU that is slower, and serves to check the path where there is no GPU.
    """
    return _ACCELERATED(True)


def cpu_path() -> AbstractContextManager[object]:
    """Within this block, trace only the code for the CPU."""
    return _ACCELERATED(False)


def accelerated() -> bool:
    """Whether the code being traced is known to be for an accelerator."""
    return bool(_ACCELERATED.value) and not uses_numpy()


def unrolled() -> dict[str, Any]:
    """The options of a loop with a small body, whose steps an accelerator should fuse."""
    return {"unroll": _UNROLLED_STEPS} if accelerated() else {}


def by_platform(
    plain: Callable[..., T], wide: Callable[..., tuple[T, Array | None]], *arguments: PyTree
) -> T:
    """`plain(*arguments)` on the CPU, and the same result from `wide` on an accelerator.

    `wide` also says whether its result is accurate. If not, for any member of a batch,
    `plain` runs after all. None means that it always is. Neither function may close over
    a traced value, since `wide` is not traced until it is lowered for an accelerator.
    """
    if uses_numpy() or _ACCELERATED.value is False:
        return plain(*arguments)
    leaves, structure = jax.tree.flatten(arguments)

    def on_cpu(*leaves: Array) -> T:
        with on_numpy(False), cpu_path():
            return plain(*jax.tree.unflatten(structure, leaves))

    def fast(leaves: list[Array]) -> tuple[list[Array], Array | None]:
        with on_numpy(False), accelerator_path():
            result, accurate = wide(*jax.tree.unflatten(structure, leaves))
        return jax.tree.leaves(result), accurate

    def fallback(leaves: list[Array]) -> tuple[list[Array], Array | None]:
        return jax.tree.leaves(on_cpu(*leaves)), None

    # One trace gives the result's type, and serves as the CPU's branch.
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    traced, results_structure, replay = trace_once(on_cpu, *leaves)

    def on_accelerator(*leaves: Array) -> list[Array]:
        return deferred([fast, fallback], leaves, traced.out_avals)

    if (deferred := _deferred()) is None:
        if accelerated() or jax.default_backend() != "cpu":
            warn_once("accelerator", _NO_ACCELERATOR_PATH)
        results = replay(*leaves)
    elif accelerated():
        results = on_accelerator(*leaves)
    else:
        results = lax.platform_dependent(*leaves, cpu=replay, default=on_accelerator)
    return jax.tree.unflatten(results_structure, results)


def cpu_or_else(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *arguments: PyTree) -> T:
    """`by_platform`, where the second function is always accurate."""
    return by_platform(on_cpu, lambda *arguments: (elsewhere(*arguments), None), *arguments)


@cache
def _deferred() -> Any:
    """`deferred`, or None if JAX has moved the unstable names that it is built from."""
    try:
        from jaxts.backend.deferred import deferred
    except (ImportError, AttributeError):
        return None
    return deferred
