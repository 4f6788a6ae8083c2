"""The parts of JAX that any release may move. Importing jaxts does not depend on them."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import jax

SERIALIZER = "jax.experimental.serialize_executable"


def find(module: str, name: str) -> Any:
    """That name in that module, or None if it is no longer there."""
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None


# Some releases change the key of their caches as this is imported, which must not be mid-trace.
find("jax.extend.core", "jaxpr_as_fun")


def trace_once(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any, Any]:
    """The jaxpr, the result's structure, and a function that gives the result's leaves."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def trace_again(*arguments: Any) -> list[Any]:
        return jax.tree.leaves(function(*arguments))

    jaxpr_as_fun = find("jax.extend.core", "jaxpr_as_fun")
    return traced, jax.tree.structure(shapes), jaxpr_as_fun(traced) if jaxpr_as_fun else trace_again


def marker() -> Any:
    """JAX's function that puts attributes on a call, or None."""
    return find("jax.experimental.xla_metadata", "set_xla_metadata")


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """The call, with the undocumented attribute that makes it one native function on the CPU.

    XLA aborts if optimisation leaves any of the arguments unused.
    """
    if (mark := marker()) is None:
        raise ImportError("jax.experimental.xla_metadata has moved")
    outputs = jax.jit(function)(*arguments)
    return mark(outputs, xla_cpu_small_call="true", inlineable="false")
